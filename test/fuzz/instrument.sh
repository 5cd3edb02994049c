#!/usr/bin/env bash
# Cargo runs this in place of rustc for our own crates. It adds the counters that guide libFuzzer, and overflow checks.
[[ " $* " == *" --crate-name dynopt"* ]] || exec "$@"
exec "$@" -C opt-level=1 -C overflow-checks -C passes=sancov-module -C llvm-args=-sanitizer-coverage-level=3 \
    -Cllvm-args=-sanitizer-coverage-{inline-8bit-counters,pc-table,trace-compares}
