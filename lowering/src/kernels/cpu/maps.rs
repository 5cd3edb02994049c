//! Groups that compute each element by itself: elementwise ops, views and short reductions.

use std::collections::HashSet;
use std::ops::Range;

use dynopt_dialects::ir::{Op, Value};
use dynopt_dialects::{Kind, Opcode};
use dynopt_passes::index::Index;
use dynopt_shapes::Expr;

use super::loops::is_dear;
use super::shuffles::store_interleaved;
use super::transposes::Tiles;
use crate::code::{Num, Reg};
use crate::kernels::elements::{Given, Piece};
use crate::kernels::positions::Lanes;
use crate::kernels::regularity::{SHORT_STRIDE, Walk};
use crate::kernels::results::values;
use crate::kernels::{Kernel, Schedule};

/// A long axis is shared among tasks in pieces of this many elements.
const PIECE: i64 = 1024;
/// A masked vector of so few elements is slower than scalars.
const MOST_SCALARS: i64 = 3;
/// Each part of a concat or pad that gets its own loop has its own copy of the group's code.
const MOST_COPIED_OPS: usize = 100;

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
    let lanes = if lanes > 1 && runs.is_none() { lanes_for_copying(kernel, first).unwrap_or(lanes) } else { lanes };
    in_pieces(kernel, first..shape.len(), &runs.unwrap_or(vec![extent]), lanes, &|position, lanes| {
        kernel.write(&kernel.roots, &shape, position, lanes, &given);
    })
}

/// The lanes for a group that does little but move elements, where one register is not the best.
fn lanes_for_copying(kernel: &Kernel<'_>, first_merged: usize) -> Option<usize> {
    /// These share the loop's own work, and that of checking an index.
    const WIDE: usize = 32;
    const FEW_STEPS: usize = 3;
    const FEW_STEPS_OF_A_LOOKUP: usize = 12;
    let (ops, shape) = (kernel.group.blocks()[0].ops(), kernel.roots[0].value.shape());
    let steps = ops.iter().filter(|op| op.operand_count() > 0 && !op.is_view()).count();
    let (looks_up, is_narrow) = (ops.iter().any(|op| op.is(Opcode::Gather)), 2 * kernel.lanes() < WIDE);
    let is_light = steps <= if looks_up { FEW_STEPS_OF_A_LOOKUP } else { FEW_STEPS }
        && !ops.iter().any(|op| is_dear(op) || op.is_reduction());
    match is_light.then(|| kernel.walk(&values(&kernel.roots), &shape, first_merged..shape.len(), &Given::new()))? {
        Walk::Adjacent if looks_up || is_narrow => Some(WIDE),
        // A narrow gather is no faster than its loads one by one.
        Walk::Irregular if looks_up && is_narrow && steps == 1 => Some(1),
        _ => None,
    }
}

/// The lengths of the parts of a concat or pad along the last axis. With a loop for each, no lane has to ask which part
/// it is in.
fn runs_between_seams(kernel: &Kernel<'_>, extent: &Expr) -> Option<Vec<Expr>> {
    let ops = kernel.group.blocks()[0].ops();
    let runs_of = |op: Op<'_>| {
        let length = |part: Value<'_>| part.shape().pop();
        let (axis, runs) = match op.kind()? {
            Kind::Concat { axis } => (axis, op.operands().into_iter().filter_map(length).collect()),
            Kind::Pad { axis, before, after } => (axis, vec![before, length(op.input())?, after]),
            _ => return None,
        };
        (axis + 1 == op.result().rank() && length(op.result())? == *extent).then_some(runs)
    };
    let runs = ops.iter().copied().filter(|op| op.is(Opcode::Concat) || op.is(Opcode::Pad)).rev().find_map(runs_of)?;
    // What makes a part is only in that part's loop, and views are no code.
    let (mut pending, mut copied) = (values(&kernel.roots), HashSet::new());
    while let Some(value) = pending.pop() {
        let op = value.producer().filter(|&op| runs_of(op).as_ref() != Some(&runs) && copied.insert(op));
        pending.extend(op.into_iter().flat_map(Op::operands));
    }
    (runs.len() * copied.iter().filter(|op| !op.is_view()).count() <= MOST_COPIED_OPS).then_some(runs)
}

/// Along one axis, the start and the length of the only part of a concat that is not a margin, as of a reflected image.
fn interior(kernel: &Kernel<'_>, axis: usize) -> Option<[Expr; 2]> {
    const WIDEST_MARGIN: i64 = 16;
    let (shape, ops) = (kernel.roots[0].value.shape(), kernel.group.blocks()[0].ops());
    let interior = |op: &Op<'_>| {
        let is_along_axis = op.result().rank() == shape.len() && op.result().shape()[axis] == shape[axis];
        let mut parts =
            Piece::all(&op.kind().filter(|kind| is_along_axis && *kind == Kind::Concat { axis })?, &op.operands());
        parts.retain(|part| !kernel.is_at_most(&part.size, WIDEST_MARGIN));
        if let [Piece { start, size, .. }] = &parts[..] { Some([start.clone(), size.clone()]) } else { None }
    };
    ops.iter().filter(|op| op.is(Opcode::Concat)).rev().find_map(interior).filter(|_| 4 * ops.len() <= MOST_COPIED_OPS)
}

/// Runs `body` on the indices of the results' first axes. Where they are all in their interiors, its code knows that.
fn peeling_margins<'c>(kernel: &Kernel<'c>, digits: &[Reg<'c>], outer: &[Expr], body: &dyn Fn(&[Index])) {
    let (plain, mut is_inside) = (kernel.bind_all(digits, outer), None);
    let mut inside = plain.clone();
    for (axis, [start, size]) in (0..outer.len()).filter_map(|axis| Some((axis, interior(kernel, axis)?))) {
        let within = digits[axis] - kernel.size(&start);
        inside[axis] = kernel.indexing().shift(&kernel.bind(within, &size), &start);
        is_inside = Some(within.unsigned_lt(kernel.size(&size)) & is_inside.unwrap_or(kernel.code.flag(true)));
    }
    let Some(is_inside) = is_inside else { return body(&plain) };
    kernel.code.when(is_inside, || body(&inside));
    kernel.code.when(!is_inside, || body(&plain));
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
        let start = if kernel.is_at_most(&longest, PIECE) { code.int(0) } else { digits[outer.len()] * PIECE };
        peeling_margins(kernel, digits, outer, &|leading| {
            for (number, run) in runs.iter().enumerate().filter(|(_, run)| run.as_int() != Some(0)) {
                let (piece, before) = (start..(start + PIECE).min(kernel.size(run)), Expr::sum(&runs[..number]));
                let lanes = if runs.len() > 1 && kernel.is_at_most(run, MOST_SCALARS) { 1 } else { lanes };
                let at = |index: &Index, lanes| {
                    body(&[leading, &indexing.unflatten(&indexing.shift(index, &before), merged)].concat(), lanes);
                };
                let walk = if lanes > kernel.lanes() { Kernel::each_wide_vector } else { Kernel::each_vector };
                let visit = || walk(kernel, run, piece.clone(), lanes, &at);
                if runs.len() == 1 { visit() } else { code.when(piece.start.lt(piece.end), visit) }
            }
        });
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
    let runs = (axes.len() == 1).then(|| runs_between_seams(kernel, &extent)).flatten();
    in_pieces(kernel, axes, &runs.unwrap_or(vec![extent]), kernel.lanes(), &|leading, lanes| {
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
