//! Ops that keep every element, and change at most its place or its type.

use super::Aliasing;
use super::prelude::*;
use crate::layers::einsum::diagonal_of;

pub const OPS: &[Entry] = &[
    op("alias detach lift_fresh resolve_conj resolve_neg conj _conj real positive requires_grad_", |call| call.input())
        .view(),
    op("clone _lazy_clone lift conj_physical _conj_physical", |call| call.input()),
    op("contiguous", |call| call.input()).view_when(|call| call.keeps_layout()),
    op("_to_copy prims.convert_element_type.default", convert),
    op("to.dtype to.dtype_layout to.device to.other type_as", convert)
        .view_when(|call| call.keeps_layout() && call.or("copy", false) == Ok(false)),
    op("copy", copy),
    op("view _unsafe_view", |call| reshape(call.input()?, call.get("size")?)).view(),
    op("view_as", |call| call.input()?.reshape(&call.tensor("other")?.shape())).view(),
    Entry {
        aliasing: Aliasing::Reinterpreted,
        ..op("view.dtype", |call| call.input()?.reinterpret(call.get("dtype")?))
    },
    op("reshape", |call| reshape(call.input()?, call.get("shape")?)).view_when(|call| call.reshapes_in_place()),
    op("reshape_as", |call| call.input()?.reshape(&call.tensor("other")?.shape()))
        .view_when(|call| call.reshapes_in_place()),
    op("flatten.using_ints ravel", flatten).view_when(|call| call.reshapes_in_place()),
    op("unflatten.int", unflatten).view(),
    op("unsqueeze", |call| {
        let x = call.input()?;
        x.unsqueeze(wrap_axis(call.get("dim")?, x.rank() + 1)?)
    })
    .view(),
    op("squeeze squeeze.dim squeeze.dims", squeeze).view(),
    op("atleast_1d", |call| with_rank(call.input()?, 1)).view(),
    op("atleast_2d", |call| with_rank(call.input()?, 2)).view(),
    op("atleast_3d", |call| with_rank(call.input()?, 3)).view(),
    many("atleast_1d.Sequence", |call| each_with_rank(call, 1)).views_of_list(),
    many("atleast_2d.Sequence", |call| each_with_rank(call, 2)).views_of_list(),
    many("atleast_3d.Sequence", |call| each_with_rank(call, 3)).views_of_list(),
    op("expand broadcast_to", expand).view(),
    op("expand_as", |call| call.input()?.expand(&call.tensor("other")?.shape())).view(),
    many("broadcast_tensors", |call| call.emit.broadcast(&call.get::<Vec<_>>("tensors")?)).views_of_list(),
    op("permute", |call| {
        let x = call.input()?;
        x.permute(&call.get::<Vec<i64>>("dims")?.iter().map(|&dim| x.axis(dim)).collect::<Result<Vec<_>>>()?)
    })
    .view(),
    op("transpose.int swapdims", |call| swap(call.input()?, call.get("dim0")?, call.get("dim1")?)).view(),
    op("swapaxes", |call| swap(call.input()?, call.get("axis0")?, call.get("axis1")?)).view(),
    op("t numpy_T matrix_H", |call| {
        let x = call.input()?;
        x.permute(&(0..x.rank()).rev().collect::<Vec<_>>())
    })
    .view(),
    op("mT mH adjoint", |call| swap(call.input()?, -2, -1)).view(),
    op("movedim.int movedim.intlist moveaxis.int moveaxis.intlist", move_axes).view(),
    op("unfold", unfold).view(),
    op("diagonal linalg_diagonal", |call| diagonal(call.input()?, call)).view(),
    Entry { aliasing: Aliasing::Storage, ..op("as_strided", as_strided) },
];

fn convert<'e>(call: &Call<'e>) -> Result<Tensor<'e>> {
    let x = call.input()?;
    let like = call.optional::<Tensor>("other")?.unwrap_or(x);
    Ok(x.cast(call.or("dtype", like.element())?))
}

fn copy<'e>(call: &Call<'e>) -> Result<Tensor<'e>> {
    let target = call.input()?;
    call.emit.full(&target.shape(), call.operand("src")?, target.element())
}

/// Fills in the -1 among sizes that must have `count` elements.
fn complete(x: Tensor<'_>, mut sizes: Vec<Expr>, count: &Expr) -> Result<Vec<Expr>> {
    let Some(open) = sizes.iter().position(|size| size.as_int() == Some(-1)) else { return Ok(sizes) };
    sizes[open] = Expr::int(1);
    let others = x.emit.simplify(&Expr::product(&sizes));
    sizes[open] = match x.emit.facts().exact_div(count, &others) {
        Some(quotient) => quotient,
        None => {
            x.emit.assert(&others.above(0), "a size of -1 needs the other sizes to be positive")?;
            count.floor_div(others)
        }
    };
    Ok(sizes)
}

fn reshape<'e>(x: Tensor<'e>, sizes: Vec<Expr>) -> Result<Tensor<'e>> {
    x.reshape(&complete(x, sizes, &x.count())?)
}

