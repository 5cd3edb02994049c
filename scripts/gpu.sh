#!/usr/bin/env bash
# gpu.sh                       runs the tests, on this machine's GPU where they need one, then times the GPU
# gpu.sh kernels MODEL CALL    prints each kernel's registers, shared memory and traffic; needs no GPU
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/.."
source scripts/setup.sh

if [[ ${1:-} == kernels ]]; then
    build_with_python
    exec "$VENV/bin/python" bench/gpu_kernels.py "${@:2}"
fi
(($# == 0)) || die "usage: scripts/gpu.sh [kernels MODEL CALL]"
scripts/test.sh
exec "$VENV/bin/python" bench/gpu_times.py
