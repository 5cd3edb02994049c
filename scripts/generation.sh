#!/usr/bin/env bash
# Times text generation beside llama.cpp. `generation.sh --help` says how to run a part of it.
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/.."
source scripts/setup.sh

build_with_python
# llama.cpp is built for this machine, which takes about 9 minutes of one core. A ready-made one is no fair peer.
CMAKE_ARGS="-DGGML_NATIVE=ON -DLLAVA_BUILD=OFF" "$VENV/bin/python" -m pip install --quiet --no-cache-dir \
    gguf==0.19.0 llama-cpp-python==0.3.38
exec "$VENV/bin/python" bench/decoding.py "$@"
