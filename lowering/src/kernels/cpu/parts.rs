//! Sharing a few long reductions among threads.
//!
//! Each is cut into *parts*, and the kernel is launched once for each of its reductions before the launch that writes
//! the results. In such a *phase* a task finds the total of its part of that reduction, and later phases combine those
//! totals. The parts depend on the sizes alone, so results do not depend on the number of threads.

use std::ops::Range;

use dynopt_shapes::Expr;

use crate::code::Reg;
use crate::kernels::{Argument, Kernel, Launch, is_above, is_known_above};

/// With more separate totals than this, the threads have enough to share.
const FEW_UNITS: i64 = 7;
const MOST_PARTS: i64 = 32;
/// Fewer elements than this are not worth another launch.
pub(super) const LEAST_PART: i64 = 16384;

pub(super) struct Parts {
    pub count: Expr,
    reductions: usize,
}

impl Parts {
    /// For `units` separate totals of each reduction, whose length allows for `most` parts.
    pub fn new(kernel: &Kernel<'_>, units: &Expr, most: &Expr, reductions: usize) -> Self {
        let has_many = is_known_above(kernel.facts, units, FEW_UNITS);
        let count = match has_many.as_int() == Some(1) || kernel.is_at_most(most, 1) || reductions == 0 {
            true => Expr::int(1),
            false => most.minimum((Expr::int(1) - has_many) * MOST_PARTS).maximum(1),
        };
        Self { count, reductions }
    }

    pub fn one() -> Self {
        Self { count: Expr::int(1), reductions: 0 }
    }

    pub fn may_be_several(&self) -> bool {
        self.count.as_int() != Some(1)
    }

    /// 1 or 0.
    pub fn are_several(&self) -> Expr {
        is_above(&self.count, 1)
    }

    fn last_phase(&self) -> Argument {
        Argument::Size(Expr::int(self.reductions as i64))
    }

    /// Memory for the parts to hand things on in. It is there only if they are several.
    pub fn shared<'c>(&self, kernel: &Kernel<'c>, bytes: &Expr) -> Reg<'c> {
        kernel.argument(Argument::Scratch(self.are_several() * bytes))
    }

    /// Whether a task computes the terms of a reduction now, and whether that has its total by the end of this step.
    /// Where only the second holds, the task combines the parts' totals.
    pub fn step<'c>(&self, kernel: &Kernel<'c>, reduction: usize) -> [Reg<'c>; 2] {
        let (phase, reduction) = (kernel.argument(self.last_phase()), reduction as i64);
        [kernel.size(&self.count).eq(1) | phase.eq(reduction), phase.gt(reduction)]
    }

    /// A part's share of an axis, which starts at a multiple of `step`. It may end before it starts.
    pub fn range<'c>(&self, kernel: &Kernel<'c>, part: Reg<'c>, extent: &Expr, step: i64) -> Range<Reg<'c>> {
        if !self.may_be_several() {
            return kernel.index(0)..kernel.size(extent);
        }
        let each = kernel.size(&(extent.ceil_div(&self.count * step) * step));
        part * each..(part * each + each).min(kernel.size(extent))
    }

    pub fn launches(&self, last: Launch) -> Vec<Launch> {
        let earlier = |phase: usize| {
            let mut launch = last.clone().only_where(&self.are_several());
            for argument in launch.arguments.iter_mut().filter(|argument| **argument == self.last_phase()) {
                *argument = Argument::Size(Expr::int(phase as i64));
            }
            launch
        };
        let mut launches: Vec<_> = (0..if self.may_be_several() { self.reductions } else { 0 }).map(earlier).collect();
        launches.push(last);
        launches
    }
}
