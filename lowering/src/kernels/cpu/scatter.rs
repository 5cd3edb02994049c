//! Scatters, into a result that already holds the base. Each task owns a range of its first axis, and applies the updates
//! that fall in that, in order. So tasks never meet, and results do not depend on their number.

use std::ops::Range;

use dynopt_dialects::ir::Op;
use dynopt_dialects::{Combiner, Element, Kind, ScatterOperands};
use dynopt_passes::index::{Index, stride, view_chain};
use dynopt_shapes::{Expr, Facts};

use crate::code::{Num, Reg, Sizes};
use crate::kernels::elements::Given;
use crate::kernels::loops::SUM_BLOCK;
use crate::kernels::positions::Lanes;
use crate::kernels::{Argument, Kernel, Schedule, is_known_above};
use crate::math;

/// A task has at least this many elements to update.
const GRAIN: i64 = 65536;
/// Every task looks at every index, which pays only if an index stands for more elements than this.
const SHORT_SLICE: i64 = 15;
/// A task lists its own among this many indices, and then applies them, with no branch for the CPU to guess.
const BLOCK: i64 = 256;

/// With more updates than this, some one place may get a great many, however many places there are.
const MANY_UPDATES: i64 = 1 << 19;

/// How a task finds its updates.
#[derive(Clone, Copy, PartialEq)]
enum Sharing {
    /// There is one task.
    None,
    /// The first index counts the updates' first axis.
    Counted,
    Sifted,
}

pub fn emit<'c>(kernel: &Kernel<'c>, op: Op<'c>) -> Schedule {
    let (code, result) = (kernel.code, kernel.roots[0].buffer);
    let ScatterOperands { updates, base, indices } = ScatterOperands::of(op.operands());
    let (shape, positions, elements) = (base.shape(), slice_positions(kernel, op), kernel.product(&updates.shape()));
    let symbols = symbols(&indices[0].shape());
    let is_wide = is_known_above(kernel.facts, &kernel.product(&updates.shape()[positions.len()..]), SHORT_SLICE);
    let is_counted = |first: &Index| kernel.counted_index(indices[0], &symbols, &shape[0]).as_ref() == Some(first);
    let (sharing, owned, most_tasks) = match symbols[..positions.len()].first() {
        _ if kernel.is_at_most(&elements, 2 * GRAIN - 1) => (Sharing::None, &shape[0], Expr::int(1)),
        Some(first) if !first.terms.is_empty() && is_counted(first) => {
            (Sharing::Counted, &positions[0], Sizes::threads())
        }
        Some(_) if is_wide.as_int() != Some(0) => (Sharing::Sifted, &shape[0], is_wide * Sizes::threads()),
        _ => (Sharing::None, &shape[0], Expr::int(1)),
    };
    let tasks = match sharing {
        Sharing::None => Expr::int(1),
        _ => elements.floor_div(GRAIN).minimum(most_tasks).minimum(owned).maximum(1),
    };
    let each = kernel.size(&owned.ceil_div(&tasks));
    let own = kernel.task() * each..(kernel.task() * each + each).min(kernel.size(owned));

    let apply_own = |target: Reg<'c>, element: Element| {
        each_own(kernel, op, sharing, own.clone(), &|chosen| {
            apply(kernel, op, (target, element), chosen, |each| kernel.sweep(&[updates], chosen, &Given::new(), each));
        });
    };
    let is_long = sums_are_long(op, kernel.facts);
    if is_long.as_int() == Some(0) {
        apply_own(result, base.element());
    } else {
        // Long f32 sums are kept in an f64 copy of the result.
        let totals = kernel.argument(Argument::Scratch(&is_long * kernel.most_elements() * Num::F64.bytes()));
        let (row, lanes) = (kernel.size(&kernel.product(&shape[1..])), kernel.lanes());
        let copy = |from: Reg<'c>, [old, new]: [Num; 2], to: Reg<'c>| {
            code.each(own.start * row..own.end * row, lanes as i64, |at| {
                let mask = Some(code.first_lanes(own.end * row - at, lanes));
                to.offset(new, at).store(from.offset(old, at).load(old, lanes, mask).to_float(new), mask);
            });
        };
        code.when(kernel.size(&is_long).eq(0), || apply_own(result, Element::F32));
        code.when(kernel.size(&is_long).ne(0), || {
            copy(result, [Num::F32, Num::F64], totals);
            apply_own(totals, Element::F64);
            copy(totals, [Num::F64, Num::F32], result);
        });
    }
    Schedule {
        elements,
        tasks,
        resources: Expr::int(if sharing == Sharing::Sifted { BLOCK * Num::I64.bytes() } else { 0 }),
    }
}

fn symbols(shape: &[Expr]) -> Vec<Index> {
    shape.iter().enumerate().map(|(axis, size)| Index::variable(axis, size)).collect()
}

