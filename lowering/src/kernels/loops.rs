//! Loops over the positions of a tensor.

use std::ops::Range;

use dynopt_dialects::{Combiner, Element};
use dynopt_passes::index::Index;
use dynopt_shapes::Expr;

use super::Kernel;

use crate::code::{Num, Reg};
use crate::math;

/// A float sum adds at most this many terms in a row, then starts afresh, which keeps long sums accurate.
pub(super) const SUM_BLOCK: i64 = 256;

impl<'c> Kernel<'c> {
    pub fn each_position(&self, shape: &[Expr], body: &dyn Fn(&[Index])) {
        let Some((size, rest)) = shape.split_first() else { return body(&[]) };
        self.code.repeat(self.size(size), |counter| {
            let index = self.bind(counter, size);
            self.each_position(rest, &|inner| body(&[std::slice::from_ref(&index), inner].concat()));
        });
    }

    /// Combines `term` over every position of a shape.
    pub fn fold_positions(
        &self,
        shape: &[Expr],
        combiner: Combiner,
        element: Element,
        identity: Reg<'c>,
        term: &dyn Fn(&[Index]) -> Reg<'c>,
    ) -> Reg<'c> {
        let Some((size, rest)) = shape.split_first() else { return term(&[]) };
        self.fold_in_blocks(size, 1, combiner, identity, &|range| {
            self.code.fold(range, 1, &[identity], |counter, total| {
                let index = self.bind(counter, size);
                let term = |inner: &[Index]| term(&[std::slice::from_ref(&index), inner].concat());
                vec![math::combine(
                    combiner,
                    element,
                    total[0],
                    self.fold_positions(rest, combiner, element, identity, &term),
                )]
            })[0]
        })
    }

    /// Runs `part` on the range of an axis, or for a float sum on each block of it.
    pub fn fold_in_blocks(
        &self,
        extent: &Expr,
        step: usize,
        combiner: Combiner,
        identity: Reg<'c>,
        part: &dyn Fn(Range<Reg<'c>>) -> Reg<'c>,
    ) -> Reg<'c> {
        self.fold_range_in_blocks(extent, self.index(0)..self.size(extent), step, combiner, identity, part)
    }

    /// The same for a range of the axis.
    pub fn fold_range_in_blocks(
        &self,
        extent: &Expr,
        range: Range<Reg<'c>>,
        step: usize,
        combiner: Combiner,
        identity: Reg<'c>,
        part: &dyn Fn(Range<Reg<'c>>) -> Reg<'c>,
    ) -> Reg<'c> {
        if combiner != Combiner::Add || !identity.num.is_float() {
            return part(range);
        }
        self.sum_range_in_blocks(extent, range, SUM_BLOCK * step as i64, &[identity], &|range| vec![part(range)])[0]
    }

    /// Adds up, in f64, the sums that `part` gives for each block of an axis.
    pub fn sum_in_blocks(
        &self,
        extent: &Expr,
        block: i64,
        zeros: &[Reg<'c>],
        part: &dyn Fn(Range<Reg<'c>>) -> Vec<Reg<'c>>,
    ) -> Vec<Reg<'c>> {
        self.sum_range_in_blocks(extent, self.index(0)..self.size(extent), block, zeros, part)
    }

    fn sum_range_in_blocks(
        &self,
        extent: &Expr,
        Range { start, end }: Range<Reg<'c>>,
        block: i64,
        zeros: &[Reg<'c>],
        part: &dyn Fn(Range<Reg<'c>>) -> Vec<Reg<'c>>,
    ) -> Vec<Reg<'c>> {
        if self.is_at_most(extent, block) {
            return part(start..end);
        }
        let wide: Vec<_> = zeros.iter().map(|zero| zero.to_float(Num::F64)).collect();
        let totals = self.code.fold(start..end, block, &wide, |start, totals| {
            let sums = part(start..(start + block).min(end));
            totals.iter().zip(sums).map(|(&total, sum)| total + sum.to_float(Num::F64)).collect()
        });
        totals.into_iter().map(|total| total.to_float(zeros[0].num)).collect()
    }

    pub fn bind_all(&self, digits: &[Reg<'c>], shape: &[Expr]) -> Vec<Index> {
        digits.iter().zip(shape).map(|(&digit, size)| self.bind(digit, size)).collect()
    }
}
