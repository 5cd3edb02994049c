//! Ranges of one axis: reading them, replacing them, and cutting an axis into them.

use super::prelude::*;

pub const OPS: &[Entry] = &[
    op("slice.Tensor", |call| {
        let (x, axis) = input_and_axis(call)?;
        let (start, size, step) = sliced(call, x, axis)?;
        x.strided(axis, start, size, step)
    })
    .view(),
    op("slice_scatter", |call| {
        let (x, axis) = input_and_axis(call)?;
        let (start, size, step) = sliced(call, x, axis)?;
        let mut shape = x.shape();
        shape[axis] = size;
        x.with_slice(axis, &start, step, call.tensor("src")?.expand(&shape)?)
    }),
    op("select.int", |call| {
        let (x, axis) = input_and_axis(call)?;
        x.at(axis, position(call, x, axis, call.operand("index")?)?)
    })
    .view(),
    op("select_scatter", |call| {
        let (x, axis) = input_and_axis(call)?;
        x.with_slice(axis, &position(call, x, axis, call.operand("index")?)?, 1, call.tensor("src")?.unsqueeze(axis)?)
    }),
    op("narrow narrow.Tensor", |call| {
        let (x, axis) = input_and_axis(call)?;
        x.narrow(axis, position(call, x, axis, call.operand("start")?)?, call.get::<Expr>("length")?)
    })
    .view(),
    many("split.Tensor unsafe_split.Tensor", |call| split_evenly(call, call.get("split_size")?)).view(),
    many("chunk unsafe_chunk", |call| {
        let (x, axis) = input_and_axis(call)?;
        let chunks = call.get::<i64>("chunks")?;
        ensure!(chunks > 0, "the number of chunks must be positive");
        split_evenly(call, x.size(axis).ceil_div(chunks))
    })
    .view(),
    many("split_with_sizes unsafe_split_with_sizes", |call| split(call, &call.get::<Vec<_>>("split_sizes")?)).view(),
    many("split.sizes", |call| split(call, &call.get::<Vec<_>>("split_size")?)).view(),
    many("tensor_split.sections tensor_split.indices tensor_split.tensor_indices_or_sections", |call| {
        tensor_split(call, input_and_axis(call)?.1)
    })
    .view(),
    many("vsplit.int vsplit.array", |call| tensor_split(call, 0)).view(),
    many("hsplit.int hsplit.array", |call| tensor_split(call, usize::from(call.input()?.rank() > 1))).view(),
    many("dsplit.int dsplit.array", |call| tensor_split(call, 2)).view(),
    many("unbind.int", |call| {
        let (x, axis) = input_and_axis(call)?;
        let count = call.result_count() as i64;
        call.emit.assert(&x.size(axis).equals(count), SAME_COUNT)?;
        (0..count).map(|position| x.at(axis, position)).collect()
    })
    .view(),
];

const SAME_COUNT: &str = "the number of pieces must be the same as for the example inputs";

pub fn input_and_axis<'e>(call: &Call<'e>) -> Result<(Tensor<'e>, usize)> {
    let x = call.input()?;
    Ok((x, x.axis(call.or("dim", 0)?)?))
}

/// An index as a distance from the start of the axis, unless that depends on the data.
fn unwrapped<'e>(call: &Call<'e>, x: Tensor<'e>, axis: usize, index: &Operand<'e>) -> Result<Option<Expr>> {
    let Operand::Int(index) = index else { return Ok(None) };
    let is_negative = index.below(0);
    let is_open = !x.emit.holds(&is_negative) && !x.emit.holds(&is_negative.negated());
    if is_open && x.emit.example(index).is_none() {
        return Ok(None);
    }
    if is_open && call.size_may_differ_from_traced(axis) {
        return Ok(Some(index + x.size(axis) * (-index).maximum(0).minimum(1)));
    }
    let why = "an index must have the sign that it had in the example. If the model does not read the size of the \
        result, compile with Options::ignore_size_one_guards(true)";
    Ok(Some(if x.emit.decide(&is_negative, false, why)? { x.size(axis) + index } else { index.clone() }))
}

fn unwrapped_at_run_time<'e>(x: Tensor<'e>, axis: usize, index: Operand<'e>) -> Tensor<'e> {
    let index = x.emit.tensor(index, Element::I64);
    index.lt(0).select(index + x.size(axis), index)
}

