//! Groups with long reductions that have few results, such as the softmax of one long row or a sum down a few columns.
//!
//! Each reduction gets a kernel, which leaves the totals of its parts in scratch. Later kernels combine those again
//! whenever they need the result, and the last one writes the group's results.

use dynopt_dialects::ir::{Op, Value};
use dynopt_dialects::{Combiner, Element, Kind, Opcode, Result};
use dynopt_passes::index::Index;
use dynopt_passes::{ROW_AXES, row_axes};
use dynopt_shapes::{Expr, Facts};

use super::rows::{BLOCK_TEAM, Part};
use super::split::Split;
use super::{Kernels, most_elements};
use crate::code::{Num, Reg};
use crate::kernels::elements::Given;
use crate::kernels::positions::Lanes;
use crate::kernels::results::Root;
use crate::kernels::{Argument, Kernel, Launch, Schedule};
use crate::math;

const WANTED_THREADS: i64 = 1 << 17;
/// For each thread.
const FEWEST_TERMS: i64 = 16;
/// One thread combines the parts of a column, so there are at most this many.
const MOST_PARTS: i64 = 1024;
const FEWEST_COLUMN_TERMS: i64 = 32;
/// A thread reads this many terms before it uses one, so that their waits for memory overlap.
const BATCH: i64 = 4;

pub(super) struct Reductions {
    /// Each reduction has one result for each position of this shape.
    shape: Vec<Expr>,
    count: Expr,
    /// The threads that share a part: a block for a row, or one thread for a column.
    team: i64,
    pub split: Split,
}

impl Reductions {
    /// `None` if the group has none that can be split.
    pub fn of(group: Op<'_>, facts: &Facts) -> Option<Self> {
        let (mut shape, rows) = (group.blocks()[0].yielded()[0].shape(), row_axes(group));
        shape.truncate(rows.as_ref().map_or(shape.len(), |axes| axes[0]));
        let (count, reductions) = (facts.simplify(&Expr::product(&shape)), reductions_in(group));
        let is_aligned = |op: &Op<'_>| facts.equal(&op.result().ty().count(), &count) && stays_in_place(op.result());
        let longest = most_elements(reductions.iter().map(|&op| folded(op).1), facts)?;
        let (team, split) = match rows {
            Some(_) => {
                (BLOCK_TEAM, Split::of(&longest, FEWEST_TERMS * BLOCK_TEAM, &count, WANTED_THREADS / BLOCK_TEAM, facts))
            }
            None => {
                let workers = count.maximum(WANTED_THREADS / MOST_PARTS);
                (1, Split::of(&longest, FEWEST_COLUMN_TERMS, &workers, WANTED_THREADS, facts))
            }
        };
        (!split.is_never() && (team > 1 || reductions.iter().all(is_aligned))).then_some(Self {
            shape,
            count,
            team,
            split,
        })
    }

    pub fn emit(&self, kernels: &Kernels<'_, '_>) -> Result<Vec<Launch>> {
        let mut launches = Vec::new();
        for number in 0..reductions_in(kernels.job.group).len() {
            let suffix = format!("_parts{number}");
            launches
                .extend(kernels.add(&suffix, &self.split.is_split, |kernel| Ok(self.reduce_parts(kernel, number)))?);
        }
        launches.extend(kernels.add("_merge", &self.split.is_split, |kernel| Ok(self.write(kernel)))?);
        Ok(launches)
    }

