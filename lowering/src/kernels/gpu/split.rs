//! Splits a long sum or scan into parts, at the sizes where too few blocks would else have work.
//!
//! The parts are combined in a fixed order, and their number depends only on the sizes. So a call gives the same result
//! each time, and on each GPU.

use std::ops::Range;

use dynopt_shapes::{Expr, Facts};

use crate::code::Reg;
use crate::kernels::{Kernel, Schedule, is_known_above};

/// This many terms are whole tiles of any kernel.
const LARGEST_UNIT: i64 = 128;

#[derive(Clone)]
pub(super) struct Split {
    length: Expr,
    /// Each part starts at a multiple of this.
    unit: i64,
    /// At least 1. The last few may be empty.
    pub parts: Expr,
    /// 1 where there are several parts, else 0.
    pub is_split: Expr,
}

impl Split {
    /// Splits `length` terms into parts of at least `fewest`, until `workers` have become at most `wanted`.
    /// `fewest` is a power of two, and whole tiles.
    pub fn of(length: &Expr, fewest: i64, workers: &Expr, wanted: i64, facts: &Facts) -> Self {
        let is_split =
            is_known_above(facts, length, 2 * fewest - 1) * super::unless(&is_known_above(facts, workers, wanted / 2));
        if super::is_zero(&is_split) {
            return Self::none(length);
        }
        let parts = Expr::int(wanted).floor_div(workers.maximum(1)).minimum(length.floor_div(fewest)).maximum(1);
        Self { length: length.clone(), unit: fewest.min(LARGEST_UNIT), parts, is_split }
    }

    pub fn none(length: &Expr) -> Self {
        Self { length: length.clone(), unit: 1, parts: Expr::int(1), is_split: Expr::int(0) }
    }

    pub fn is_never(&self) -> bool {
        self.is_split.as_int() == Some(0)
    }

    /// The most terms in a part.
    pub fn span(&self) -> Expr {
        if self.is_never() { self.length.clone() } else { self.length.ceil_div(&self.parts * self.unit) * self.unit }
    }

    pub fn range<'c>(&self, kernel: &Kernel<'c>, part: Reg<'c>) -> Range<Reg<'c>> {
        let (span, length) = (kernel.size(&self.span()), kernel.size(&self.length));
        if self.is_never() { kernel.index(0)..length } else { part * span..(part * span + span).min(length) }
    }

    /// The part, and the number within it, of one of `count` workers for each part.
    pub fn locate<'c>(&self, kernel: &Kernel<'c>, worker: Reg<'c>, count: &Expr) -> (Reg<'c>, Reg<'c>) {
        if self.is_never() { (kernel.index(0), worker) } else { worker.div_rem(kernel.size(count)) }
    }

    /// Runs `body` on a block for each part and each position of a grid.
    pub fn each_task<'c>(
        &self,
        kernel: &Kernel<'c>,
        grid: &[Expr],
        threads: i64,
        body: impl FnOnce(Reg<'c>, &[Reg<'c>]),
    ) -> Schedule {
        let count = Expr::product(grid);
        kernel.each_task(kernel.most_elements(), &count * &self.parts, threads, |task| {
            let (part, number) = self.locate(kernel, task, &count);
            body(part, &kernel.digits(number, grid));
        })
    }

    pub fn either<'c>(&self, kernel: &Kernel<'c>, if_split: impl FnOnce(), if_whole: impl FnOnce()) {
        if self.is_never() {
            return if_whole();
        }
        let is_split = kernel.size(&self.is_split).ne(0);
        kernel.code.when(is_split, if_split);
        if self.is_split.as_int().is_none() {
            kernel.code.when(!is_split, if_whole);
        }
    }
}
