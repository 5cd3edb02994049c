#!/usr/bin/env bash
# Runs the node tests of the onnx package through dynopt. See --help, and docs/onnx.md.
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/.."
source scripts/setup.sh

build_with_python
PYTHONPATH=bench exec "$VENV/bin/python" test/onnx_files/node_cases.py "$@"
