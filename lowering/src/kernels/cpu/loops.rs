//! Vector loops, and the sharing of work among tasks.

use std::ops::Range;

use dynopt_dialects::ir::{Op, Value};
use dynopt_dialects::{Kind, MapFn};
use dynopt_passes::index::Index;
use dynopt_shapes::Expr;

use crate::code::{Num, Reg, Sizes};
use crate::kernels::Kernel;
use crate::kernels::elements::Given;
use crate::kernels::positions::Lanes;

type VectorBody<'b, 'c> = &'b dyn Fn(&Index, Lanes<'c>, &[Reg<'c>]) -> Vec<Reg<'c>>;

impl<'c> Kernel<'c> {
    /// The lanes for elementwise work, whatever its type.
    pub fn lanes(&self) -> usize {
        self.lanes_of(Num::F32)
    }

    /// Walks part of an axis in vectors, then one masked vector unless the extent is known to leave no tail.
    /// The range starts at a multiple of `count`, and ends at one or at the extent.
    pub fn vectors(
        &self,
        extent: &Expr,
        range: Range<Reg<'c>>,
        count: usize,
        initial: &[Reg<'c>],
        body: VectorBody<'_, 'c>,
    ) -> Vec<Reg<'c>> {
        let (code, step) = (self.code, count as i64);
        if extent.as_int() == Some(1) {
            return body(&Index::constant(0), Lanes::ONE, initial);
        }
        let whole = |end| {
            let body = |first, carried: &[Reg<'c>]| {
                let lanes = Lanes { count, mask: None };
                body(&self.bind_vector(first, lanes, extent), lanes, carried)
            };
            code.fold(range.start..end, step, initial, body)
        };
        if self.is_multiple(extent, count) {
            return whole(range.end);
        }
        let tail = range.end & -step;
        let carried = if self.is_at_most(extent, step - 1) { initial.to_vec() } else { whole(tail) };
        let masked = || {
            let mask = Some(code.first_lanes(range.end - tail, count));
            body(&self.bind_lanes(tail, extent), Lanes { count, mask }, &carried)
        };
        code.branch(tail.lt(range.end), initial, masked, || carried.clone())
    }

    pub fn each_vector(&self, extent: &Expr, range: Range<Reg<'c>>, count: usize, body: &dyn Fn(&Index, Lanes<'c>)) {
        self.vectors(extent, range, count, &[], &|index, lanes, _| {
            body(index, lanes);
            Vec::new()
        });
    }

    /// As [`Self::each_vector`], but with `wide` lanes for as long as it can. The range starts at a multiple of those.
    pub fn each_wide_vector(
        &self,
        extent: &Expr,
        mut range: Range<Reg<'c>>,
        wide: usize,
        body: &dyn Fn(&Index, Lanes<'c>),
    ) {
        if !self.is_at_most(extent, wide as i64 - 1) {
            let (lanes, rest) = (Lanes { count: wide, mask: None }, range.end & -(wide as i64));
            self.code.each(range.start..rest, wide as i64, |first| body(&self.bind_lanes(first, extent), lanes));
            range.start = rest;
        }
        if !self.is_multiple(extent, wide) {
            self.each_vector(extent, range, self.lanes(), body);
        }
    }

    /// Visits, in vectors, every position that starts with `leading`, of some values of one shape.
    pub fn sweep(
        &self,
        values: &[Value<'c>],
        leading: &[Index],
        given: &Given<'c>,
        body: &dyn Fn(&[Index], Lanes<'c>),
    ) {
        let (shape, first) = (values[0].shape(), self.first_merged_axis(values, leading.len(), given));
        self.sweep_share(&shape, leading, first, self.code.int(0)..self.size(&self.product(&shape[first..])), body);
    }

    /// The same, for only a share of the axes from `first` on, along which the lanes run.
    pub fn sweep_share(
        &self,
        shape: &[Expr],
        leading: &[Index],
        first: usize,
        share: Range<Reg<'c>>,
        body: &dyn Fn(&[Index], Lanes<'c>),
    ) {
        let (outer, merged) = shape.split_at(first);
        self.each_position(&outer[leading.len()..], &|middle| {
            self.each_vector(&self.product(merged), share.clone(), self.lanes(), &|index, lanes| {
                body(&[leading, middle, &self.indexing().unflatten(index, merged)].concat(), lanes);
            });
        });
    }

    /// Shares the positions of `shape` among tasks, and runs `body` on this task's. `work` counts the elements that
    /// all of them read. Returns the number of tasks.
    pub fn share(&self, shape: &[Expr], work: &Expr, body: &dyn Fn(&[Reg<'c>])) -> Expr {
        self.share_in_turn(shape, work, &|digits, _| body(digits))
    }

    /// The same, but `body` is also told whether the position is the task's first.
    pub fn share_in_turn(&self, shape: &[Expr], work: &Expr, body: &dyn Fn(&[Reg<'c>], Reg<'c>)) -> Expr {
        /// Less work than this does not pay for waking another thread.
        const GRAIN: i64 = 4096;
        const TASKS_PER_THREAD: i64 = 2;
        let units = self.product(shape);
        let tasks = work.floor_div(GRAIN).minimum(Sizes::threads() * TASKS_PER_THREAD).minimum(&units).maximum(1);
        self.take_turns(shape, &units.ceil_div(&tasks), body);
        tasks
    }

    /// Runs `body` on this task's positions of `shape`, where each task has `each` of them in a row.
    pub fn take_turns(&self, shape: &[Expr], each: &Expr, body: impl FnOnce(&[Reg<'c>], Reg<'c>)) {
        if each.as_int() == Some(1) {
            return body(&self.digits(self.task(), shape), self.code.flag(true));
        }
        let (each, end) = (self.size(each), self.size(&self.product(shape)));
        let first = self.task() * each;
        self.code.fold(first..(first + each).min(end), 1, &self.digits(first, shape), |unit, digits| {
            body(digits, unit.eq(first));
            next_position(digits, &shape.iter().map(|size| self.size(size)).collect::<Vec<_>>())
        });
    }
}

/// The digits that follow these, in row-major order.
pub(super) fn next_position<'c>(digits: &[Reg<'c>], sizes: &[Reg<'c>]) -> Vec<Reg<'c>> {
    let (mut next, mut carry) = (digits.to_vec(), None::<Reg<'c>>);
    for (digit, &size) in next.iter_mut().zip(sizes).rev() {
        let raised = carry.map_or(*digit + 1, |carry| *digit + carry.resize(Num::I64, true));
        *digit = raised.unless(*carry.insert(raised.eq(size)), 0);
    }
    next
}

/// Whether an op is an elementwise function that takes many instructions, or a slow one.
pub(super) fn is_dear(op: &Op<'_>) -> bool {
    use MapFn::{Abs, Add, And, Max, Min, Mul, Neg, Not, Or, Select, Sub};
    let is_cheap = |function| matches!(function, Abs | Add | And | Max | Min | Mul | Neg | Not | Or | Select | Sub);
    matches!(op.kind(), Some(Kind::Map(function)) if !is_cheap(function) && !function.is_comparison())
}
