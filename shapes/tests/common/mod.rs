//! Builds facts from text.

use dynopt_shapes::Facts;

/// The non-blank entries of a list parted by `;`.
pub fn entries(list: &str) -> impl Iterator<Item = &str> {
    list.split(';').map(str::trim).filter(|entry| !entry.is_empty())
}

/// From `a=mul(8); b=min(1)` and `a < b; b < c`.
pub fn facts(dims: &str, assumptions: &str) -> Facts {
    let mut facts = Facts::default();
    for (name, constraint) in entries(dims).map(|dim| dim.split_once('=').unwrap()) {
        facts.declare(name, &constraint.parse().unwrap()).unwrap();
    }
    for claim in entries(assumptions) {
        facts.assume(&claim.parse().unwrap()).unwrap();
    }
    facts
}
