//! The ops whose result has each row from the same row of its operands.

use dynopt_dialects::ir::{Op, Value};
use dynopt_dialects::{AttentionOperands, Kind, Result};
use dynopt_shapes::Facts;

use super::layout::{Factor, Grid, Layout};
use crate::patterns::inverse;
use crate::simplify::Simplifier;

/// For each operand, where its rows lie; `None` if every row of the result reads all of it.
pub(super) type Sources = Vec<Option<Layout>>;

/// Where the rows of an op's result come from. `None` if it mixes or makes rows. With `keeps_sequences`, only positions
/// will be left out, so an operand may go by sequence alone.
pub(super) fn sources(op: Op<'_>, layout: &Layout, keeps_sequences: bool, facts: &Facts) -> Option<Sources> {
    let (kind, count, shape) = (op.kind()?, op.operand_count(), op.result().shape());
    let is_free = |axis: usize| layout.axes[axis].is_empty();
    let (last, same) = (shape.len() - 1, || Some(layout.clone()));
    // For an operand that has only the result's axes before the last two.
    let of_batch = || match &layout.axes[last - 1][..] {
        [] => Some(same()),
        rows if !rows.contains(&Factor::Position) => None,
        rows => (keeps_sequences || rows.contains(&Factor::Sequence) || layout.axis_of(&Factor::Sequence).is_none())
            .then_some(None),
    };
    Some(match &kind {
        _ if kind.is_elementwise() => vec![same(); count],
        Kind::Reshape(_) => vec![Some(layout.reshaped(&shape, &op.input().shape(), facts)?)],
        Kind::Transpose(order) => vec![Some(layout.transposed(&inverse(order)))],
        Kind::Broadcast(_) => {
            let from = op.input().shape();
            let added = shape.len() - from.len();
            let is_kept = |axis: usize| is_free(axis) || (axis >= added && from[axis - added] == shape[axis]);
            (0..=last).all(is_kept).then(|| vec![Some(layout.with_axes(layout.axes[added..].to_vec()))])?
        }
        Kind::Slice { axis, .. } | Kind::Concat { axis } if is_free(*axis) => vec![same(); count],
        Kind::Pad { axis, .. } if is_free(*axis) => vec![same(), None],
        Kind::Window { axis, .. } if is_free(*axis) && is_free(last) => {
            vec![Some(layout.with_axes(layout.axes[..last].to_vec()))]
        }
        Kind::Scan(_) | Kind::Argsort { .. } if is_free(last) => vec![same()],
        Kind::Reduce { axes: folded, .. } => {
            let mut axes = layout.axes.clone();
            folded.iter().for_each(|&axis| axes.insert(axis, Vec::new()));
            vec![Some(layout.with_axes(axes))]
        }
        Kind::Matmul if is_free(last) => vec![same(), of_batch()?],
        Kind::Attention(_) if is_free(last) && (is_free(last - 1) || layout.axes[last - 1] == [Factor::Position]) => {
            let keys = of_batch()?;
            let mask = AttentionOperands::of(op.operands()).mask.map(|_| same());
            AttentionOperands { query: same(), key: keys.clone(), value: keys, mask }.into_vec()
        }
        Kind::Gather { .. } => gather_sources(op, layout)?,
        _ => return None,
    })
}

fn gather_sources(op: Op<'_>, layout: &Layout) -> Option<Sources> {
    let indices = op.operand_count() - 1;
    let (picked, rest) = layout.axes.split_at(op.operand(1).rank());
    let (source, index) = match [picked, rest].map(|axes| axes.iter().all(Vec::is_empty)) {
        [false, true] => (None, Some(layout.with_axes(picked.to_vec()))),
        [true, false] => (Some(layout.with_axes([&vec![Vec::new(); indices], rest].concat())), None),
        _ => return None,
    };
    Some([vec![source], vec![index; indices]].concat())
}

/// The same op on operands that have the rows of `grid`.
pub(super) fn repeat<'c>(
    emit: &mut Simplifier<'_, 'c>,
    op: Op<'c>,
    layout: &Layout,
    grid: &Grid,
    operands: &[Value<'c>],
) -> Result<Value<'c>> {
    let kind = match Kind::of(op)? {
        Kind::Reshape(shape) => Kind::Reshape(layout.resized(&shape, grid)),
        Kind::Broadcast(shape) => Kind::Broadcast(layout.resized(&shape, grid)),
        kind => kind,
    };
    emit.build(kind, operands)
}
