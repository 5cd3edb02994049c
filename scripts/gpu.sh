#!/usr/bin/env bash
# gpu.sh                       runs the tests, with those that need this machine's GPU, then times the GPU
# These need no GPU:
# gpu.sh test [SUITE...]       runs ops, random, models and generation on the GPU, or else on the stand-in
# gpu.sh pack FOLDER           writes a check to run on a machine that has one
# gpu.sh kernels MODEL CALL    prints each kernel's registers, shared memory and traffic
# gpu.sh triton                compares our tensor-core kernels with Triton's
set -euo pipefail
scripts=$(dirname "${BASH_SOURCE[0]}")

case ${1:-} in
pack | kernels | triton) exec "$scripts/bench.sh" "gpu-$1" "${@:2}" ;;
"")
    "$scripts/test.sh" -m "not sweep"
    exec "$scripts/bench.sh" gpu-times
    ;;
esac

cd "$scripts/.."
source scripts/setup.sh
[[ $1 == test ]] || die "usage: scripts/gpu.sh [test [SUITE...] | pack FOLDER | kernels MODEL CALL | triton]"
shift
(($#)) || set -- ops random models generation
build_with_python

pytest() {
    "$VENV/bin/python" -m pytest -m "sweep or not sweep" "$@"
}

for suite in "$@"; do
    case $suite in
    ops) pytest test/export ;;
    random) pytest test/gpu/test_gpu_random.py ;;
    models)
        install_benchmark_packages
        pytest test/gpu/test_gpu_served.py
        ;;
    generation) pytest test/python/test_device_tensors.py -k generating ;;
    *) die "there is no suite called $suite; there are ops, random, models and generation" ;;
    esac
done
