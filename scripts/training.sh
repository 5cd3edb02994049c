#!/usr/bin/env bash
# Times training beside Inductor and DDP: training.sh [llama|gpt2] [--ranks N...] [--rounds N]
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/.."
source scripts/setup.sh

build_with_python openmpi-bin
exec "$VENV/bin/python" bench/training_steps.py "$@"
