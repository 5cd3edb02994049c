//! Reductions and broadcasts whose axes alternate with others, as those of a norm by channels do. In one step, the
//! lanes of a vector would have no good axis to run along, so they are done in two.

use dynopt_dialects::ir::{Op, Value};
use dynopt_dialects::{Builder, Combiner, Kind, Result};
use dynopt_shapes::Expr;

use super::Stored;
use super::rows::reads_windows;
use crate::patterns::{is_unit, stretched_axes};

/// Last axes with no more elements than this are walked together with the axis before them.
const SHORT: i64 = 64;

pub(super) fn in_stages<'c>(
    builder: &mut Builder<'c>,
    op: Op<'c>,
    stored: &mut Stored<'c>,
) -> Result<Option<Value<'c>>> {
    match op.kind() {
        Some(Kind::Reduce { combiner, axes }) if !reads_windows(op) => reduction(builder, op.input(), combiner, &axes),
        Some(Kind::Broadcast(shape)) if op.result().users().iter().all(|user| user.is_elementwise()) => {
            broadcast(builder, op.input(), &shape, stored)
        }
        _ => Ok(None),
    }
}

/// Where the last run of marked axes starts, if the shape ends in one, and another marked axis from `earliest` on lies
/// before it. Axes of size 1 count for nothing.
fn last_run(shape: &[Expr], earliest: usize, is_marked: impl Fn(usize) -> bool) -> Option<usize> {
    let long_axes = || (0..shape.len()).filter(|&axis| !is_unit(&shape[axis]));
    let gap = long_axes().rfind(|&axis| !is_marked(axis))?;
    let has_outer = long_axes().any(|axis| (earliest..gap).contains(&axis) && is_marked(axis));
    (has_outer && long_axes().any(|axis| axis > gap)).then_some(gap + 1)
}

fn is_short(sizes: &[Expr]) -> bool {
    let count = sizes.iter().try_fold(1_i64, |count, size| count.checked_mul(size.as_int()?));
    count.is_some_and(|count| count <= SHORT)
}

fn reduction<'c>(
    builder: &mut Builder<'c>,
    input: Value<'c>,
    combiner: Combiner,
    axes: &[usize],
) -> Result<Option<Value<'c>>> {
    let shape = input.shape();
    let Some(run) = last_run(&shape, 0, |axis| axes.contains(&axis)) else { return Ok(None) };
    let (outer, inner) = axes.split_at(axes.partition_point(|&axis| axis < run));
    if is_short(&shape[run..]) {
        let columns = builder.reduce(combiner, input, outer)?;
        builder.reduce(combiner, columns, &inner.iter().map(|axis| axis - outer.len()).collect::<Vec<_>>()).map(Some)
    } else {
        let rows = builder.reduce(combiner, input, inner)?;
        builder.reduce(combiner, rows, outer).map(Some)
    }
}

/// The first stage stretches the short last axes, and is stored. It must be smaller than the result by more than the
/// size of a batch, which is often 1.
fn broadcast<'c>(
    builder: &mut Builder<'c>,
    input: Value<'c>,
    shape: &[Expr],
    stored: &mut Stored<'c>,
) -> Result<Option<Value<'c>>> {
    let from = [vec![Expr::int(1); shape.len() - input.rank()], input.shape()].concat();
    let Some(stretched) = stretched_axes(&from, shape, builder.facts()) else { return Ok(None) };
    let Some(run) = last_run(shape, 1, |axis| stretched[axis]).filter(|&run| is_short(&shape[run..])) else {
        return Ok(None);
    };
    let first = builder.broadcast(input, &[&from[..run], &shape[run..]].concat())?;
    stored.insert(first);
    builder.broadcast(first, shape).map(Some)
}
