//! Row groups, such as softmax and the norms. A task reduces a row, with its lanes along the row, and then writes it.

use std::collections::HashSet;
use std::ops::Range;

use dynopt_dialects::ir::{Op, Value};
use dynopt_dialects::{Combiner, Kind, Opcode};
use dynopt_passes::ROW_AXES;
use dynopt_passes::index::Index;
use dynopt_shapes::{Expr, Facts};

use super::loops::is_dear;
use super::parts::{LEAST_PART, Parts};
use crate::code::{Num, Reg};
use crate::kernels::elements::Given;
use crate::kernels::positions::Lanes;
use crate::kernels::regularity::Walk;
use crate::kernels::results::{Rows, values};
use crate::kernels::{Kernel, Schedule, is_above, is_known_above};
use crate::math;

/// Terms that take more ops than this need no more than one accumulator.
const FEW_OPS: usize = 6;
/// Rows of up to this many elements use one accumulator.
const SHORT_ROW: i64 = 127;

struct Plan<'k, 'c> {
    kernel: &'k Kernel<'c>,
    rows: &'k Rows<'c>,
    parts: Parts,
    reductions: Vec<Op<'c>>,
    /// A reduction whose terms are dear and are needed again, as a softmax's are. They are kept in scratch.
    kept: Option<Op<'c>>,
}

/// One part of one row.
struct Unit<'p, 'c> {
    plan: &'p Plan<'p, 'c>,
    row: Vec<Index>,
    part: Reg<'c>,
}

/// A running total in this many registers keeps the adders busy, where each step in one must wait for the last.
fn accumulators(kernel: &Kernel<'_>) -> usize {
    const STEP_BYTES: usize = 256;
    (STEP_BYTES / kernel.unit().bytes).min(8)
}

fn row_length(kernel: &Kernel<'_>, reduction: Op<'_>) -> Expr {
    kernel.product(&reduction.input().shape()[reduction.result().rank()..])
}

/// For a group whose rows are as long as one dim: the facts where they are short, and a size that is 1 where they are not.
pub fn if_short(facts: &Facts, group: Op<'_>) -> Option<(Facts, Expr)> {
    let reductions = group.blocks()[0].ops().into_iter().filter(|op| op.has(ROW_AXES) && op.is(Opcode::Reduce));
    let length_of = |op: Op<'_>| facts.simplify(&Expr::product(&op.input().shape()[op.result().rank()..]));
    let lengths: Vec<_> = reductions.map(length_of).collect();
    let length = lengths.first().filter(|&first| first.as_dim().is_some() && lengths.iter().all(|it| it == first))?;
    let mut short = facts.clone();
    let is_open = is_known_above(facts, length, SHORT_ROW).as_int().is_none();
    (is_open && short.assume(&length.at_most(SHORT_ROW)).is_ok()).then(|| (short, is_above(length, SHORT_ROW)))
}

/// The ops that run for each term of a reduction.
fn ops_of_terms(reduction: Op<'_>) -> HashSet<Op<'_>> {
    let (mut pending, mut ops) = (reduction.operands(), HashSet::new());
    while let Some(value) = pending.pop() {
        let op = value.producer().filter(|&op| !op.has(ROW_AXES) && ops.insert(op));
        pending.extend(op.into_iter().flat_map(Op::operands));
    }
    ops.retain(|op| !op.is_view() && op.operand_count() > 0);
    ops
}

pub fn emit<'c>(kernel: &Kernel<'c>, rows: &Rows<'c>) -> (Schedule, Parts) {
    let per_row: Vec<_> = kernel.group.blocks()[0].ops().into_iter().filter(|op| op.has(ROW_AXES)).collect();
    let reductions: Vec<_> = per_row.iter().copied().filter(|op| op.is(Opcode::Reduce)).collect();
    let longest =
        reductions.iter().map(|&op| row_length(kernel, op)).reduce(|a, b| if a == b { a } else { a.maximum(b) });
    let most_parts = longest.unwrap_or(Expr::int(0)).floor_div(LEAST_PART);
    let parts = Parts::new(kernel, &kernel.product(&rows.shape), &most_parts, reductions.len());
    let is_needed_again = |op: &Op<'c>| {
        let is_written = rows.sets.iter().any(|(roots, _)| roots[0].value.shape() == op.input().shape());
        is_written && op.input().users().len() > 1 && ops_of_terms(*op).iter().any(is_dear)
    };
    let plan = Plan { kernel, rows, parts, kept: reductions.iter().copied().find(is_needed_again), reductions };

    let grid = [&rows.shape, std::slice::from_ref(&plan.parts.count)].concat();
    // However short a row is, it takes a whole vector.
    let work = kernel.work().maximum(kernel.product(&rows.shape).minimum(i64::from(i32::MAX)) * kernel.lanes() as i64);
    let tasks = kernel.share(&grid, &work, &|digits| {
        let unit = Unit { plan: &plan, row: kernel.bind_all(digits, &rows.shape), part: digits[rows.shape.len()] };
        unit.compute(&per_row, Given::new());
    });
    let resources = (Expr::int(1) - plan.parts.are_several()) * plan.kept_bytes();
    (Schedule { elements: kernel.most_elements(), tasks, resources: kernel.facts.simplify(&resources) }, plan.parts)
}

