//! Reductions, scans and products. They keep the element type, and the axes that they are given ascend.

use dynopt_dialects::{Combiner, Element, Kind, Result};
use dynopt_shapes::Expr;

use super::Tensor;

impl<'e> Tensor<'e> {
    /// Bools add by `or`, and multiply by `and`.
    pub(super) fn combiner_for(self, combiner: Combiner) -> Combiner {
        match (combiner, self.element()) {
            (Combiner::Add, Element::Bool) => Combiner::Or,
            (Combiner::Mul, Element::Bool) => Combiner::And,
            _ => combiner,
        }
    }

    /// Folds axes away.
    pub fn reduce(self, combiner: Combiner, axes: &[usize]) -> Result<Self> {
        let kind = Kind::Reduce { combiner: self.combiner_for(combiner), axes: axes.to_vec() };
        if axes.is_empty() { Ok(self) } else { self.emit.build(kind, &[self]) }
    }

    /// Puts folded axes back with size 1, as `keepdim` does.
    pub fn keep(self, axes: &[usize]) -> Result<Self> {
        let mut shape = self.shape();
        for &axis in axes {
            shape.insert(axis.min(shape.len()), Expr::int(1));
        }
        self.reshape(&shape)
    }

    /// The number of elements that a fold of these axes combines.
    pub fn count_along(self, axes: &[usize]) -> Expr {
        self.emit.simplify(&axes.iter().fold(Expr::int(1), |count, &axis| count * self.size(axis)))
    }

    pub fn sum(self, axes: &[usize]) -> Result<Self> {
        self.reduce(Combiner::Add, axes)
    }

    pub fn all(self, axes: &[usize]) -> Result<Self> {
        self.cast(Element::Bool).reduce(Combiner::And, axes)
    }

    pub fn any(self, axes: &[usize]) -> Result<Self> {
        self.cast(Element::Bool).reduce(Combiner::Or, axes)
    }

    pub fn mean(self, axes: &[usize]) -> Result<Self> {
        Ok((self.widen().sum(axes)? / self.count_along(axes)).cast(self.element()))
    }

    /// The greatest (`Max`) or least (`Min`) element along an axis, and its first position. A NaN beats every number.
    pub fn extreme(self, combiner: Combiner, axis: usize) -> Result<(Self, Self)> {
        let best = self.reduce(combiner, &[axis])?;
        let mut is_best = self.eq(best.keep(&[axis])?);
        if self.element().is_float() {
            is_best = is_best | self.is_nan();
        }
        let positions = is_best.select(self.emit.positions(&self.shape(), axis)?, i64::MAX);
        Ok((best, positions.reduce(Combiner::Min, &[axis])?))
    }

    /// The inclusive running fold along an axis.
    pub fn scan(self, combiner: Combiner, axis: usize) -> Result<Self> {
        let last = self.axis(-1)?;
        let scan = Kind::Scan(self.combiner_for(combiner));
        self.emit.build(scan, &[self.move_axis(axis, last)?])?.move_axis(last, axis)
    }

    pub fn softmax(self, axes: &[usize]) -> Result<Self> {
        Ok(self.widen().softmax_in_steps(axes)?.cast(self.element()))
    }

    /// A half float is rounded after each step.
    pub fn softmax_in_steps(self, axes: &[usize]) -> Result<Self> {
        let powers = (self - self.reduce(Combiner::Max, axes)?.keep(axes)?).exp();
        Ok(powers / powers.sum(axes)?.keep(axes)?)
    }

    pub fn log_softmax(self, axes: &[usize]) -> Result<Self> {
        let shifted = self.widen() - self.widen().reduce(Combiner::Max, axes)?.keep(axes)?;
        Ok((shifted - shifted.exp().sum(axes)?.log().keep(axes)?).cast(self.element()))
    }

    /// `torch.matmul`.
    pub fn matmul(self, other: Self) -> Result<Self> {
        let (left, right) = (self.shape(), other.shape());
        match (&left[..], &right[..]) {
            ([], _) | (_, []) => bail!("a matrix product needs at least one axis in each operand"),
            (_, [_]) => self.matmul(other.unsqueeze(1)?)?.squeeze(left.len() - 1),
            ([rows @ .., _], [_, _]) => {
                let product = self.emit.build(Kind::Matmul, &[self.merge_axes(0..rows.len())?, other])?;
                product.reshape_axes(0..1, rows)
            }
            ([_], _) => self.unsqueeze(0)?.matmul(other)?.squeeze(right.len() - 2),
            ([left_batch @ .., _, _], [right_batch @ .., _, _]) => {
                let batch = self.emit.common_shape(left_batch, right_batch)?;
                self.emit.build(Kind::Matmul, &[self.expand_batch(&batch)?, other.expand_batch(&batch)?])
            }
        }
    }

    /// Broadcasts the axes before the last two.
    pub fn expand_batch(self, batch: &[Expr]) -> Result<Self> {
        self.expand(&[batch, &self.shape()[self.axis(-2)?..]].concat())
    }
}
