#!/usr/bin/env bash
# gpu.sh                       runs the tests, on this machine's GPU where they need one, then times the GPU
# These need no GPU:
# gpu.sh pack FOLDER           writes a check to run on a machine that has one
# gpu.sh kernels MODEL CALL    prints each kernel's registers, shared memory and traffic
# gpu.sh triton                compares our tensor-core kernels with Triton's
set -euo pipefail
caller=$PWD
cd "$(dirname "${BASH_SOURCE[0]}")/.."
root=$PWD
source scripts/setup.sh

case ${1:-} in
pack | kernels | triton)
  build_with_python
  cd "$caller"
  exec "$VENV/bin/python" "$root/bench/gpu_$1.py" "${@:2}"
  ;;
"") ;;
*) die "usage: scripts/gpu.sh [pack FOLDER | kernels MODEL CALL | triton]" ;;
esac
scripts/test.sh
exec "$VENV/bin/python" bench/gpu_times.py
