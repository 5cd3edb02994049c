//! The chains of views through which an anchor reads its operands.

use dynopt_dialects::ir::Value;
use dynopt_dialects::{Builder, Opcode, Result};
use dynopt_shapes::Facts;

use super::grouping::MOST_RESHAPES;
use crate::index::{Index, Indexing, view_chain};
use crate::panels::Runs;
use crate::patterns::moving;

/// Shorter runs of a convolution's window are not worth a visit of the matrix kernel each.
const SHORTEST_RUN: i64 = 3;

/// As much of a view chain as one group may hold.
pub(super) fn readable_chain(value: Value<'_>) -> Vec<Value<'_>> {
    let mut chain = view_chain(value);
    let is_reshape = |link: &usize| chain[*link].made_by(Opcode::Reshape).is_some();
    let end = (0..chain.len()).filter(is_reshape).nth(MOST_RESHAPES).map_or(chain.len(), |link| link + 1);
    chain.truncate(end);
    chain
}

pub(super) fn has_windows(chain: &[Value<'_>]) -> bool {
    chain.iter().any(|view| view.made_by(Opcode::Window).is_some())
}

pub(super) fn long_runs(chain: &[Value<'_>], facts: &Facts) -> Option<Runs> {
    Runs::of(chain, facts).filter(|runs| {
        let is_long = runs.length.as_int().is_none_or(|length| length >= SHORTEST_RUN);
        runs.count.as_int() == Some(1) || (is_long && has_windows(&chain[..chain.len() - 1]))
    })
}

/// The windows of a convolution over an image whose channels are not its last axis, by way of a transposed image,
/// which is returned too. That is a much smaller copy than one of the windows.
pub(super) fn with_channels_last<'c>(
    builder: &mut Builder<'c>,
    windows: Value<'c>,
) -> Result<Option<(Value<'c>, Value<'c>)>> {
    let chain = readable_chain(windows);
    let (&image, views) = chain.split_last().expect("a chain is not empty");
    let mut before_windows = (1..chain.len()).filter(|&last| !has_windows(&chain[last..]));
    if views.len() < 2
        || !has_windows(views)
        || before_windows.any(|last| long_runs(&chain[..=last], builder.facts()).is_some())
    {
        return Ok(None);
    }
    let (unmerged, indexing) = (views[1].shape(), Indexing(builder.facts()));
    let position = unmerged.iter().enumerate().map(|(axis, size)| Index::variable(axis, size)).collect();
    let position = views[1..].iter().fold(position, |position: Vec<_>, &view| indexing.through(view, &position));
    let moves = |index: &Index| index.terms.iter().any(|(atom, _)| atom.mentions(unmerged.len() - 1));
    let Some(channels) = position.iter().position(moves).filter(|&axis| axis + 1 < image.rank()) else {
        return Ok(None);
    };

    let (mut shown, between) = with_axis_last(builder, image, channels)?;
    for view in views.iter().rev() {
        shown = builder.build(view.definition().expect("a view is a dyn op").0, &[shown])?;
    }
    Ok(Some((shown, between)))
}

/// The same value by way of one that has `axis` last, which is returned too.
pub(super) fn with_axis_last<'c>(
    builder: &mut Builder<'c>,
    value: Value<'c>,
    axis: usize,
) -> Result<(Value<'c>, Value<'c>)> {
    let rank = value.rank();
    let between = builder.transpose(value, &moving(rank, axis, rank - 1))?;
    Ok((builder.transpose(between, &moving(rank, rank - 1, axis))?, between))
}
