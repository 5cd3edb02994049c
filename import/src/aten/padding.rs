//! Padding with a constant, or with the tensor's own elements. A negative amount cuts.

use super::prelude::*;

pub const OPS: &[Entry] = &[
    op("pad constant_pad_nd", |call| pad(call, "pad", call.or("mode", "constant")?)),
    op("_pad_circular", |call| pad(call, "pad", "circular")),
    op("reflection_pad1d reflection_pad2d reflection_pad3d", |call| pad(call, "padding", "reflect")),
    op("replication_pad1d replication_pad2d replication_pad3d", |call| pad(call, "padding", "replicate")),
];

/// The amounts come in pairs, from the last axis backwards.
fn pad<'e>(call: &Call<'e>, argument: &str, mode: &str) -> Result<Tensor<'e>> {
    let (emit, mut x) = (call.emit, call.input()?);
    let amounts: Vec<Operand> = call.get(argument)?;
    let (pairs, []) = amounts.as_chunks::<2>() else { bail!("the amounts of padding must come in pairs") };
    ensure!(pairs.len() <= x.rank(), "there is padding for more axes than {} has", x.ty());
    for (axis, [before, after]) in (0..x.rank()).rev().zip(pairs) {
        let (before, after) = (emit.signed_size_of(before)?, emit.signed_size_of(after)?);
        let added = [&before, &after].map(|amount| emit.simplify(&amount.maximum(0)));
        let cut = |x: Tensor<'e>| x.pad(axis, before.minimum(0), after.minimum(0), 0);
        x = match mode {
            "constant" => x.pad(axis, &before, &after, call.or("value", Operand::from(0))?)?,
            "reflect" => cut(extend(x, axis, added, reflected)?)?,
            "replicate" => cut(extend(x, axis, added, replicated)?)?,
            "circular" => extend(cut(x)?, axis, added, wrapped)?,
            other => bail!("there is no padding mode called {other}"),
        };
    }
    Ok(x)
}

#[derive(Clone, Copy, PartialEq)]
enum Side {
    Before,
    After,
}

/// The elements that go on one side of an axis, given their number.
type Margin = for<'e> fn(Tensor<'e>, usize, Side, Expr) -> Result<Tensor<'e>>;

fn extend(x: Tensor<'_>, axis: usize, [before, after]: [Expr; 2], margin: Margin) -> Result<Tensor<'_>> {
    let part = |side, amount: Expr| (amount.as_int() != Some(0)).then(|| margin(x, axis, side, amount));
    let parts = [part(Side::Before, before), Some(Ok(x)), part(Side::After, after)];
    x.emit.concat(&parts.into_iter().flatten().collect::<Result<Vec<_>>>()?, axis)
}

fn reflected(x: Tensor<'_>, axis: usize, side: Side, amount: Expr) -> Result<Tensor<'_>> {
    x.emit.assert(&amount.below(x.size(axis)), "reflected padding must be shorter than the axis")?;
    let start = if side == Side::Before { amount.clone() } else { x.size(axis) - 2 };
    x.strided(axis, start, amount, -1)
}

fn replicated(x: Tensor<'_>, axis: usize, side: Side, amount: Expr) -> Result<Tensor<'_>> {
    x.emit.assert(&x.size(axis).above(0), "an empty axis has no edge to replicate")?;
    let edge = if side == Side::Before { Expr::int(0) } else { x.size(axis) - 1 };
    let mut shape = x.shape();
    shape[axis] = amount;
    x.narrow(axis, edge, 1)?.expand(&shape)
}

fn wrapped(x: Tensor<'_>, axis: usize, side: Side, amount: Expr) -> Result<Tensor<'_>> {
    x.emit.assert(&amount.at_most(x.size(axis)), "circular padding must not be longer than the axis")?;
    let start = if side == Side::Before { x.size(axis) - &amount } else { Expr::int(0) };
    x.narrow(axis, start, amount)
}
