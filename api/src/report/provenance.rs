//! The words that reports and pictures share: for what an op does, where it comes from, and lists of layers or ranks.

use std::collections::{BTreeSet, HashSet};
use std::hash::Hash;

use dynopt_dialects::ir::Op;
use dynopt_dialects::{Diagnostic, Function, Opcode, Origin, Result};
use dynopt_passes::norm_ending_in;
use dynopt_shapes::Facts;
use serde::Serialize;

/// The ops of a group that compute something; the op itself if it is no group, or only copies.
pub(crate) fn working_ops(op: Op<'_>) -> Vec<Op<'_>> {
    let is_work =
        |op: &Op<'_>| op.opcode().is_some() && !op.is_view() && !op.operands().is_empty() && !op.is(Opcode::Yield);
    let inside = if op.is(Opcode::Group) { op.descendants() } else { Vec::new() };
    let work: Vec<_> = inside.into_iter().filter(is_work).collect();
    if work.is_empty() { vec![op] } else { work }
}

/// A norm that is all in one group goes by its name, in the place of its ops.
pub(crate) fn op_names(op: Op<'_>) -> Vec<String> {
    let (mut names, facts) = (Vec::new(), Facts::default());
    for inner in working_ops(op) {
        let norm = (inner != op).then(|| norm_ending_in(inner.result(), &facts)).flatten();
        let name = match norm {
            Some((name, parts)) => {
                names.retain(|(earlier, _)| !parts.contains(earlier));
                name
            }
            None if inner.is(Opcode::Group) => "copy",
            None => inner.mnemonic(),
        };
        names.push((inner, name));
    }
    names.into_iter().map(|(_, name)| name.to_owned()).collect()
}

/// The main one first.
pub(crate) fn working_origins(op: Op<'_>) -> Vec<Origin> {
    distinct(Origin::of(op.location()).into_iter().chain(working_ops(op).into_iter().flat_map(Op::origins)))
}

/// Without repeats, in the order of first appearance.
pub(crate) fn distinct<T: Clone + Eq + Hash>(items: impl IntoIterator<Item = T>) -> Vec<T> {
    let mut seen = HashSet::new();
    items.into_iter().filter(|item| seen.insert(item.clone())).collect()
}

/// `aten.linear.default` as `linear`.
pub(crate) fn short_op_name(name: &str) -> &str {
    name.strip_prefix("aten.").and_then(|rest| rest.split('.').next()).unwrap_or(name)
}

/// A file of an installed package, from the package's name on.
pub(crate) fn short_path(file: &str) -> &str {
    file.rsplit_once("-packages/").map_or(file, |(_, inside)| inside)
}

/// Equal for modules that differ only in the numbers of their layers.
pub(crate) fn without_numbers(path: &str) -> Vec<&str> {
    path.split('.').map(|part| if part.parse::<usize>().is_ok() { "" } else { part }).collect()
}

/// Several paths as one: `layer.{0-5}.dense`. A part that differs and is no number becomes `*`.
pub(crate) fn merged_paths(paths: &[&str]) -> String {
    let parts: Vec<Vec<_>> = paths.iter().map(|path| path.split('.').collect()).collect();
    let merged = parts.first().into_iter().flatten().enumerate().map(|(place, &first)| {
        let names = distinct(parts.iter().map(|path| path.get(place).copied().unwrap_or_default()));
        match names.iter().map(|name| name.parse().ok()).collect::<Option<BTreeSet<usize>>>() {
            _ if names.len() == 1 => first.to_owned(),
            Some(numbers) => format!("{{{}}}", ranges(numbers)),
            None => "*".to_owned(),
        }
    });
    merged.collect::<Vec<_>>().join(".")
}

/// Ascending numbers, as `0-3, 7`.
pub(crate) fn ranges(numbers: impl IntoIterator<Item = usize>) -> String {
    let numbers = Vec::from_iter(numbers);
    let range = |run: &[usize]| match run {
        [first, .., last] => format!("{first}-{last}"),
        _ => run[0].to_string(),
    };
    numbers.chunk_by(|a, b| a + 1 == *b).map(range).collect::<Vec<_>>().join(", ")
}

pub(crate) fn to_json(report: &impl Serialize) -> Result<String> {
    serde_json::to_string_pretty(report).map(|text| text + "\n").map_err(Diagnostic::error)
}

/// An entry's function for each rank, rank 0's first. In a program that is not partitioned, it is the only one.
pub(crate) fn rank_functions(entry: Function<'_>) -> Vec<(usize, Function<'_>)> {
    if entry.rank().is_none() { vec![(0, entry)] } else { (0..).zip(entry.ranks()).collect() }
}
