//! Ops that copy elements into a new arrangement.

use super::prelude::*;
use super::views::with_rank;

pub const OPS: &[Entry] = &[
    op("_chunk_cat", chunks_side_by_side),
    op("cat concat concatenate", |call| cat(call, call.get("tensors")?, call.or("dim", 0)?)),
    op("stack", |call| {
        let parts: Vec<Tensor> = call.get("tensors")?;
        call.emit.stack(&parts, wrap_axis(call.or("dim", 0)?, parts.first().map_or(0, |part| part.rank()) + 1)?)
    }),
    op("hstack", |call| {
        let parts = parts_with_rank(call, 1)?;
        let dim = parts.first().is_some_and(|first| first.rank() > 1).into();
        cat(call, parts, dim)
    }),
    op("vstack row_stack", |call| cat(call, parts_with_rank(call, 2)?, 0)),
    op("dstack", |call| cat(call, parts_with_rank(call, 3)?, 2)),
    op("column_stack", |call| {
        let parts = call.get::<Vec<Tensor>>("tensors")?.into_iter();
        cat(
            call,
            parts.map(|part| if part.rank() < 2 { part.along(0, 2) } else { Ok(part) }).collect::<Result<_>>()?,
            1,
        )
    }),
    op("repeat", |call| repeat(call.input()?, call.get("repeats")?)),
    op("tile", |call| repeat(call.input()?, call.get("dims")?)),
    op("flip", |call| {
        let x = call.input()?;
        x.axes(&call.get::<Vec<_>>("dims")?)?.into_iter().try_fold(x, Tensor::flip)
    }),
    op("fliplr", |call| call.input()?.flip(1)),
    op("flipud", |call| call.input()?.flip(0)),
    op("roll", roll),
    op("fft_fftshift fft_ifftshift", roll_by_half),
    many("meshgrid meshgrid.indexing", meshgrid).views_of_list(),
];

fn parts_with_rank<'e>(call: &Call<'e>, rank: usize) -> Result<Vec<Tensor<'e>>> {
    call.get::<Vec<_>>("tensors")?.into_iter().map(|part| with_rank(part, rank)).collect()
}

fn cat<'e>(call: &Call<'e>, parts: Vec<Tensor<'e>>, dim: i64) -> Result<Tensor<'e>> {
    let element = result_type(&parts.iter().map(|&part| part.into()).collect::<Vec<_>>());
    // An empty vector may be joined to a tensor of any rank.
    let kept: Vec<_> = parts.iter().copied().filter(|part| part.shape() != [Expr::int(0)]).collect();
    let joined = match kept.first() {
        Some(first) => call.emit.concat(&kept, first.axis(dim)?)?,
        None => call.emit.concat(&parts, 0)?,
    };
    Ok(joined.cast(element))
}

/// Repeats each axis as a whole. The shorter of the shape and the counts gets leading ones.
fn repeat(x: Tensor<'_>, counts: Vec<Expr>) -> Result<Tensor<'_>> {
    let rank = x.rank().max(counts.len());
    let padded = |sizes: Vec<Expr>| [vec![Expr::int(1); rank - sizes.len()], sizes].concat();
    let (mut spaced, mut repeated, mut merged) = (Vec::new(), Vec::new(), Vec::new());
    for (count, size) in padded(counts).into_iter().zip(padded(x.shape())) {
        merged.push(&count * &size);
        if count.as_int() != Some(1) {
            spaced.push(Expr::int(1));
            repeated.push(count);
        }
        spaced.push(size.clone());
        repeated.push(size);
    }
    x.reshape(&spaced)?.expand(&repeated)?.reshape(&merged)
}

fn roll<'e>(call: &Call<'e>) -> Result<Tensor<'e>> {
    let (input, shifts) = (call.input()?, call.get::<Vec<Operand>>("shifts")?);
    let given: Vec<i64> = call.or("dims", Vec::new())?;
    let (mut x, dims) = if given.is_empty() { (input.flatten()?, vec![0]) } else { (input.at_least_1d()?, given) };
    ensure!(shifts.len() == dims.len(), "there must be one shift for each dim");
    for (shift, dim) in shifts.iter().zip(dims) {
        let axis = x.axis(dim)?;
        x = rotated(x, axis, call.emit.signed_size_of(shift)?.modulo(x.size(axis).maximum(1)))?;
    }
    x.reshape(&input.shape())
}

/// Moves the last `wrapped` elements of an axis to its front.
fn rotated(x: Tensor<'_>, axis: usize, wrapped: Expr) -> Result<Tensor<'_>> {
    let kept = x.size(axis) - &wrapped;
    x.emit.concat(&[x.narrow(axis, &kept, wrapped)?, x.narrow(axis, 0, kept)?], axis)
}

fn roll_by_half<'e>(call: &Call<'e>) -> Result<Tensor<'e>> {
    let (x, rounds_up) = (call.input()?, i64::from(call.name() == "fft_ifftshift"));
    let axes = call.optional::<Vec<i64>>("dim")?.map_or(Ok(x.all_axes()), |dims| x.axes(&dims))?;
    axes.into_iter().try_fold(x, |x, axis| rotated(x, axis, (x.size(axis) + rounds_up).floor_div(2)))
}

fn meshgrid<'e>(call: &Call<'e>) -> Result<Vec<Tensor<'e>>> {
    let vectors: Vec<Tensor> = call.get("tensors")?;
    let mut axes: Vec<_> = (0..vectors.len()).collect();
    if call.or("indexing", "ij")? == "xy" && axes.len() > 1 {
        axes.swap(0, 1);
    }
    let shape: Vec<_> = axes.iter().map(|&axis| vectors[axis].count()).collect();
    vectors.iter().zip(axes).map(|(vector, axis)| vector.along(axis, shape.len())?.expand(&shape)).collect()
}

/// Cuts an axis of each tensor into equal chunks, with zeros to fill them, and joins the chunks of each number.
fn chunks_side_by_side<'e>(call: &Call<'e>) -> Result<Tensor<'e>> {
    let (tensors, chunks) = (call.get::<Vec<Tensor>>("tensors")?, call.get::<i64>("num_chunks")?);
    ensure!(!tensors.is_empty() && chunks > 0, "there must be tensors, and a positive number of chunks");
    let axis = tensors[0].axis(call.get("dim")?)?;
    let cut = |x: Tensor<'e>| {
        let length = x.size(axis).ceil_div(chunks);
        let filled = x.pad(axis, 0, &length * chunks - x.size(axis), 0)?;
        filled.reshape_axes(axis..axis + 1, &[chunks.into(), length])?.merge_axes(axis + 1..x.rank() + 1)
    };
    call.emit.concat(&tensors.into_iter().map(cut).collect::<Result<Vec<_>>>()?, axis + 1)
}
