//! A stable merge sort of each row. One kernel sorts short runs, and another merges pairs of runs, again and again,
//! from one half of the scratch to the other. Whichever finishes a row writes the result.
//!
//! Where only a slice of the result is wanted, as in top-k, each merge stops at the end of that slice.

use std::ops::Range;

use dynopt_dialects::{Element, MapFn, Result};
use dynopt_shapes::Expr;

use super::Kernels;
use crate::code::{Code, Num, Reg};
use crate::kernels::positions::Lanes;
use crate::kernels::results::{Row, first_shown, shown};
use crate::kernels::{Argument, Kernel, Launch, Schedule, is_known_above, last_size};
use crate::math;

/// A pair of runs is whole stretches of a warp's.
const FIRST_RUN: i64 = MERGED * Code::WARP / 2;
/// A thread merges this many elements. With more it would search less, but neighbouring threads would read far apart.
const MERGED: i64 = 2;
/// The powers of two with an odd exponent.
const ODD_POWERS: i64 = 0x2AAA_AAAA_AAAA_AAAA;

struct Sort {
    descending: bool,
    rows: Expr,
    length: Expr,
    /// 1 where a row has several runs, else 0.
    is_long: Expr,
    /// The places of a sorted row that are wanted.
    wanted: Range<Expr>,
}

/// The keys of one row, sorted within each run, and where each came from.
#[derive(Clone, Copy)]
struct Runs<'c> {
    keys: Reg<'c>,
    positions: Reg<'c>,
}

pub(super) fn emit(kernels: &Kernels<'_, '_>, descending: bool) -> Result<Vec<Launch>> {
    let (op, facts) = (kernels.anchor(), kernels.facts);
    let (rows, length) = (facts.simplify(&Expr::product(&Row::all(op))), last_size(op.result()));
    let wanted = first_shown(op)..facts.simplify(&(first_shown(op) + last_size(shown(op))));
    let sort = Sort { descending, rows, is_long: is_known_above(facts, &length, FIRST_RUN), length, wanted };
    let first = kernels.add("", &Expr::int(1), |kernel| Ok(sort.sort_runs(kernel)))?;
    Ok(first.into_iter().chain(kernels.add("_merge", &sort.is_long, |kernel| Ok(sort.merge(kernel)))?).collect())
}

