//! Long reductions along axes that are not the last. The lanes run along the results, and a task keeps the totals of a
//! piece of them in scratch, so that it reads its terms in the order in which they lie.

use dynopt_dialects::ir::Op;
use dynopt_dialects::{Combiner, Element, Kind, Opcode};
use dynopt_passes::index::Index;
use dynopt_shapes::Expr;

use super::parts::{LEAST_PART, Parts};
use super::tile::CACHE_LINE;
use crate::code::{Num, Reg};
use crate::kernels::elements::Given;
use crate::kernels::positions::Lanes;
use crate::kernels::regularity::Walk;
use crate::kernels::results::values;
use crate::kernels::{Kernel, Schedule};
use crate::math;

const PIECE: i64 = 1024;
/// A reduction with no more terms than this keeps its total in a register.
const FEW_TERMS: i64 = 32;
/// The terms that are combined in a register before a total is updated.
const TERMS_AT_ONCE: i64 = 8;
/// A part has at least this many terms for each total, or combining the parts would be much of the work.
const LEAST_TERMS: i64 = 128;

/// Narrow vectors are taken two at a time, so that a step reads more of its cache line.
fn lanes(kernel: &Kernel<'_>) -> usize {
    (2 * kernel.lanes()).min((CACHE_LINE / Num::F32.bytes()) as usize)
}

pub(super) struct Reduction<'c> {
    op: Op<'c>,
    combiner: Combiner,
    axes: Vec<usize>,
    sizes: Vec<Expr>,
}

/// The long reductions of a group that has no rows. Each has one total for each element of the results.
pub(super) fn long_reductions<'c>(kernel: &Kernel<'c>) -> Vec<Reduction<'c>> {
    let long = |op: Op<'c>| {
        let Some(Kind::Reduce { combiner, axes }) = op.kind() else { return None };
        let sizes: Vec<_> = axes.iter().map(|&axis| op.input().shape().swap_remove(axis)).collect();
        (!kernel.is_at_most(&kernel.product(&sizes), FEW_TERMS)).then_some(Reduction { op, combiner, axes, sizes })
    };
    kernel.group.blocks()[0].ops().into_iter().filter(|op| op.is(Opcode::Reduce)).filter_map(long).collect()
}

impl<'c> Reduction<'c> {
    /// Float sums are kept in f64, which keeps long ones accurate.
    fn total_type(&self) -> Element {
        let element = self.op.result().element();
        if element.is_float() && self.combiner == Combiner::Add { Element::F64 } else { element }
    }

    /// How many of its axes come before those that one counter can go through with no division.
    fn outer_axes(&self, kernel: &Kernel<'c>) -> usize {
        let (input, last) = (self.op.input(), self.axes[self.axes.len() - 1]);
        let neighbours =
            self.axes.iter().rev().zip((0..=last).rev()).take_while(|(axis, wanted)| *axis == wanted).count();
        let inner = kernel.widest_walk(&[input], &input.shape(), last + 1 - neighbours, last..last + 1, Walk::Strided);
        self.axes.len() - inner.len()
    }
}

/// One part of one piece of the results.
struct Unit<'k, 'c> {
    kernel: &'k Kernel<'c>,
    reductions: &'k [Reduction<'c>],
    parts: &'k Parts,
    part: Reg<'c>,
    leading: Vec<Index>,
    /// The first column of the piece, and the room that a piece's totals take.
    start: Reg<'c>,
    total_bytes: i64,
    /// For each reduction, the totals of each part.
    shared: Option<Reg<'c>>,
}

pub(super) fn emit<'c>(kernel: &Kernel<'c>, reductions: &[Reduction<'c>]) -> (Schedule, Parts) {
    let shape = kernel.roots[0].value.shape();
    let (outer, merged) = shape.split_at(kernel.first_merged_axis(&values(&kernel.roots), 0, &Given::new()));
    let extent = kernel.product(merged);
    let pieces = [outer, &[kernel.facts.simplify(&extent.ceil_div(PIECE))]].concat();
    let (units, terms) = (kernel.product(&pieces), kernel.product(&reductions[0].sizes));
    let most_parts = terms.floor_div(LEAST_TERMS).minimum((&terms * extent.minimum(PIECE)).floor_div(LEAST_PART));
    let parts = Parts::new(kernel, &units, &most_parts, reductions.len());
    let widest = kernel.facts.range(&extent).max.map_or(PIECE, |most| most.clamp(1, PIECE));
    let total_bytes = (widest as usize).next_multiple_of(lanes(kernel)) as i64 * Num::F64.bytes();
    let own_bytes = reductions.len() as i64 * total_bytes;

    let tasks = kernel.share(&[&pieces, std::slice::from_ref(&parts.count)].concat(), &kernel.work(), &|digits| {
        let shared = parts.may_be_several().then(|| {
            let piece = kernel.first_lane(&kernel.indexing().flatten(&kernel.bind_all(digits, &pieces), &pieces));
            let bytes = &parts.count * own_bytes;
            parts.shared(kernel, &(&units * &bytes)).offset(Num::I8, piece * kernel.size(&bytes))
        });
        let (leading, start, part) =
            (kernel.bind_all(digits, outer), digits[outer.len()] * PIECE, digits[pieces.len()]);
        Unit { kernel, reductions, parts: &parts, part, leading, start, total_bytes, shared }.compute(0);
    });
    (Schedule { elements: kernel.most_elements(), tasks, resources: Expr::int(own_bytes) }, parts)
}

