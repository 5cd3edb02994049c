//! Ops whose result sizes depend on the data. Each counts what it will give, reads the count as a dim, and scatters.

use super::prelude::*;
use crate::layers::selection::{Distinct, coordinate_rows, first_true_positions, nonzero_coordinates, true_positions};

pub const OPS: &[Entry] = &[
    op("nonzero argwhere", |call| {
        let x = call.input()?;
        coordinate_rows(true_positions(x.flatten()?)?, &x.shape())
    }),
    many("nonzero_numpy where", |call| nonzero_coordinates(call.input()?.at_least_1d()?)),
    op("nonzero_static", nonzero_static),
    op("masked_select", |call| {
        let both = call.emit.broadcast(&[call.input()?, call.tensor("mask")?])?;
        both[0].flatten()?.gather(&[true_positions(both[1].flatten()?)?], false)
    }),
    op("repeat_interleave.Tensor", |call| repeated_positions(call, call.tensor("repeats")?)),
    op("repeat_interleave.self_Tensor repeat_interleave.self_int", repeat_interleave),
    many("_unique _unique2 unique_dim", |call| unique(call, true)),
    many("unique_consecutive unique_dim_consecutive", |call| unique(call, false)),
    op("bincount", bincount),
    op("one_hot", one_hot),
    op("combinations", combinations),
];

/// The elements at each tuple of positions that ascends, in order.
fn combinations<'e>(call: &Call<'e>) -> Result<Tensor<'e>> {
    let (emit, x, length) = (call.emit, call.input()?, call.or("r", 2_i64)?);
    let ([count], Ok(rank)) = (x.sizes()?, usize::try_from(length)) else { bail!("r must not be negative") };
    if rank == 0 {
        return x.narrow(0, 0, 0);
    }
    dynopt_dialects::TensorType::check_rank(rank)?;
    let (grid, may_repeat) = (vec![count; rank], call.or("with_replacement", false)?);
    let mut ascends = emit.full(&grid, true, Element::Bool)?;
    for axis in 1..rank {
        let (earlier, later) = (emit.positions(&grid, axis - 1)?, emit.positions(&grid, axis)?);
        ascends = ascends & if may_repeat { earlier.le(later) } else { earlier.lt(later) };
    }
    x.gather(&[coordinate_rows(true_positions(ascends.flatten()?)?, &grid)?], false)
}

fn nonzero_static<'e>(call: &Call<'e>) -> Result<Tensor<'e>> {
    let (x, size) = (call.input()?, call.get::<Expr>("size")?);
    let flags = x.flatten()?.cast(Element::Bool);
    let is_found = call.emit.iota(&size)?.lt(flags.cast(Element::I64).sum(&[0])?).unsqueeze(1)?;
    let rows = coordinate_rows(first_true_positions(flags, &size)?, &x.shape())?;
    Ok(is_found.select(rows, call.or("fill_value", Operand::from(-1))?))
}

/// Each position of a vector of counts, as often as its count says.
fn repeated_positions<'e>(call: &Call<'e>, repeats: Tensor<'e>) -> Result<Tensor<'e>> {
    let (emit, counts) = (call.emit, repeats.flatten()?.cast(Element::I64));
    emit.require(counts.ge(0), "repeat_interleave needs repeats that are not negative")?;
    let sum = counts.sum(&[0])?;
    let total = match call.optional::<Expr>("output_size")? {
        Some(total) => emit.require(sum.eq(&total), "output_size must be the sum of the repeats").map(|()| total)?,
        None => emit.new_dim(sum, None)?,
    };
    // The position goes up by one wherever a run ends.
    let (ends, one) = (counts.scan(Combiner::Add, 0)?, emit.tensor(1, Element::I64));
    let steps = emit.full(&[&total + 1], 0, Element::I64)?.scatter(&[ends], one, Some(Combiner::Add), false)?;
    Ok(steps.narrow(0, 0, total)?.scan(Combiner::Add, 0)?.cast(repeats.element()))
}

/// The input and the axis `dim`; with no `dim`, all of the input as one axis.
fn along_dim<'e>(call: &Call<'e>) -> Result<(Tensor<'e>, usize)> {
    let x = call.input()?.at_least_1d()?;
    call.optional("dim")?.map_or_else(|| Ok((x.flatten()?, 0)), |dim| Ok((x, x.axis(dim)?)))
}

fn repeat_interleave<'e>(call: &Call<'e>) -> Result<Tensor<'e>> {
    let (x, axis) = along_dim(call)?;
    if let Some(repeats) = call.operand("repeats")?.as_tensor() {
        return x.index_select(axis, repeated_positions(call, repeats.expand(&[x.size(axis)])?)?);
    }
    let mut shape = x.shape();
    shape.insert(axis + 1, call.get("repeats")?);
    x.unsqueeze(axis + 1)?.expand(&shape)?.merge_axes(axis..axis + 2)
}

/// The distinct slices, which of them each slice is, and how often each occurs.
fn unique<'e>(call: &Call<'e>, sorts: bool) -> Result<Vec<Tensor<'e>>> {
    let (emit, (x, axis)) = (call.emit, along_dim(call)?);
    let Distinct { firsts, mut inverse, counts } = Distinct::of(x, axis, sorts)?;
    if !call.has("dim") {
        inverse = inverse.reshape(&call.input()?.shape())?;
    }
    // What was not asked for is empty, but PyTorch's CPU kernels give more than that in some cases.
    let or_empty = |result: usize, full| if call.result_is_empty(result) { emit.iota(0) } else { Ok(full) };
    Ok(vec![x.index_select(axis, firsts)?, or_empty(1, inverse)?, or_empty(2, counts)?])
}

/// One more than the largest of some integers, none of which may be negative.
fn class_count<'e>(classes: Tensor<'e>, least: &Expr) -> Result<Expr> {
    let classes = classes.cast(Element::I64);
    classes.emit.require(classes.ge(0), "the values that are counted or encoded must not be negative")?;
    let largest = classes.reduce(Combiner::Max, &classes.all_axes())?;
    classes.emit.new_dim((largest + 1).maximum(least), None)
}

fn bincount<'e>(call: &Call<'e>) -> Result<Tensor<'e>> {
    let (x, element) = (call.input()?, call.result_element(0)?);
    let bins = call.emit.full(&[class_count(x, &call.or("minlength", Expr::int(0))?)?], 0, element)?;
    bins.scatter(&[x], call.emit.tensor(call.or("weights", Operand::from(1))?, element), Some(Combiner::Add), false)
}

fn one_hot<'e>(call: &Call<'e>) -> Result<Tensor<'e>> {
    let x = call.input()?;
    let classes = match call.or("num_classes", Expr::int(-1))? {
        unknown if unknown.as_int() == Some(-1) => class_count(x, &Expr::int(0))?,
        classes => call.emit.require(x.ge(0) & x.lt(&classes), "a class is out of range").map(|()| classes)?,
    };
    Ok(x.unsqueeze(x.rank())?.eq(call.emit.iota(classes)?).cast(Element::I64))
}
