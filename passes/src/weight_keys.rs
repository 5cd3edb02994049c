//! Names the weights that passes make.

use dynopt_dialects::{Array, Weights};

const PIECE: &str = ".piece";

/// Stores an array under `key`, or under a variant of it that is free, and returns that.
pub fn insert(weights: &mut Weights, key: &str, array: Array) -> String {
    let variants = (2..).map(|number: u64| format!("{key}.{number}"));
    let mut keys = std::iter::once(key.to_owned()).chain(variants);
    let key = keys.find(|key| !weights.contains_key(key)).expect("keys never run out");
    weights.insert(key.clone(), array);
    key
}

/// What the key of a rank's piece of a weight starts with.
pub(crate) fn of_piece(whole: &str, site: usize) -> String {
    format!("{whole}{PIECE}{site}")
}

/// The key of the weight that this one is a piece of, or else its own.
pub(crate) fn before_partitioning(key: &str) -> &str {
    let is_numbered = |(at, _): &(usize, &str)| key[at + PIECE.len()..].starts_with(|next: char| next.is_ascii_digit());
    key.match_indices(PIECE).find(is_numbered).map_or(key, |(at, _)| &key[..at])
}
