//! Names the weights that passes make.

use dynopt_dialects::{Array, Weights};

/// Stores an array under `key`, or under a variant of it that is free, and returns that.
pub fn insert(weights: &mut Weights, key: &str, array: Array) -> String {
    let variants = (2..).map(|number: u64| format!("{key}.{number}"));
    let mut keys = std::iter::once(key.to_owned()).chain(variants);
    let key = keys.find(|key| !weights.contains_key(key)).expect("keys never run out");
    weights.insert(key.clone(), array);
    key
}
