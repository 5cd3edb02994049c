#!/usr/bin/env bash
# Runs PyTorch's OpInfo samples through dynopt. See --help, and docs/ops.md.
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/.."
source scripts/setup.sh

build_with_python
PYTHONPATH=bench exec "$VENV/bin/python" test/conformance/sweep.py "$@"
