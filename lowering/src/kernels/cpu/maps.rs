//! Groups that compute each element by itself: elementwise ops, views and short reductions.

use std::ops::Range;

use dynopt_dialects::ir::{Op, Value};
use dynopt_dialects::{Kind, Opcode};
use dynopt_passes::index::Index;
use dynopt_shapes::Expr;

use super::loops::is_dear;
use super::shuffles::store_interleaved;
use super::transposes::Tiles;
use crate::code::Num;
use crate::kernels::elements::Given;
use crate::kernels::positions::Lanes;
use crate::kernels::regularity::{SHORT_STRIDE, Walk};
use crate::kernels::results::values;
use crate::kernels::{Kernel, Schedule};

/// A long axis is shared among tasks in pieces of this many elements.
const PIECE: i64 = 1024;
/// A masked vector of so few elements is slower than scalars.
const MOST_SCALARS: i64 = 3;

pub fn emit(kernel: &Kernel<'_>) -> Schedule {
    let (shape, given) = (kernel.roots[0].value.shape(), Given::new());
    let first = kernel.first_merged_axis(&values(&kernel.roots), 0, &given);
    let extent = kernel.product(&shape[first..]);
    if let Some(count @ 2..=SHORT_STRIDE) = extent.as_int()
        && let Some(axes) = axes_before_short(kernel, first, count)
    {
        return interleaved(kernel, axes, count);
    }
    let lanes = if kernel.is_at_most(&extent, MOST_SCALARS) { 1 } else { kernel.lanes() };
    if let Some(tiles) = (first > 0 && lanes > 1).then(|| Tiles::of(kernel, first)).flatten() {
        return tiles.emit(kernel);
    }
    let runs = (first + 1 == shape.len()).then(|| runs_between_seams(kernel, &extent)).flatten();
    in_pieces(kernel, first..shape.len(), &runs.unwrap_or(vec![extent]), lanes, &|position, lanes| {
        kernel.write(&kernel.roots, &shape, position, lanes, &given);
    })
}

/// The lengths of the parts of a concat or pad along the last axis. With a loop for each, no lane has to ask which part
/// it is in.
fn runs_between_seams(kernel: &Kernel<'_>, extent: &Expr) -> Option<Vec<Expr>> {
    /// Each run has its own copy of the group's code.
    const MOST_COPIED_OPS: usize = 100;
    let ops = kernel.group.blocks()[0].ops();
    let runs = |op: &Op<'_>| {
        let length = |part: Value<'_>| part.shape().pop();
        let (axis, runs) = match op.kind()? {
            Kind::Concat { axis } => (axis, op.operands().into_iter().filter_map(length).collect()),
            Kind::Pad { axis, before, after } => (axis, vec![before, length(op.input())?, after]),
            _ => return None,
        };
        let suits = axis + 1 == op.result().rank() && length(op.result())? == *extent;
        (suits && runs.len() * ops.len() <= MOST_COPIED_OPS).then_some(runs)
    };
    ops.iter().filter(|op| op.is(Opcode::Concat) || op.is(Opcode::Pad)).rev().find_map(runs)
}

/// Visits every position of the results' axes up to `axes.end`, with the lanes along `axes`, which are cut into `runs`.
fn in_pieces<'c>(
    kernel: &Kernel<'c>,
    axes: Range<usize>,
    runs: &[Expr],
    lanes: usize,
    body: &dyn Fn(&[Index], Lanes<'c>),
) -> Schedule {
    let (code, indexing, shape) = (kernel.code, kernel.indexing(), kernel.roots[0].value.shape());
    let (outer, merged) = (&shape[..axes.start], &shape[axes]);
    let longest = runs[1..].iter().fold(runs[0].clone(), |longest, run| longest.maximum(run));
    let pieces = kernel.facts.simplify(&longest.ceil_div(PIECE));
    let dear_ops = kernel.group.blocks()[0].ops().into_iter().filter(is_dear).count() as i64;
    let work = kernel.work().minimum(i64::from(i32::MAX)) * (1 + dear_ops);
    let tasks = kernel.share(&[outer, &[pieces]].concat(), &work, &|digits| {
        let leading = kernel.bind_all(digits, outer);
        let start = if kernel.is_at_most(&longest, PIECE) { code.int(0) } else { digits[outer.len()] * PIECE };
        for (number, run) in runs.iter().enumerate().filter(|(_, run)| run.as_int() != Some(0)) {
            let (piece, before) = (start..(start + PIECE).min(kernel.size(run)), Expr::sum(&runs[..number]));
            let visit = || {
                kernel.each_vector(run, piece.clone(), lanes, &|index, lanes| {
                    body(
                        &[leading.clone(), indexing.unflatten(&indexing.shift(index, &before), merged)].concat(),
                        lanes,
                    );
                });
            };
            if runs.len() == 1 { visit() } else { code.when(piece.start.lt(piece.end), visit) }
        }
    });
    Schedule { elements: kernel.most_elements(), tasks, resources: Expr::int(0) }
}

/// The axes just before `short` along which lanes run well, if they are long enough to be worth it.
fn axes_before_short(kernel: &Kernel<'_>, short: usize, count: i64) -> Option<Range<usize>> {
    let (values, shape) = (values(&kernel.roots), kernel.roots[0].value.shape());
    let last = shape[..short].iter().rposition(|size| size.as_int() != Some(1))?;
    let axes = kernel.widest_walk(&values, &shape, 0, last..short, Walk::Shuffled);
    let is_long = !kernel.is_at_most(&kernel.product(&shape[axes.clone()]), SHORT_STRIDE);
    // Even a gather beats scalars.
    let limit = if count <= MOST_SCALARS { Walk::Strided } else { Walk::Shuffled };
    (is_long && kernel.walk(&values, &shape, axes.clone(), &Given::new()) <= limit).then_some(axes)
}

/// For results with `count` elements after `axes`, such as the colours of a pixel. Each gets a vector of its own.
fn interleaved(kernel: &Kernel<'_>, axes: Range<usize>, count: i64) -> Schedule {
    let (shape, given, indexing) = (kernel.roots[0].value.shape(), Given::new(), kernel.indexing());
    let extent = kernel.product(&shape[axes.clone()]);
    in_pieces(kernel, axes, &[extent], kernel.lanes(), &|leading, lanes| {
        let position = |at: i64| [leading, &indexing.unflatten(&Index::constant(at), &shape[leading.len()..])].concat();
        let mut elements = kernel.elements(lanes, &given);
        let computed: Vec<_> = (0..count).map(|at| elements.of_roots(&kernel.roots, &shape, &position(at))).collect();
        let first = kernel.first_lane(&indexing.flatten(&position(0), &shape));
        for (number, root) in kernel.roots.iter().enumerate() {
            let vectors: Vec<_> = computed.iter().map(|roots| roots[number]).collect();
            store_interleaved(root.buffer.offset(Num::of(root.value.element()), first), &vectors, lanes);
        }
    })
}