/// The axes of the indices that number the slices of updates. Their last is within a slice if the last index counts through
/// it, and the others stay the same. Such a slice may be shorter than the axis that it goes into.
fn slice_positions<'c>(kernel: &Kernel<'c>, op: Op<'c>) -> Vec<Expr> {
    let ScatterOperands { indices, .. } = ScatterOperands::of(op.operands());
    let (mut positions, symbols) = (indices[0].shape(), symbols(&indices[0].shape()));
    if let ([others @ .., last], Some(axis)) = (&indices[..], positions.len().checked_sub(1))
        && !others.is_empty()
        && kernel.counted_index(*last, &symbols, &positions[axis]).as_ref() == Some(&symbols[axis])
        && others.iter().all(|&index| stride(&view_chain(index), axis, kernel.facts) == Some(0))
    {
        positions.pop();
    }
    positions
}

/// The position in the indices of a slice's last element. If that is in range, so is the rest.
fn end_of_slice(op: Op<'_>, slice: &[Index]) -> Vec<Index> {
    let positions = ScatterOperands::of(op.operands()).indices[0].shape();
    slice.iter().cloned().chain(positions[slice.len()..].iter().map(|size| Index::constant(size - 1))).collect()
}

/// Visits, in order, the positions of the indices whose first index is in the range `own`.
fn each_own<'c>(kernel: &Kernel<'c>, op: Op<'c>, sharing: Sharing, own: Range<Reg<'c>>, visit: &dyn Fn(&[Index])) {
    let (code, index) = (kernel.code, ScatterOperands::of(op.operands()).indices[0]);
    let positions = slice_positions(kernel, op);
    match (sharing, &positions[..]) {
        (Sharing::Counted, [first, rest @ ..]) => code.each(own, 1, |counter| {
            let first = [kernel.bind(counter, first)];
            kernel.each_position(rest, &|rest| visit(&[&first, rest].concat()));
        }),
        (Sharing::Sifted, [outer @ .., last]) => kernel.each_position(outer, &|outer| {
            let position = |counter: Reg<'c>| [outer, &[kernel.bind(counter, last)]].concat();
            let limit = kernel.size(&op.result().shape()[0]);
            code.each(code.int(0)..kernel.size(last), BLOCK, |start| {
                let found =
                    code.fold(start..(start + BLOCK).min(kernel.size(last)), 1, &[code.int(0)], |counter, found| {
                        let mut place =
                            kernel.element(index, &end_of_slice(op, &position(counter)), Lanes::ONE, &Given::new());
                        if matches!(op.kind(), Some(Kind::Scatter { wrap: true, .. })) {
                            place = (place + limit).when_or(place.lt(0), place);
                        }
                        // The first task takes those that are out of range, and reports them.
                        let place = place.when_or(place.unsigned_lt(limit), 0);
                        let is_own = place.ge(own.start) & place.lt(own.end.max(1));
                        kernel.scratch().set(found[0], counter);
                        vec![found[0] + is_own.resize(Num::I64, true)]
                    });
                code.repeat(found[0], |number| visit(&position(kernel.scratch().get(Num::I64, number))));
            });
        }),
        _ => kernel.each_position(&positions, visit),
    }
}

/// 1 at the sizes where f32 updates are added up in an f64 copy of the result, else 0.
fn sums_are_long(op: Op<'_>, facts: &Facts) -> Expr {
    let ScatterOperands { base, indices, .. } = ScatterOperands::of(op.operands());
    let product = |sizes: &[Expr]| facts.simplify(&Expr::product(sizes));
    let (count, places) = (product(&indices[0].shape()), product(&base.shape()[..indices.len()]));
    let is_sum = matches!(op.kind(), Some(Kind::Scatter { combiner: Some(Combiner::Add), .. }));
    if !is_sum || base.element() != Element::F32 || facts.holds_quickly(&count.at_most(SUM_BLOCK)) {
        return Expr::int(0);
    }
    // The copy then costs less than the updates do.
    is_known_above(facts, &count, (places.minimum(MANY_UPDATES) * SUM_BLOCK).minimum(MANY_UPDATES).maximum(&places))
}

/// Applies the updates at one position of the indices to `target`, which has the result's shape. `slice` says which
/// of their elements: it calls back with their positions.
fn apply<'c>(
    kernel: &Kernel<'c>,
    op: Op<'c>,
    (target, element): (Reg<'c>, Element),
    chosen: &[Index],
    slice: impl Fn(&dyn Fn(&[Index], Lanes<'c>)),
) {
    let Some(Kind::Scatter { combiner, wrap }) = op.kind() else { unreachable!("the op is a scatter") };
    let (updates, shape, given) = (ScatterOperands::of(op.operands()).updates, op.result().shape(), Given::new());
    let (mut found, is_valid) =
        kernel.elements(Lanes::ONE, &given).look_up(op, &shape, &end_of_slice(op, chosen), wrap);
    found.truncate(shape.len() - (updates.rank() - chosen.len()));
    kernel.code.when(is_valid.unwrap_or_else(|| kernel.code.flag(true)), || {
        slice(&|position, lanes| {
            let place = kernel.indexing().flatten(&[&found, &position[chosen.len()..]].concat(), &shape);
            let mut update = kernel.element(updates, position, lanes, &given);
            if let Some(combiner) = combiner {
                let old = kernel.load(target, Num::of(element), &place, lanes);
                update = math::combine(combiner, element, old, math::cast(update, updates.element(), element));
            }
            kernel.store(target, &place, update, lanes);
        });
    });
}