    /// Runs `body` on a team for each of some parts of each row, with the row's number and the part's.
    fn each_part<'c>(&self, kernel: &Kernel<'c>, parts: &Expr, body: impl FnOnce(Reg<'c>, Reg<'c>)) -> Schedule {
        kernel.each_item(kernel.most_elements(), &(&self.count * parts), self.team, |item| {
            let (part, row) = item.div_rem(kernel.size(&self.count));
            body(row, part);
        })
    }

    fn position<'c>(&self, kernel: &Kernel<'c>, row: Reg<'c>, shape: &[Expr]) -> Vec<Index> {
        let row = kernel.indexing().unflatten(&kernel.bind(row, &self.count), &self.shape);
        kernel.indexing().reshape(&row, &self.shape, shape)
    }

    /// Where a part's total is, for the reduction with this number.
    fn slot<'c>(&self, kernel: &Kernel<'c>, number: usize, row: Reg<'c>, part: Reg<'c>) -> Reg<'c> {
        let (slots, reductions) = (WANTED_THREADS / self.team, reductions_in(kernel.group).len() as i64);
        let scratch = kernel.argument(Argument::Scratch(Expr::int(reductions * slots * Num::I64.bytes())));
        scratch.offset(Num::I64, part * kernel.size(&self.count) + row + number as i64 * slots)
    }

    /// The values that a row has one of, as far as they come before the reduction with this number.
    fn known_before<'c>(&self, kernel: &Kernel<'c>, row: Reg<'c>, end: usize) -> Given<'c> {
        let (mut given, mut number) = (Given::new(), 0);
        for op in steps(kernel.group) {
            let value = match op.is(Opcode::Reduce) {
                true if number == end => break,
                true => {
                    let (sum, parts) = (Sum::of(op), kernel.size(&self.split.parts));
                    let term = |part| self.slot(kernel, number, row, part).load(Num::of(sum.wide), 1, None);
                    let total = sum.total(
                        kernel,
                        self.team,
                        kernel.thread().div_rem(self.team).1..parts,
                        kernel.index(self.team),
                        term,
                    );
                    number += 1;
                    math::cast(total, sum.wide, sum.element)
                }
                false => {
                    kernel.element(op.result(), &self.position(kernel, row, &op.result().shape()), Lanes::ONE, &given)
                }
            };
            given.insert(op.result(), value);
        }
        given
    }

    /// The parts of a row take turns along it, so that neighbouring threads read neighbouring elements.
    fn share<'c>(&self, kernel: &Kernel<'c>, part: Reg<'c>, parts: &Expr, lanes: Lanes<'c>) -> (Reg<'c>, Reg<'c>) {
        let (thread, lanes) = (kernel.thread().div_rem(self.team).1, lanes.count as i64);
        ((part * self.team + thread) * lanes, kernel.size(parts) * (self.team * lanes))
    }

    fn reduce_parts(&self, kernel: &Kernel<'_>, number: usize) -> Schedule {
        let op = reductions_in(kernel.group)[number];
        let (sum, (axes, sizes)) = (Sum::of(op), folded(op));
        let length = kernel.product(&sizes);
        self.each_part(kernel, &self.split.parts, |row, part| {
            let (given, kept) =
                (self.known_before(kernel, row, number), self.position(kernel, row, &op.result().shape()));
            let lanes = if self.team > 1 { Part::of(kernel, &[op.input()], &kept, &given).lanes } else { Lanes::ONE };
            let (first, step) = self.share(kernel, part, &self.split.parts, lanes);
            let total = sum.total(kernel, self.team, first..kernel.size(&length), step, |term| {
                let (mut position, term) = (kept.clone(), kernel.bind_vector(term, lanes, &length));
                axes.iter()
                    .zip(kernel.indexing().unflatten(&term, &sizes))
                    .for_each(|(&axis, index)| position.insert(axis, index));
                let terms = kernel.element(op.input(), &position, lanes, &given).splat(lanes.count);
                math::cast(
                    terms.fold_lanes(|a, b| math::combine(sum.combiner, sum.element, a, b)),
                    sum.element,
                    sum.wide,
                )
            });
            let leads = kernel.thread().div_rem(self.team).1.eq(0);
            kernel.code.when(leads, || self.slot(kernel, number, row, part).store(total, None));
        })
    }

    fn write(&self, kernel: &Kernel<'_>) -> Schedule {
        let sets = kernel.rows().map_or_else(|| vec![(kernel.roots.clone(), self.shape.len())], |rows| rows.sets);
        let is_single = |(roots, axes): &(Vec<Root<'_>>, usize)| {
            roots[0].value.shape()[*axes..].iter().all(|size| size.as_int() == Some(1))
        };
        let parts = if sets.iter().all(is_single) { Expr::int(1) } else { self.split.parts.clone() };
        self.each_part(kernel, &parts, |row, part| {
            let given = self.known_before(kernel, row, usize::MAX);
            for (roots, axes) in &sets {
                let leading = self.position(kernel, row, &roots[0].value.shape()[..*axes]);
                Part::write(kernel, roots, &leading, &given, |lanes| self.share(kernel, part, &parts, lanes));
            }
        })
    }
}

