//! Edits to a function's long attributes that have yet to be applied.
//!
//! An MLIR attribute cannot change and is never freed, so adding entries to one in turn would take quadratic time and
//! memory. The edits wait in a list of dictionaries, each under half as long as the one before, and a new edit copies
//! only the short ones at the end.

use std::collections::BTreeMap;

use melior::ir::Attribute;
use melior::ir::attribute::DictionaryAttribute;

use crate::ir::{Attr, Op};

const STAGED: &str = "dyn.staged";

pub(super) type Entries<'c> = BTreeMap<String, Attribute<'c>>;

fn levels(function: Op<'_>) -> Vec<Attribute<'_>> {
    function.get(STAGED).unwrap_or_default()
}

/// An entry of a dictionary attribute, without decoding the others.
pub(super) fn entry<'c>(dictionary: Attribute<'c>, key: &str) -> Option<Attribute<'c>> {
    DictionaryAttribute::try_from(dictionary).ok()?.element_by_name(key)
}

pub(super) fn length(dictionary: Attribute<'_>) -> usize {
    DictionaryAttribute::try_from(dictionary).map_or(0, |dictionary| dictionary.len())
}

pub(super) fn get<'c>(function: Op<'c>, key: &str) -> Option<Attribute<'c>> {
    levels(function).into_iter().rev().find_map(|level| entry(level, key))
}

pub(super) fn set<'c>(function: Op<'c>, key: String, value: Attribute<'c>) {
    let (mut levels, mut newest) = (levels(function), Entries::from([(key, value)]));
    while let Some(last) = levels.pop_if(|last| length(*last) <= 2 * newest.len()) {
        newest = Entries::read(last).unwrap_or_default().into_iter().chain(newest).collect();
    }
    levels.push(newest.write(function.context()));
    function.set(STAGED, &levels);
}

/// Removes the edits whose keys start with `prefix`, and returns them without it.
pub(super) fn take<'c>(function: Op<'c>, prefix: &str) -> Entries<'c> {
    let mut others: Entries = levels(function).into_iter().filter_map(Entries::read).flatten().collect();
    let taken = others.extract_if(.., |key, _| key.starts_with(prefix));
    let taken = taken.map(|(key, value)| (key[prefix.len()..].to_owned(), value)).collect();
    if others.is_empty() {
        function.unset(STAGED)
    } else {
        function.set(STAGED, &vec![others])
    }
    taken
}
