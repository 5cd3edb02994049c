//! libFuzzer, on the target that `DYNOPT_FUZZ_TARGET` names. One program for all saves linking MLIR for each.

#![no_main]

use std::sync::LazyLock;

use dynopt_fuzz::{TARGETS, Target};

static TARGET: LazyLock<Target> = LazyLock::new(|| {
    let name = std::env::var("DYNOPT_FUZZ_TARGET").unwrap_or_default();
    let found = TARGETS.iter().find(|(own, _)| *own == name);
    found.unwrap_or_else(|| panic!("there is no fuzz target called {name:?}")).1
});

libfuzzer_sys::fuzz_target!(|input: &[u8]| TARGET(input));
