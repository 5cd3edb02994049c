//! Scatters. They apply their updates, in order, to a result that already holds the base.

use dynopt_dialects::ir::Op;
use dynopt_dialects::{Combiner, Element, Kind, ScatterOperands};
use dynopt_passes::index::Index;
use dynopt_shapes::{Expr, Facts};

use super::elements::Given;
use super::loops::SUM_BLOCK;
use super::positions::Lanes;
use super::{Kernel, Schedule, is_known_above};
use crate::code::{Num, Reg};
use crate::math;

/// With more updates than this, some one place may get a great many, however many places there are.
const MANY_UPDATES: i64 = 1 << 19;

/// 1 at the sizes where f32 updates are added up in an f64 copy of the result, else 0.
pub(super) fn sums_are_long(op: Op<'_>, facts: &Facts) -> Expr {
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

/// One task does them all. Long f32 sums are kept in an f64 copy of the result, in scratch.
pub(super) fn on_cpu<'c>(kernel: &Kernel<'c>, op: Op<'c>) -> Schedule {
    let (code, result) = (kernel.code, kernel.roots[0].buffer);
    let ScatterOperands { updates, base, indices } = ScatterOperands::of(op.operands());
    let apply_all = |target: Reg<'c>, element: Element| {
        kernel.each_position(&indices[0].shape(), &|chosen| {
            apply(kernel, op, (target, element), chosen, |each| kernel.sweep(&[updates], chosen, &Given::new(), each));
        });
    };
    let schedule =
        Schedule { elements: kernel.product(&updates.shape()), tasks: Expr::int(1), resources: Expr::int(0) };
    let is_long = sums_are_long(op, kernel.facts);
    if is_long.as_int() == Some(0) {
        apply_all(result, base.element());
        return schedule;
    }
    let elements = kernel.most_elements();
    let copy = |from: Reg<'c>, [old, new]: [Num; 2], to: Reg<'c>| {
        kernel.each_vector(&elements, code.int(0)..kernel.size(&elements), kernel.lanes(), &|index, lanes| {
            kernel.store(to, index, kernel.load(from, old, index, lanes).to_float(new), lanes);
        });
    };
    code.when(kernel.size(&is_long).eq(0), || apply_all(result, Element::F32));
    code.when(kernel.size(&is_long).ne(0), || {
        copy(result, [Num::F32, Num::F64], kernel.scratch());
        apply_all(kernel.scratch(), Element::F64);
        copy(kernel.scratch(), [Num::F64, Num::F32], result);
    });
    Schedule { resources: is_long * &elements * Num::F64.bytes(), ..schedule }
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
    let (found, is_valid) = kernel.elements(Lanes::ONE, &given).look_up(op, &shape, chosen, wrap);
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
