#!/usr/bin/env bash
# Checks and times the workloads through torch.compile: torch_compile.sh [MODEL...] [--threads N] [--rounds N]
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/.."
source scripts/setup.sh

build_with_python
exec "$VENV/bin/python" bench/torch_compile.py "$@"
