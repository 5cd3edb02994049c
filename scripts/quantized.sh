#!/usr/bin/env bash
# Times each weight format beside ONNX Runtime's int8. `quantized.sh --help` says how to run a part of it.
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/.."
source scripts/setup.sh

build_with_python time
exec "$VENV/bin/python" bench/quantized.py "$@"