/// Gets a position of the results, its distance from the start of the piece, and its lanes.
type Visitor<'v, 'c> = &'v dyn Fn(&[Index], Reg<'c>, Lanes<'c>);

impl<'c> Unit<'_, 'c> {
    fn each_vector(&self, visit: Visitor<'_, 'c>) {
        let (kernel, shape) = (self.kernel, self.kernel.roots[0].value.shape());
        let merged = &shape[self.leading.len()..];
        let extent = kernel.product(merged);
        let columns = self.start..(self.start + PIECE).min(kernel.size(&extent));
        kernel.each_vector(&extent, columns, lanes(kernel), &|index, lanes| {
            let position = [self.leading.clone(), kernel.indexing().unflatten(index, merged)].concat();
            visit(&position, kernel.first_lane(index) - self.start, lanes);
        });
    }

    fn totals(&self, number: usize) -> Reg<'c> {
        self.kernel.scratch().offset(Num::I8, number as i64 * self.total_bytes)
    }

    /// The results of the first `count` reductions.
    fn given(&self, count: usize, at: Reg<'c>, lanes: Lanes<'c>) -> Given<'c> {
        let result = |(number, reduction): (usize, &Reduction<'c>)| {
            let (result, num) = (reduction.op.result(), Num::of(reduction.total_type()));
            let total = self.totals(number).offset(num, at).load(num, lanes.count, None);
            (result, math::cast(total, reduction.total_type(), result.element()))
        };
        self.reductions[..count].iter().enumerate().map(result).collect()
    }

    /// Does the reductions from this one on, as far as this phase can, and after the last writes the results.
    fn compute(&self, number: usize) {
        let (Self { kernel, parts, .. }, code) = (self, self.kernel.code);
        let Some(reduction) = self.reductions.get(number) else {
            return code.when(self.part.eq(0), || self.write());
        };
        let (element, totals) = (reduction.total_type(), self.totals(number));
        let Some(shared) = self.shared else {
            self.clear(reduction, totals);
            self.add_terms(number, totals);
            return self.compute(number + 1);
        };
        let ([has_terms, is_complete], count) = (parts.step(kernel, number), kernel.size(&parts.count));
        let of_part = |part: Reg<'c>| shared.offset(Num::I8, (count * number as i64 + part) * self.total_bytes);
        let target = totals.when_or(is_complete, of_part(self.part));
        self.clear(reduction, target);
        code.when(has_terms, || self.add_terms(number, target));
        // Only the first part writes the results, so after the last reduction the others have nothing left to do.
        let goes_on = if number + 1 == self.reductions.len() { is_complete & self.part.eq(0) } else { is_complete };
        code.when(goes_on, || {
            code.repeat(count.unless(has_terms, 0), |part| {
                self.each_vector(&|_, at, lanes| {
                    let num = Num::of(element);
                    update(reduction, totals, at, of_part(part).offset(num, at).load(num, lanes.count, None));
                });
            });
            self.compute(number + 1);
        });
    }

    fn clear(&self, reduction: &Reduction<'c>, totals: Reg<'c>) {
        let identity = math::constant(self.kernel.code, &reduction.combiner.identity(reduction.total_type()));
        self.each_vector(&|_, at, lanes| totals.set(at, identity.splat(lanes.count)));
    }

    fn add_terms(&self, number: usize, totals: Reg<'c>) {
        let (kernel, code, indexing) = (self.kernel, self.kernel.code, self.kernel.indexing());
        let reduction @ Reduction { op, combiner, axes, sizes } = &self.reductions[number];
        let (outer, inner) = sizes.split_at(reduction.outer_axes(kernel));
        let (length, element) = (kernel.product(inner), op.result().element());
        let share = self.parts.range(kernel, self.part, &length, TERMS_AT_ONCE);
        let add = |outer: &[Index], first: Reg<'c>, position: &[Index], at: Reg<'c>, lanes: Lanes<'c>| {
            let position = indexing.reshape(position, &kernel.roots[0].value.shape(), &op.result().shape());
            let given = self.given(number, at, lanes);
            let mut elements = kernel.elements(lanes, &given);
            elements.compute_invariants(op.input(), axes, &position);
            let identity = math::constant(code, &combiner.identity(element)).splat(lanes.count);
            let some = code.fold(first..(first + TERMS_AT_ONCE).min(share.end), 1, &[identity], |counter, total| {
                let folded = [outer, &indexing.unflatten(&kernel.bind(counter, &length), inner)].concat();
                vec![math::combine(*combiner, element, total[0], elements.nested().term(*op, axes, &position, &folded))]
            });
            update(reduction, totals, at, math::cast(some[0], element, reduction.total_type()));
        };
        kernel.each_position(outer, &|outer| {
            code.each(share.clone(), TERMS_AT_ONCE, |first| {
                self.each_vector(&|position, at, lanes| add(outer, first, position, at, lanes));
            });
        });
    }

    fn write(&self) {
        let (kernel, shape) = (self.kernel, self.kernel.roots[0].value.shape());
        self.each_vector(&|position, at, lanes| {
            kernel.write(&kernel.roots, &shape, position, lanes, &self.given(self.reductions.len(), at, lanes));
        });
    }
}

fn update<'c>(reduction: &Reduction<'c>, totals: Reg<'c>, at: Reg<'c>, more: Reg<'c>) {
    let old = totals.offset(more.num, at).load(more.num, more.lanes, None);
    totals.set(at, math::combine(reduction.combiner, reduction.total_type(), old, more));
}
