//! Padding with a constant, or with the tensor's own elements. A negative amount cuts.

use super::prelude::*;
use crate::layers::margins::{extend, reflected, replicated, wrapped};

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