impl Plan<'_, '_> {
    /// Of one row, in whole words.
    fn kept_bytes(&self) -> Expr {
        let bytes = |op: Op<'_>| row_length(self.kernel, op) * op.result().element().bytes() as i64;
        self.kept.map_or(Expr::int(0), |op| bytes(op).ceil_div(Num::I64.bytes()) * Num::I64.bytes())
    }

    /// A word for each part of each reduction.
    fn total_bytes(&self) -> Expr {
        &self.parts.count * (self.reductions.len() as i64 * Num::I64.bytes())
    }
}

impl<'c> Unit<'_, 'c> {
    /// What this row's parts share: their totals, and then the terms that are kept.
    fn shared(&self) -> Reg<'c> {
        let Plan { kernel, rows, parts, .. } = self.plan;
        let bytes = self.plan.total_bytes() + self.plan.kept_bytes();
        let row = kernel.first_lane(&kernel.indexing().flatten(&self.row, &rows.shape));
        parts.shared(kernel, &(kernel.product(&rows.shape) * &bytes)).offset(Num::I8, row * kernel.size(&bytes))
    }

    fn kept_terms(&self) -> Reg<'c> {
        let Plan { kernel, parts, .. } = self.plan;
        if !parts.may_be_several() {
            return kernel.scratch();
        }
        let shared = self.shared().offset(Num::I8, kernel.size(&self.plan.total_bytes()));
        shared.when_or(kernel.size(&parts.count).gt(1), kernel.scratch())
    }

    /// Where among those is the term at a position of the reduction's input.
    fn kept_at(&self, reduction: Op<'c>, position: &[Index]) -> Index {
        let leading = reduction.result().rank();
        self.plan.kernel.indexing().flatten(&position[leading..], &reduction.input().shape()[leading..])
    }

    /// Finds the values that a row has one of, as far as this phase can, and after the last writes the results.
    fn compute(&self, per_row: &[Op<'c>], mut given: Given<'c>) {
        let Plan { kernel, rows, parts, reductions, .. } = self.plan;
        for (number, &op) in per_row.iter().enumerate() {
            let position = kernel.indexing().reshape(&self.row, &rows.shape, &op.result().shape());
            let value = match op.kind() {
                Some(Kind::Reduce { combiner, .. }) if parts.may_be_several() => {
                    let reduction = reductions.iter().take_while(|&&earlier| earlier != op).count();
                    let (total, is_complete) = self.total_in_parts(reduction, combiner, &position, &given);
                    given.insert(op.result(), total);
                    return kernel.code.when(is_complete, || self.compute(&per_row[number + 1..], given));
                }
                Some(Kind::Reduce { combiner, .. }) => self.total(op, combiner, &position, &given),
                _ => kernel.element(op.result(), &position, Lanes::ONE, &given),
            };
            given.insert(op.result(), value);
        }
        self.write(&given);
    }

    /// Also tells whether that is the total of all parts.
    fn total_in_parts(
        &self,
        reduction: usize,
        combiner: Combiner,
        leading: &[Index],
        given: &Given<'c>,
    ) -> (Reg<'c>, Reg<'c>) {
        let Plan { kernel, parts, reductions, .. } = self.plan;
        let (code, op, count) = (kernel.code, reductions[reduction], kernel.size(&parts.count));
        let ([has_terms, is_complete], element) = (parts.step(kernel, reduction), op.result().element());
        let (identity, totals) = (math::constant(code, &combiner.identity(element)), self.shared());
        let place = |part: Reg<'c>| totals.offset(Num::I64, count * reduction as i64 + part);
        let own = || {
            let total = self.total(op, combiner, leading, given);
            code.when(!is_complete, || place(self.part).store(total, None));
            vec![total]
        };
        let all = || {
            code.fold(code.int(0)..count, 1, &[identity], |part, total| {
                vec![math::combine(combiner, element, total[0], place(part).load(identity.num, 1, None))]
            })
        };
        (code.branch(has_terms, &[identity], own, all)[0], is_complete)
    }

    /// Runs `body` on this part's share of the axis that the lanes run along, unless it has none.
    fn on_share(
        &self,
        extent: &Expr,
        nothing: &[Reg<'c>],
        body: impl FnOnce(Range<Reg<'c>>) -> Vec<Reg<'c>>,
    ) -> Vec<Reg<'c>> {
        let Plan { kernel, parts, .. } = self.plan;
        let range = parts.range(kernel, self.part, extent, (accumulators(kernel) * kernel.lanes()) as i64);
        if !parts.may_be_several() {
            return body(range);
        }
        kernel.code.branch(range.start.lt(range.end), nothing, || body(range), || nothing.to_vec())
    }

    /// Combines this part's terms, whose positions start with `leading`.
    fn total(&self, op: Op<'c>, combiner: Combiner, leading: &[Index], given: &Given<'c>) -> Reg<'c> {
        let (kernel, value) = (self.plan.kernel, op.input());
        let (shape, element, count) = (value.shape(), value.element(), kernel.lanes());
        let first = kernel.first_merged_axis(&[value], leading.len(), given);
        let (middle, merged, extent) = (&shape[leading.len()..first], &shape[first..], kernel.product(&shape[first..]));
        let combine = |a, b| math::combine(combiner, element, a, b);
        let identity = math::constant(kernel.code, &combiner.identity(element));
        let nothing = identity.splat(if extent.as_int() == Some(1) { 1 } else { count });
        let wide = self.wide_lanes(op, first, given);

        let line = |middle: &[Index], range: Range<Reg<'c>>| {
            let add = |index: &Index, lanes: Lanes<'c>, total: &[Reg<'c>]| {
                let position = [leading, middle, &kernel.indexing().unflatten(index, merged)].concat();
                let term = kernel.element(value, &position, lanes, given);
                if self.plan.kept == Some(op) {
                    kernel.store(self.kept_terms(), &self.kept_at(op, &position), term, lanes);
                }
                let combined = combine(total[0], term);
                vec![lanes.mask.map_or(combined, |mask| combined.when_or(mask, total[0]))]
            };
            let Some(wide) = wide else { return kernel.vectors(&extent, range, count, &[nothing], &add)[0] };
            let (rest, lanes) = (range.end & -(wide as i64), Lanes { count: wide, mask: None });
            let total = kernel.code.when_or(range.start.lt(rest), nothing, || {
                let add = |first, total: &[Reg<'c>]| add(&kernel.bind_lanes(first, &extent), lanes, total);
                kernel.code.fold(range.start..rest, wide as i64, &[identity.splat(wide)], add)[0]
                    .fold_to(count, combine)
            });
            if kernel.is_multiple(&extent, wide) {
                total
            } else {
                kernel.vectors(&extent, rest..range.end, count, &[total], &add)[0]
            }
        };
        let totals = self.on_share(&extent, &[nothing], |share| {
            vec![kernel.fold_positions(middle, combiner, element, nothing, &|middle| {
                kernel.fold_range_in_blocks(&extent, share.clone(), count, combiner, nothing, &|range| {
                    line(middle, range)
                })
            })]
        });
        totals[0].fold_lanes(combine)
    }

    /// The lanes of several accumulators, where those pay for their longer code.
    fn wide_lanes(&self, op: Op<'c>, first_merged: usize, given: &Given<'c>) -> Option<usize> {
        let (kernel, value, ops) = (self.plan.kernel, op.input(), ops_of_terms(op));
        let (shape, lanes) =
            (value.shape(), accumulators(kernel) * kernel.lanes_of(Num::of(value.element())).min(kernel.lanes()));
        let pays = ops.len() <= FEW_OPS
            && !ops.iter().any(is_dear)
            && !kernel.is_at_most(&kernel.product(&shape[first_merged..]), 2 * lanes as i64 - 1)
            && kernel.walk(&[value], &shape, first_merged..shape.len(), given) == Walk::Adjacent;
        pays.then_some(lanes)
    }

    fn write(&self, given: &Given<'c>) {
        let Plan { kernel, rows, kept, .. } = self.plan;
        for (roots, axes) in &rows.sets {
            let (shape, values): (_, Vec<Value<'c>>) = (roots[0].value.shape(), values(roots));
            let leading = kernel.indexing().reshape(&self.row, &rows.shape, &shape[..*axes]);
            let first = kernel.first_merged_axis(&values, *axes, given);
            self.on_share(&kernel.product(&shape[first..]), &[], |share| {
                kernel.sweep_share(&shape, &leading, first, share, &|position, lanes| {
                    let mut elements = kernel.elements(lanes, given);
                    if let Some(op) = kept.filter(|op| op.input().shape() == shape) {
                        let num = Num::of(op.result().element());
                        let term = kernel.load(self.kept_terms(), num, &self.kept_at(op, position), lanes);
                        elements.assume(op.input(), position, term);
                    }
                    elements.write(roots, &shape, position);
                });
                Vec::new()
            });
        }
    }
}
