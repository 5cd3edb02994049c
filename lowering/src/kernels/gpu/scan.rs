//! Scans. A warp goes along each row, and scans one element for each of its threads by shuffles.
//!
//! Few long rows are split into parts. A first kernel finds each part's total, and each warp then starts from the
//! totals before its own part.

use std::ops::Range;

use dynopt_dialects::{Combiner, Element, Result};
use dynopt_shapes::Expr;

use super::Kernels;
use super::split::Split;
use crate::code::{Code, Num, Reg};
use crate::kernels::results::Row;
use crate::kernels::scan::total_type;
use crate::kernels::{Argument, Kernel, Launch, Schedule, last_size};
use crate::math;

const WANTED_WARPS: i64 = 4096;
const FEWEST_TERMS: i64 = 1024;

struct Scan {
    combiner: Combiner,
    element: Element,
    wide: Element,
    rows: Expr,
    split: Split,
}

pub(super) fn emit(kernels: &Kernels<'_, '_>, combiner: Combiner) -> Result<Vec<Launch>> {
    let (op, facts) = (kernels.anchor(), kernels.facts);
    let (element, rows) = (op.result().element(), facts.simplify(&Expr::product(&Row::all(op))));
    let split = Split::of(&last_size(op.result()), FEWEST_TERMS, &rows, WANTED_WARPS, facts);
    let scan = Scan { combiner, element, wide: total_type(element), rows, split };
    let totals = kernels.add("_parts", &scan.split.is_split, |kernel| Ok(scan.total_parts(kernel)))?;
    Ok(totals.into_iter().chain(kernels.add("", &Expr::int(1), |kernel| Ok(scan.scan(kernel)))?).collect())
}

impl Scan {
    /// Runs `body` on a warp for each part of each row, with the row's number and the part's.
    fn each_part<'c>(&self, kernel: &Kernel<'c>, body: impl FnOnce(&Row<'_, 'c>, Reg<'c>, Reg<'c>)) -> Schedule {
        kernel.each_item(kernel.most_elements(), &(&self.rows * &self.split.parts), Code::WARP, |warp| {
            let (part, number) = self.split.locate(kernel, warp, &self.rows);
            body(&Row::numbered(kernel, kernel.op(), number), number, part);
        })
    }

    fn totals<'c>(&self, kernel: &Kernel<'c>, row: Reg<'c>) -> Reg<'c> {
        let scratch =
            kernel.argument(Argument::Scratch(&self.split.is_split * WANTED_WARPS * self.wide.bytes() as i64));
        scratch.offset(Num::of(self.wide), row * kernel.size(&self.split.parts))
    }

    fn combine<'c>(&self, a: Reg<'c>, b: Reg<'c>) -> Reg<'c> {
        math::combine(self.combiner, self.wide, a, b)
    }

    fn identity<'c>(&self, kernel: &Kernel<'c>) -> Reg<'c> {
        math::constant(kernel.code, &self.combiner.identity(self.wide))
    }

    /// The whole warp combines some terms.
    fn total<'c>(&self, kernel: &Kernel<'c>, range: Range<Reg<'c>>, term: impl FnOnce(Reg<'c>) -> Reg<'c>) -> Reg<'c> {
        let own = range.start + kernel.thread().div_rem(Code::WARP).1..range.end;
        let own = kernel
            .code
            .fold(own, Code::WARP, &[self.identity(kernel)], |at, total| vec![self.combine(total[0], term(at))]);
        kernel.combine_in_team(own[0], Code::WARP, &|a, b| self.combine(a, b))
    }

    fn total_parts(&self, kernel: &Kernel<'_>) -> Schedule {
        self.each_part(kernel, |row, number, part| {
            let term = |column| math::cast(row.read(column), self.element, self.wide);
            let total = self.total(kernel, self.split.range(kernel, part), term);
            kernel
                .code
                .when(kernel.thread().div_rem(Code::WARP).1.eq(0), || self.totals(kernel, number).set(part, total));
        })
    }

    fn scan(&self, kernel: &Kernel<'_>) -> Schedule {
        let (code, identity, thread) = (kernel.code, self.identity(kernel), kernel.thread().div_rem(Code::WARP).1);
        self.each_part(kernel, |row, number, part| {
            let earlier = |earlier| self.totals(kernel, number).get(identity.num, earlier);
            let before =
                if self.split.is_never() { identity } else { self.total(kernel, kernel.index(0)..part, earlier) };
            let columns = self.split.range(kernel, part);
            code.fold(columns.clone(), Code::WARP, &[before], |start, carried| {
                let (column, read) = (start + thread, |column| math::cast(row.read(column), self.element, self.wide));
                let mut total = code.when_or(column.lt(columns.end), identity, || read(column));
                for distance in (0..Code::WARP.ilog2()).map(|bit| 1 << bit) {
                    total = self.combine(total.behind(distance), total).when_or(thread.ge(distance), total);
                }
                let total = self.combine(carried[0], total);
                code.when(column.lt(columns.end), || row.write(column, math::cast(total, self.wide, self.element)));
                vec![total.in_thread(Code::WARP - 1)]
            });
        })
    }
}