impl Sort {
    fn precedes<'c>(&self, kernel: &Kernel<'c>, a: Reg<'c>, b: Reg<'c>) -> Reg<'c> {
        precedes(kernel.op().input().element(), self.descending, a, b)
    }

    /// Notes that the element from `position` belongs at `place` of the sorted row.
    fn write<'c>(&self, kernel: &Kernel<'c>, row: &Row<'_, 'c>, place: Reg<'c>, position: Reg<'c>) {
        let (result, start) = (shown(kernel.op()), kernel.size(&self.wanted.start));
        kernel.code.when(place.ge(start) & place.lt(kernel.size(&self.wanted.end)), || {
            let column = kernel.bind(place - start, &last_size(result));
            kernel.write_epilogue(result, &row.position(&column), position.resize(Num::I64, true), Lanes::ONE);
        });
    }

    fn runs<'c>(&self, kernel: &Kernel<'c>, row: Reg<'c>, in_second_half: Reg<'c>) -> Runs<'c> {
        let (key, count) = (Num::of(kernel.op().input().element()), &self.rows * &self.length);
        let scratch =
            kernel.argument(Argument::Scratch(&self.is_long * &count * 2 * (kernel.index_type.bytes() + key.bytes())));
        let count = kernel.wide_size(&count);
        let first = count.when_or(in_second_half, 0) + row.resize(Num::I64, true) * kernel.wide_size(&self.length);
        let keys = scratch.offset(kernel.index_type, count * 2).offset(key, first);
        Runs { keys, positions: scratch.offset(kernel.index_type, first) }
    }

    /// Each thread counts the elements of its run that come before its own.
    fn sort_runs(&self, kernel: &Kernel<'_>) -> Schedule {
        let (code, count) = (kernel.code, kernel.product(&kernel.op().result().shape()));
        kernel.each_item(kernel.most_elements(), &count, 1, |element| {
            let length = kernel.size(&self.length);
            let (number, own) = element.div_rem(length);
            let (row, start) = (Row::numbered(kernel, kernel.op(), number), own & -FIRST_RUN);
            let key = row.read(own);
            let place = code.fold(start..(start + FIRST_RUN).min(length), 1, &[start], |other, place| {
                let other_key = row.read(other);
                let is_tied_before = other.lt(own) & !self.precedes(kernel, key, other_key);
                vec![
                    place[0] + (self.precedes(kernel, other_key, key) | is_tied_before).resize(kernel.index_type, true),
                ]
            })[0];
            if self.is_long.as_int() != Some(1) {
                code.when(length.le(FIRST_RUN), || self.write(kernel, &row, place, own));
            }
            if self.is_long.as_int() != Some(0) {
                code.when(length.gt(FIRST_RUN), || {
                    let runs = self.runs(kernel, number, code.flag(false));
                    runs.keys.set(place, key);
                    runs.positions.set(place, own);
                });
            }
        })
    }

    /// A warp makes one stretch of a merged run, and each of its threads a few elements of that.
    fn merge(&self, kernel: &Kernel<'_>) -> Schedule {
        let (code, num) = (kernel.code, Num::of(kernel.op().input().element()));
        let stretches = self.length.ceil_div(MERGED * Code::WARP);
        let scale = kernel.argument(Argument::Doubling(self.length.ceil_div(FIRST_RUN)));
        kernel.each_item(kernel.most_elements(), &(&self.rows * &stretches), Code::WARP, |item| {
            let (number, stretch) = item.div_rem(kernel.size(&stretches));
            let (row, is_odd) = (Row::numbered(kernel, kernel.op(), number), (scale & ODD_POWERS).ne(0));
            let (from, to) = (self.runs(kernel, number, is_odd), self.runs(kernel, number, !is_odd));
            let (run, length) = (scale * FIRST_RUN, kernel.wide_size(&self.length));
            let within = (kernel.thread() & (Code::WARP - 1)).resize(Num::I64, true) * MERGED;
            let first = stretch.resize(Num::I64, true) * (MERGED * Code::WARP) + within;
            let start = first & -(run * 2);
            let (middle, end) = ((start + run).min(length), (start + run * 2).min(length));
            let last = (first + MERGED).min(end).min(start + kernel.wide_size(&self.wanted.end));
            let takes_right = |left, right| self.precedes(kernel, from.keys.get(num, right), from.keys.get(num, left));

            // Finds where the left run stands once `first - start` elements are merged.
            let search = |takes_part, lowest, highest| {
                code.repeat_while(
                    &[lowest, Reg::when_or(highest, takes_part, lowest)],
                    |bounds| (bounds[0].lt(bounds[1]), bounds.to_vec()),
                    |bounds| {
                        let probe = (bounds[0] + bounds[1]) >> 1;
                        let is_past = takes_right(probe, middle + first - probe - 1);
                        vec![(probe + 1).unless(is_past, bounds[0]), probe.when_or(is_past, bounds[1])]
                    },
                )[0]
            };
            // Only the first thread searches whole runs. The others are close behind it.
            let (has_work, lowest, highest) = (first.lt(last), (first - (end - middle)).max(start), first.min(middle));
            let leader = search(has_work & within.eq(0), lowest, highest).in_thread(0);
            let left = search(has_work, lowest.max(leader), highest.min(leader + within));
            code.fold(first..last, 1, &[left], |next, left| {
                let (left, right) = (left[0], middle + next - left[0]);
                let is_right = left.ge(middle) | (right.lt(end) & takes_right(left.min(end - 1), right.min(end - 1)));
                let taken = right.when_or(is_right, left);
                let (position, is_last) = (from.positions.get(kernel.index_type, taken), (run * 2).ge(length));
                code.when(is_last, || self.write(kernel, &row, next.resize(kernel.index_type, true), position));
                code.when(!is_last, || {
                    to.keys.set(next, from.keys.get(num, taken));
                    to.positions.set(next, position);
                });
                vec![(left + 1).unless(is_right, left)]
            });
        })
    }
}

/// Whether one key must come before another in a sorted row.
fn precedes<'c>(element: Element, descending: bool, a: Reg<'c>, b: Reg<'c>) -> Reg<'c> {
    let (a, b) = if descending { (b, a) } else { (a, b) };
    let is_less = math::apply(MapFn::Lt, element, &[a, b]);
    if element.is_float() { is_less | (b.is_nan() & !a.is_nan()) } else { is_less }
}
