#!/usr/bin/env bash
# Installs what one of the benchmark's commands needs, and runs it. `bench.sh --help` lists them.
set -euo pipefail
caller=$PWD
cd "$(dirname "${BASH_SOURCE[0]}")/.."
root=$PWD
source scripts/setup.sh

build_with_python openmpi-bin time
type -P time >/dev/null || die "install GNU time, which measures peak memory"
install_benchmark_packages
if [[ ${1:-} == generation ]]; then
    # llama.cpp is built for this machine, which takes about 9 minutes of one core. A ready-made one is no fair peer.
    CMAKE_ARGS="-DGGML_NATIVE=ON -DLLAVA_BUILD=OFF" "$VENV/bin/python" -m pip install --quiet --no-cache-dir \
        gguf==0.19.0 llama-cpp-python==0.3.38
fi
cd "$caller"
exec "$VENV/bin/python" "$root/bench/main.py" "$@"
