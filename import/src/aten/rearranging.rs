//! Ops that move elements between axes: diagonals, blocks, pixels and patches.

use super::prelude::*;
use super::views::with_rank;
use crate::layers::einsum::diagonal_of;
use crate::layers::patches::{cut_patches, sum_patches};
use crate::layers::pooling::Window;

pub const OPS: &[Entry] = &[
    op("diag_embed", |call| {
        let x = call.input()?;
        let (row, column) =
            (wrap_axis(call.or("dim1", -2)?, x.rank() + 1)?, wrap_axis(call.or("dim2", -1)?, x.rank() + 1)?);
        let others = (0..=x.rank()).filter(|&axis| axis != row && axis != column);
        embed_diagonal(x, call.or("offset", 0)?)?
            .permute(&inverse_order(&others.chain([row, column]).collect::<Vec<_>>()))
    }),
    op("diagflat", |call| embed_diagonal(call.input()?.flatten()?, call.or("offset", 0)?)),
    op("diag", |call| {
        let (x, offset) = (call.input()?, call.or("diagonal", 0)?);
        if x.rank() == 1 { embed_diagonal(x, offset) } else { diagonal_of(x, 0, 1, offset.into()) }
    }),
    op("fill_diagonal", fill_diagonal),
    op("block_diag", block_diagonal),
    op("rot90", rotate),
    op("pixel_shuffle", |call| {
        let (x, factor) = (call.input()?, positive(call, "upscale_factor")?);
        let axis = x.axis(-3)?;
        let [channels, height, width] = [x.size(axis).floor_div(&factor * &factor), x.size(axis + 1), x.size(axis + 2)];
        let split = x.reshape_axes(axis..axis + 1, &[channels, factor.clone(), factor.clone()])?;
        let moved = split.move_axis(axis + 2, axis + 4)?.move_axis(axis + 1, axis + 2)?;
        moved.reshape_axes(axis + 1..axis + 5, &[height * &factor, width * &factor])
    }),
    op("pixel_unshuffle", |call| {
        let (x, factor) = (call.input()?, positive(call, "downscale_factor")?);
        let axis = x.axis(-3)?;
        let [height, width] = [axis + 1, axis + 2].map(|axis| x.size(axis).floor_div(&factor));
        let split = x.reshape_axes(axis + 1..axis + 3, &[height, factor.clone(), width, factor])?;
        split.move_axis(axis + 2, axis + 1)?.move_axis(axis + 4, axis + 2)?.merge_axes(axis..axis + 3)
    }),
    op("channel_shuffle native_channel_shuffle", |call| {
        let (x, groups) = (call.input()?, positive(call, "groups")?);
        x.reshape_axes(1..2, &[groups.clone(), x.size(1).floor_div(groups)])?.swap_axes(1, 2)?.merge_axes(1..3)
    }),
    op("im2col", |call| {
        let x = call.input()?;
        let channel = x.axis(-3)?;
        cut_patches(x, &patches(call)?, 0.into())?.merge_axes(channel..channel + 2)
    }),
    op("col2im", |call| sum_patches(call.input()?, &call.each("output_size", 2, &[])?, &patches(call)?)),
    op("resize resize_as", resize),
    op("resize_ resize_as_", resize).view(),
];

fn resize<'e>(call: &Call<'e>) -> Result<Tensor<'e>> {
    call.require_whole_storage()?;
    let shape = call.optional::<Tensor>("the_template")?.map_or_else(|| call.get("size"), |like| Ok(like.shape()))?;
    let x = call.input()?.flatten()?;
    x.pad(0, 0, Expr::product(&shape) - x.count(), 0)?.reshape(&shape)
}

fn positive(call: &Call<'_>, name: &str) -> Result<Expr> {
    let factor: i64 = call.get(name)?;
    ensure!(factor > 0, "argument `{name}` must be positive");
    Ok(factor.into())
}

/// Replaces the last axis by square matrices that have it as a diagonal.
fn embed_diagonal(x: Tensor<'_>, offset: i64) -> Result<Tensor<'_>> {
    let last = x.axis(-1)?;
    let by_column = x.pad(last, offset.max(0), (-offset).max(0), 0)?;
    let positions = x.emit.iota(by_column.size(last))?;
    Ok((positions - positions.unsqueeze(1)?).eq(offset).select(by_column.unsqueeze(last)?, false))
}

fn fill_diagonal<'e>(call: &Call<'e>) -> Result<Tensor<'e>> {
    let (emit, x) = (call.emit, call.input()?);
    let mut first = emit.positions(&x.shape(), 0)?;
    if call.or("wrap", false)? {
        first = first.fmod(x.size(1) + 1);
    }
    let mut is_on_diagonal = emit.tensor(true, Element::Bool);
    for axis in 1..x.rank() {
        is_on_diagonal = is_on_diagonal & first.eq(emit.positions(&x.shape(), axis)?);
    }
    Ok(is_on_diagonal.select(emit.tensor(call.operand("fill_value")?, x.element()), x))
}

fn block_diagonal<'e>(call: &Call<'e>) -> Result<Tensor<'e>> {
    let blocks =
        call.get::<Vec<_>>("tensors")?.into_iter().map(|block| with_rank(block, 2)).collect::<Result<Vec<_>>>()?;
    let widths: Vec<_> = blocks.iter().map(|block| block.size(1)).collect();
    let row = |(number, block): (usize, &Tensor<'e>)| {
        block.pad(1, Expr::sum(&widths[..number]), Expr::sum(&widths[number + 1..]), 0)
    };
    call.emit.concat(&blocks.iter().enumerate().map(row).collect::<Result<Vec<_>>>()?, 0)
}

fn rotate<'e>(call: &Call<'e>) -> Result<Tensor<'e>> {
    let (x, dims) = (call.input()?, call.each("dims", 2, &[0, 1])?);
    let (first, second) = (x.axis(dims[0])?, x.axis(dims[1])?);
    match call.or::<i64>("k", 1)?.rem_euclid(4) {
        0 => Ok(x),
        1 => x.flip(second)?.swap_axes(first, second),
        2 => x.flip(first)?.flip(second),
        _ => x.flip(first)?.swap_axes(first, second),
    }
}

fn patches(call: &Call<'_>) -> Result<Vec<Window>> {
    let pair = |name| call.each::<i64>(name, 2, &[]);
    let (kernel, dilation, padding, stride) =
        (pair("kernel_size")?, pair("dilation")?, pair("padding")?, pair("stride")?);
    let window = |axis: usize| Window {
        size: kernel[axis].into(),
        stride: stride[axis],
        dilation: dilation[axis],
        padding: [padding[axis].into(), padding[axis].into()],
    };
    Ok(vec![window(0), window(1)])
}