fn flatten<'e>(call: &Call<'e>) -> Result<Tensor<'e>> {
    let x = call.input()?.at_least_1d()?;
    let (first, last) = (x.axis(call.or("start_dim", 0)?)?, x.axis(call.or("end_dim", -1)?)?);
    ensure!(first <= last, "start_dim must not come after end_dim");
    x.merge_axes(first..last + 1)
}

fn unflatten<'e>(call: &Call<'e>) -> Result<Tensor<'e>> {
    let x = call.input()?;
    let axis = x.axis(call.get("dim")?)?;
    x.reshape_axes(axis..axis + 1, &complete(x, call.get("sizes")?, &x.size(axis))?)
}

fn squeeze<'e>(call: &Call<'e>) -> Result<Tensor<'e>> {
    let mut x = call.input()?;
    let axes = call.optional::<Vec<i64>>("dim")?.map_or(Ok(x.all_axes()), |dims| x.axes(&dims))?;
    for axis in axes.into_iter().rev() {
        let why = "squeeze must drop the same axes as it did for the example inputs";
        if call.emit.decide(&x.size(axis).equals(1), false, why)? {
            x = x.squeeze(axis)?;
        }
    }
    Ok(x)
}

fn each_with_rank<'e>(call: &Call<'e>, rank: usize) -> Result<Vec<Tensor<'e>>> {
    call.get::<Vec<Tensor>>("tensors")?.into_iter().map(|x| with_rank(x, rank)).collect()
}

/// `torch.atleast_1d` and its kin.
pub fn with_rank(mut x: Tensor<'_>, rank: usize) -> Result<Tensor<'_>> {
    while x.rank() < rank {
        x = x.unsqueeze(if x.rank() == 2 { 2 } else { 0 })?;
    }
    Ok(x)
}

fn expand<'e>(call: &Call<'e>) -> Result<Tensor<'e>> {
    let (x, mut sizes) = (call.input()?, call.get::<Vec<Expr>>("size")?);
    for (size, own) in sizes.iter_mut().rev().zip(x.shape().into_iter().rev()) {
        if size.as_int() == Some(-1) {
            *size = own;
        }
    }
    x.expand(&sizes)
}

fn swap(x: Tensor<'_>, one: i64, other: i64) -> Result<Tensor<'_>> {
    if x.rank() == 0 { Ok(x) } else { x.swap_axes(x.axis(one)?, x.axis(other)?) }
}

fn move_axes<'e>(call: &Call<'e>) -> Result<Tensor<'e>> {
    let (x, from, to) = (call.input()?, call.get::<Vec<i64>>("source")?, call.get::<Vec<i64>>("destination")?);
    let moved = x.axes(&from)?;
    ensure!(moved.len() == x.axes(&to)?.len(), "source and destination must list as many axes");
    let mut order: Vec<_> = x.all_axes().into_iter().filter(|axis| !moved.contains(axis)).collect();
    let moves = to.iter().zip(&from).take(moved.len()).map(|(&to, &from)| Ok((x.axis(to)?, x.axis(from)?)));
    let mut moves = moves.collect::<Result<Vec<_>>>()?;
    moves.sort_unstable();
    moves.into_iter().for_each(|(to, from)| order.insert(to, from));
    x.permute(&order)
}

fn unfold<'e>(call: &Call<'e>) -> Result<Tensor<'e>> {
    let (x, size) = (call.input()?, call.get::<Expr>("size")?);
    if x.rank() == 0 {
        return x.flatten()?.narrow(0, 0, size);
    }
    x.windows(x.axis(call.get("dimension")?)?, size, call.get("step")?, 1)
}

/// The diagonal of `x` that the call's `offset`, `dim1` and `dim2` name, as a new last axis.
pub fn diagonal<'e>(x: Tensor<'e>, call: &Call<'e>) -> Result<Tensor<'e>> {
    let first = if call.name() == "linalg_diagonal" { -2 } else { 0 };
    let (row, column) = (x.axis(call.or("dim1", first)?)?, x.axis(call.or("dim2", first + 1)?)?);
    diagonal_of(x, row, column, call.signed("offset", 0)?)
}

/// The place in memory of each element of the view that the call's `size` and `stride` describe.
pub fn strided_positions<'e>(call: &Call<'e>, offset: Expr) -> Result<Tensor<'e>> {
    let (sizes, strides) = (call.get::<Vec<Expr>>("size")?, call.get::<Vec<Expr>>("stride")?);
    ensure!(sizes.len() == strides.len(), "there must be one stride for each size");
    let mut positions = call.emit.tensor(offset, Element::I64);
    for (axis, stride) in strides.iter().enumerate() {
        positions = positions + call.emit.positions(&sizes, axis)? * stride;
    }
    Ok(positions)
}

fn as_strided<'e>(call: &Call<'e>) -> Result<Tensor<'e>> {
    let offset = call.optional("storage_offset")?.map_or_else(|| call.storage_offset(), Ok)?;
    call.storage()?.gather(&[strided_positions(call, offset)?], false)
}
