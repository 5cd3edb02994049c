#!/usr/bin/env bash
# Installs what is missing, builds dynopt, compiles a small model once and runs it at several shapes.
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/.."
source scripts/setup.sh

prepare_toolchain openmpi-bin
cargo build --release --locked

show() {
    echo "\$ ${*//"$PWD/"/}"
    "$@"
}

folder="${DYNOPT_BIN_DIR%/release}/quickstart"
mkdir -p "$folder"
echo
show "$DYNOPT_BIN_DIR/dynopt" examples/attention_block.mlir -o "$folder/block.dynx"
for shape in 1x1x64 2x7x64 4x100x64; do
    python3 scripts/random_npy.py "$shape" "$folder/$shape.npy"
    show "$DYNOPT_BIN_DIR/dynrun" "$folder/block.dynx" --input "x=$folder/$shape.npy"
done
