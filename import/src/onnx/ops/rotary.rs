//! Rotary position embeddings.

use super::attention::{join_heads, split_heads};
use super::prelude::*;

pub const OPS: &[Entry] = &[
    op("RotaryEmbedding", |node| embed(node, [node.tensor(1)?, node.tensor(2)?], node.optional(3)?)),
    op("com.microsoft.RotaryEmbedding", |node| {
        let [x, mut positions, cosines, sines] = node.tensors()?;
        ensure!(!node.or("is_packed_batching", false)?, "packed batches are not supported");
        // A lone number is the position of the first token.
        if positions.rank() < 2 {
            positions = (node.emit.iota(x.size(x.axis(-2)?))? + positions.reshape(&[])?).unsqueeze(0)?;
        }
        embed(node, [cosines, sines], Some(positions))
    }),
];

fn embed<'e>(node: &Node<'e>, tables: [Tensor<'e>; 2], positions: Option<Tensor<'e>>) -> Result<Tensor<'e>> {
    let (x, is_interleaved) = (node.input()?, node.or("interleaved", false)?);
    if x.rank() == 4 {
        return rotate(node, x, tables, positions, is_interleaved);
    }
    let implied = x.size(2).floor_div(tables[0].size(tables[0].axis(-1)?) * 2).as_int();
    let Some(heads @ 1..) = node.attribute("num_heads")?.filter(|&heads| heads != 0).or(implied) else {
        bail!("the number of heads is missing")
    };
    join_heads(rotate(node, split_heads(x, heads)?, tables, positions, is_interleaved)?)
}

/// Turns pairs of the first features of `[batch, heads, length, width]`. The tables of cosines and sines have a row for
/// each position or, with no `positions`, for each token of each sample.
pub fn rotate<'e>(
    node: &Node<'e>,
    x: Tensor<'e>,
    tables: [Tensor<'e>; 2],
    positions: Option<Tensor<'e>>,
    is_interleaved: bool,
) -> Result<Tensor<'e>> {
    let pairs = tables[0].size(tables[0].axis(-1)?);
    let [first, second] = match is_interleaved {
        true => [0, 1].map(|start| x.widen().strided(3, start, &pairs, 2)),
        false => [0, 1].map(|half| x.widen().narrow(3, &pairs * half, &pairs)),
    };
    let (first, second) = (first?, second?);
    let [cosines, sines] = tables.map(|table| {
        let rows = positions.map_or(Ok(table), |positions| table.gather(&[positions], false))?;
        Ok(node.pair(first, rows.widen().unsqueeze(1)?)?[1])
    });
    let (cosines, sines) = (cosines?, sines?);
    let turned = [first * cosines - second * sines, second * cosines + first * sines];
    let turned =
        if is_interleaved { node.emit.stack(&turned, 4)?.merge_axes(3..5)? } else { node.emit.concat(&turned, 3)? };
    node.emit.concat(&[turned.cast(x.element()), x.narrow(3, &pairs * 2, x.size(3) - &pairs * 2)?], 3)
}