/// Where an index points; out of range is an error.
fn position<'e>(call: &Call<'e>, x: Tensor<'e>, axis: usize, index: Operand<'e>) -> Result<Expr> {
    if let Some(position) = unwrapped(call, x, axis, &index)? {
        return Ok(position);
    }
    let position = unwrapped_at_run_time(x, axis, index);
    x.emit.require(position.ge(0) & position.le(x.size(axis)), "an index is out of range")?;
    x.emit.new_dim(position, Some(x.size(axis)))
}

/// Where a bound of a Python slice points; out of range is the nearest end.
fn bound<'e>(call: &Call<'e>, x: Tensor<'e>, axis: usize, index: Operand<'e>) -> Result<Expr> {
    let length = x.size(axis);
    // No tensor is this long, and "to the end" is written as the largest integer.
    const BEYOND_ANY_SIZE: f64 = (1_u64 << 62) as f64;
    if let Some(far) = index.constant().filter(|index| index.abs() >= BEYOND_ANY_SIZE) {
        return Ok(if far > 0.0 { length } else { Expr::int(0) });
    }
    match unwrapped(call, x, axis, &index)? {
        Some(position) => Ok(x.emit.simplify(&position.maximum(0).minimum(length))),
        None => x.emit.new_dim(unwrapped_at_run_time(x, axis, index).maximum(0).minimum(&length), Some(length)),
    }
}

/// The start, size and step of the slice that the call's arguments name.
fn sliced<'e>(call: &Call<'e>, x: Tensor<'e>, axis: usize) -> Result<(Expr, Expr, i64)> {
    let step = call.or("step", 1)?;
    ensure!(step > 0, "the step must be positive");
    let start = bound(call, x, axis, call.or("start", 0.into())?)?;
    let end = bound(call, x, axis, call.or("end", i64::MAX.into())?)?;
    Ok((start.clone(), (end - start).maximum(0).ceil_div(step), step))
}

fn split<'e>(call: &Call<'e>, sizes: &[Expr]) -> Result<Vec<Tensor<'e>>> {
    let (x, axis) = input_and_axis(call)?;
    x.split(axis, sizes)
}

/// Pieces of one size, but for a shorter last one.
fn split_evenly<'e>(call: &Call<'e>, size: Expr) -> Result<Vec<Tensor<'e>>> {
    let (x, axis) = input_and_axis(call)?;
    let full_pieces = call.result_count().saturating_sub(1);
    let last = x.size(axis) - &size * full_pieces as i64;
    call.emit.assert(&last.at_most(&size), SAME_COUNT)?;
    if full_pieces > 0 {
        call.emit.assert(&Claim::Or(vec![last.above(0), size.equals(0)]), SAME_COUNT)?;
    }
    split(call, &[vec![size; full_pieces], vec![last]].concat())
}

fn tensor_split<'e>(call: &Call<'e>, axis: usize) -> Result<Vec<Tensor<'e>>> {
    let x = call.input()?;
    let length = x.size(axis);
    let (count, given) = (call.result_count().max(1) as i64, call.optional::<Tensor>("tensor_indices_or_sections")?);
    let indices = match given {
        Some(indices) if indices.rank() > 0 => {
            call.emit.assert(&indices.count().equals(count - 1), SAME_COUNT)?;
            Some((0..count - 1).map(|cut| indices.at(0, cut).map(Operand::Runtime)).collect::<Result<_>>()?)
        }
        _ => call.optional::<Vec<Operand>>("indices")?,
    };
    let cuts: Vec<Expr> = match indices {
        Some(indices) => indices.into_iter().map(|index| bound(call, x, axis, index)).collect::<Result<_>>()?,
        None => {
            match given {
                Some(sections) => call.emit.require(sections.eq(count), SAME_COUNT)?,
                None => call.emit.assert(&call.get::<Expr>("sections")?.equals(count), SAME_COUNT)?,
            }
            (1..count).map(|piece| length.floor_div(count) * piece + length.modulo(count).minimum(piece)).collect()
        }
    };
    let bounds = [vec![Expr::int(0)], cuts, vec![length]].concat();
    bounds.windows(2).map(|ends| x.narrow(axis, &ends[0], (&ends[1] - &ends[0]).maximum(0))).collect()
}
