#!/usr/bin/env bash
# Times dynopt beside its peers, and then against itself. `bench.sh --help` says how to run a part of it.
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/.."
source scripts/setup.sh

build_with_python openmpi-bin time
type -P time >/dev/null || die "install GNU time, which measures peak memory"
"$VENV/bin/python" -m pip install --quiet --no-deps --requirement bench/requirements.txt
exec "$VENV/bin/python" bench/main.py "$@"
