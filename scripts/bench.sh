#!/usr/bin/env bash
# Times dynopt and ONNX Runtime side by side: bench.sh [MODEL...] [--threads N] [--rounds N]
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/.."
source scripts/setup.sh

build_with_python
exec "$VENV/bin/python" bench/compare.py "$@"
