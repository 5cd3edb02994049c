#!/usr/bin/env bash
# Fuzzes the readers of files and text. See docs/random-testing.md.
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/.."
source scripts/setup.sh

targets=(onnx pt2 guards arrays dynx sizes annotations)
if (($#)) && [[ $1 != -* ]]; then
    [[ " ${targets[*]} " == *" $1 "* ]] || die "there is no target called $1; there are: ${targets[*]}"
    targets=("$1")
    shift
fi

prepare_toolchain
install_python_packages
RUSTC_WORKSPACE_WRAPPER=$PWD/test/fuzz/instrument.sh \
    cargo build --release --locked --workspace --bin dynopt-fuzz --features dynopt-fuzz/libfuzzer-sys

# A compile has as much stack.
ulimit -s $((256 << 10))
folder=$DYNOPT_BIN_DIR/../fuzz
for target in "${targets[@]}"; do
    corpus=$folder/$target
    [[ -d $corpus ]] ||
        PYTHONPATH=bench:test/conformance:test/onnx_files "$VENV/bin/python" test/fuzz/seeds.py "$target" "$corpus"
    # Given files, libFuzzer runs just those.
    [[ -f ${!#} && $# != 0 ]] && corpus=
    DYNOPT_FUZZ_TARGET=$target "$DYNOPT_BIN_DIR/dynopt-fuzz" -max_total_time=60 -timeout=60 -rss_limit_mb=3000 \
        -artifact_prefix="$folder/$target-" "$@" ${corpus:+"$corpus"}
done
