//! Padding an axis with the tensor's own elements.

use super::prelude::*;

#[derive(Clone, Copy, PartialEq)]
pub enum Side {
    Before,
    After,
}

/// The elements that go on one side of an axis, given their number.
pub type Margin = for<'e> fn(Tensor<'e>, usize, Side, Expr) -> Result<Tensor<'e>>;

pub fn extend(x: Tensor<'_>, axis: usize, [before, after]: [Expr; 2], margin: Margin) -> Result<Tensor<'_>> {
    let part = |side, amount: Expr| (amount.as_int() != Some(0)).then(|| margin(x, axis, side, amount));
    let parts = [part(Side::Before, before), Some(Ok(x)), part(Side::After, after)];
    x.emit.concat(&parts.into_iter().flatten().collect::<Result<Vec<_>>>()?, axis)
}

pub fn reflected(x: Tensor<'_>, axis: usize, side: Side, amount: Expr) -> Result<Tensor<'_>> {
    x.emit.assert(&amount.below(x.size(axis)), "reflected padding must be shorter than the axis")?;
    let start = if side == Side::Before { amount.clone() } else { x.size(axis) - 2 };
    x.strided(axis, start, amount, -1)
}

pub fn replicated(x: Tensor<'_>, axis: usize, side: Side, amount: Expr) -> Result<Tensor<'_>> {
    x.emit.assert(&x.size(axis).above(0), "an empty axis has no edge to replicate")?;
    let edge = if side == Side::Before { Expr::int(0) } else { x.size(axis) - 1 };
    let mut shape = x.shape();
    shape[axis] = amount;
    x.narrow(axis, edge, 1)?.expand(&shape)
}

pub fn wrapped(x: Tensor<'_>, axis: usize, side: Side, amount: Expr) -> Result<Tensor<'_>> {
    x.emit.assert(&amount.at_most(x.size(axis)), "circular padding must not be longer than the axis")?;
    let start = if side == Side::Before { x.size(axis) - &amount } else { Expr::int(0) };
    x.narrow(axis, start, amount)
}
