//! Damaged bytecode is an error like any other.

use std::process::Command;

use dynopt::graph::{Graph, Patterns};
use dynopt::{ErrorCode, Options, Source};

use crate::uncached;

/// The first has no checksum, as an older release wrote it.
const UNCHECKED: &[u8] = include_bytes!("../../../test/lit/stored/Inputs/products.mlirbc");
const CHECKED: &[u8] = include_bytes!("../../../test/lit/stored/Inputs/checksum.mlirbc");

fn damaged(bytecode: &[u8], seed: u64) -> Vec<u8> {
    let (mut random, mut bytes) = (fastrand::Rng::with_seed(seed), bytecode.to_vec());
    for _ in 0..random.usize(1..4) {
        let position = random.usize(4..bytes.len());
        match random.u8(..8) {
            0 => bytes.truncate(position + 1),
            1 => bytes.insert(position, random.u8(..)),
            // A zero starts a number of eight bytes.
            2 => bytes[position] = 0,
            3..6 => bytes[position] ^= 1 << random.u8(..8),
            _ => bytes[position] = random.u8(..),
        }
    }
    bytes
}

fn check(bytes: &[u8]) -> Result<(), dynopt::Error> {
    uncached(Options::default()).check(&Source::bytes(bytes))
}

/// It starts itself again, to see that nothing is printed. `DYNOPT_TEST_MUTANTS` asks for a longer run.
#[test]
fn random_damage_never_reaches_the_host() {
    let Ok(count) = std::env::var("DYNOPT_TEST_MUTANTS") else {
        let mut child = Command::new(std::env::current_exe().unwrap());
        child.args(["--nocapture", "--exact", "bytecode::random_damage_never_reaches_the_host"]);
        let output = child.env("DYNOPT_TEST_MUTANTS", "200").output().unwrap();
        assert!(output.status.success() && output.stderr.is_empty(), "{}", String::from_utf8_lossy(&output.stderr));
        return;
    };
    let mut crashes = 0;
    for seed in 0..count.parse().unwrap() {
        let Err(error) = check(&damaged(UNCHECKED, seed)) else { continue };
        assert_eq!(error.code(), ErrorCode::InvalidProgram, "seed {seed}: {error}");
        crashes += usize::from(error.to_string().ends_with("it is damaged"));
    }
    assert!(crashes > 0, "no mutant crashed MLIR's reader, so this test shows nothing");
    check(UNCHECKED).unwrap();
}

#[test]
fn the_checksum_catches_damage_that_would_still_read() {
    check(CHECKED).unwrap();
    let weight = CHECKED.windows(4).position(|bytes| bytes == 0.25f32.to_le_bytes()).unwrap();
    let mut bytes = CHECKED.to_vec();
    bytes[weight] ^= 1;
    let source = Source::bytes(bytes);
    let errors = [uncached(Options::default()).compile(&source).err(), Graph::new(&source, &Options::default()).err()];
    assert!(errors.iter().all(|error| error.as_ref().unwrap().to_string().contains("its checksum is wrong")));
    assert_eq!(Patterns::new(&source).unwrap_err().code(), ErrorCode::InvalidProgram);
}
