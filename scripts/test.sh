#!/usr/bin/env bash
# Installs what the tests need, and runs them all. Arguments go to pytest.
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/.."
source scripts/setup.sh

build_with_python clang-22 graphviz iproute2 mpich openmpi-bin qemu-user time z3
has z3 || die "install the z3 solver, against which the prover is tested"
has dot || die "install Graphviz, which must accept the pictures that --emit=dot writes"
has clang-22 || die "install clang-22, which compiles the kernels that test the CUDA stand-in"
has qemu-x86_64 || die "install QEMU's user mode, which stands in for older CPUs"
has mpirun || die "install Open MPI, on which the tests of several ranks run"
has mpiexec.mpich || die "install MPICH, whose interface the tests of several ranks cover too"

# pytest keeps about one core busy, so the Rust tests run beside it. What they print comes last.
log=$(mktemp)
trap 'rm -f "$log"' EXIT
cargo test --release --locked --workspace &>"$log" &
rust_tests=$! status=0
"$VENV/bin/python" -m pytest "$@" || status=$?
wait "$rust_tests" || status=$?
cat "$log"
exit "$status"