/// How a reduction combines its terms.
struct Sum {
    combiner: Combiner,
    element: Element,
    /// The type of its totals.
    wide: Element,
}

impl Sum {
    fn of(op: Op<'_>) -> Self {
        let Some(Kind::Reduce { combiner, .. }) = op.kind() else { unreachable!("the op is a reduction") };
        let element = op.result().element();
        Self {
            combiner,
            element,
            wide: if element.is_float() && combiner == Combiner::Add { Element::F64 } else { element },
        }
    }

    /// Each thread of a team combines its own terms, and then they all combine their totals.
    fn total<'c>(
        &self,
        kernel: &Kernel<'c>,
        team: i64,
        range: std::ops::Range<Reg<'c>>,
        step: Reg<'c>,
        term: impl Fn(Reg<'c>) -> Reg<'c>,
    ) -> Reg<'c> {
        let combine = |a, b| math::combine(self.combiner, self.wide, a, b);
        let identity = math::constant(kernel.code, &self.combiner.identity(self.wide));
        let own = kernel.code.fold(range.clone(), step * BATCH, &[identity], |first, total| {
            // Past the end, the first is read again.
            let later = |number: i64| {
                let is_inside = (step * number).lt(range.end - first);
                term((first + step * number).when_or(is_inside, first)).when_or(is_inside, identity)
            };
            let terms: Vec<_> = std::iter::once(term(first)).chain((1..BATCH).map(later)).collect();
            vec![terms.into_iter().fold(total[0], combine)]
        })[0];
        kernel.combine_in_team(own, team, &combine)
    }
}

/// The ops that are computed once for each row, or in a group without rows its reductions.
fn steps(group: Op<'_>) -> Vec<Op<'_>> {
    let is_step = |op: &Op<'_>| if group.has(ROW_AXES) { op.has(ROW_AXES) } else { op.is(Opcode::Reduce) };
    group.blocks()[0].ops().into_iter().filter(is_step).collect()
}

fn reductions_in(group: Op<'_>) -> Vec<Op<'_>> {
    steps(group).into_iter().filter(|op| op.is(Opcode::Reduce)).collect()
}

/// The axes that a reduction folds away, and their sizes.
fn folded(op: Op<'_>) -> (Vec<usize>, Vec<Expr>) {
    let Some(Kind::Reduce { axes, .. }) = op.kind() else { unreachable!("the op is a reduction") };
    let sizes = axes.iter().map(|&axis| op.input().shape().swap_remove(axis)).collect();
    (axes, sizes)
}

/// Whether each element of a value is needed only for the same element of the group's results. Fusion lets a broadcast
/// of it in only where a reduction folds the added axes away again.
fn stays_in_place(value: Value<'_>) -> bool {
    let mut reached = vec![value];
    for op in value.producer().into_iter().flat_map(|op| std::iter::successors(op.next(), |op| op.next())) {
        if op.is_pure() && op.operands().iter().any(|operand| reached.contains(operand)) {
            if !(op.is_elementwise()
                || [Opcode::Reshape, Opcode::Broadcast, Opcode::Reduce].iter().any(|&kept| op.is(kept)))
            {
                return false;
            }
            reached.push(op.result());
        }
    }
    true
}
