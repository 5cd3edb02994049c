#!/usr/bin/env bash
# Times single ops against eager PyTorch, and lists the worst first. `sweep.sh --help` says how to run a part of it.
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/.."
source scripts/setup.sh

build_with_python
exec "$VENV/bin/python" bench/op_sweep.py "$@"
