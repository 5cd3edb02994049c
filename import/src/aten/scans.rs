//! Running folds, differences and integrals along an axis.

use super::prelude::*;
use crate::layers::arithmetic::running_log_sum_exp;

pub const OPS: &[Entry] = &[
    op("cumsum", |call| accumulate(call, Combiner::Add)),
    op("cumprod", |call| accumulate(call, Combiner::Mul)),
    many("cummax", |call| running_extreme(call, Combiner::Max)),
    many("cummin", |call| running_extreme(call, Combiner::Min)),
    op("logcumsumexp", |call| {
        let (x, axis) = input_and_axis(call)?;
        running_log_sum_exp(x, axis)?.reshape(&call.input()?.shape())
    }),
    op("diff", differences),
    many(
        "gradient.scalarint gradient.scalararray gradient.array gradient.scalarrayint gradient.scalarrayarray
         gradient.tensorarrayint gradient.tensorarray",
        gradients,
    ),
    op("trapezoid.x trapezoid.dx trapz.x trapz.dx", |call| {
        let (areas, axis) = trapezoids(call)?;
        Ok(areas.sum(&[axis])?.cast(call.result_element(0)?))
    }),
    op("cumulative_trapezoid.x cumulative_trapezoid.dx", |call| {
        let (areas, axis) = trapezoids(call)?;
        Ok(areas.scan(Combiner::Add, axis)?.cast(call.result_element(0)?))
    }),
];

fn input_and_axis<'e>(call: &Call<'e>) -> Result<(Tensor<'e>, usize)> {
    let x = call.input()?.at_least_1d()?;
    Ok((x, x.axis(call.or("dim", -1)?)?))
}

fn accumulate<'e>(call: &Call<'e>, combiner: Combiner) -> Result<Tensor<'e>> {
    let ((x, axis), element) = (input_and_axis(call)?, call.result_element(0)?);
    x.cast(element).scan(combiner, axis)?.reshape(&call.input()?.shape())
}

/// The position is that of the last of equal elements.
fn running_extreme<'e>(call: &Call<'e>, combiner: Combiner) -> Result<Vec<Tensor<'e>>> {
    let ((x, axis), shape) = (input_and_axis(call)?, call.input()?.shape());
    let best = x.scan(combiner, axis)?;
    let records = (x.eq(best) | x.is_nan()).select(call.emit.positions(&x.shape(), axis)?, 0);
    Ok(vec![best.reshape(&shape)?, records.scan(Combiner::Max, axis)?.reshape(&shape)?])
}

/// Combines each element but the first with the one before it.
fn with_previous(x: Tensor<'_>, axis: usize, function: MapFn) -> Result<Tensor<'_>> {
    let count = (x.size(axis) - 1).maximum(0);
    Ok(x.narrow(axis, x.size(axis) - &count, &count)?.zip(function, x.narrow(axis, 0, count)?))
}

fn differences<'e>(call: &Call<'e>) -> Result<Tensor<'e>> {
    const MAX_ORDER: i64 = 64;
    let ((x, axis), order) = (input_and_axis(call)?, call.or("n", 1)?);
    ensure!(order <= MAX_ORDER, "differences of an order above {MAX_ORDER} are not supported");
    if order == 0 {
        return Ok(x);
    }
    let parts: Vec<_> = [call.optional("prepend")?, Some(x), call.optional("append")?].into_iter().flatten().collect();
    let joined = call.emit.concat(&parts, axis)?;
    let function = if joined.element() == Element::Bool { MapFn::Xor } else { MapFn::Sub };
    (0..order).try_fold(joined, |x, _| with_previous(x, axis, function))
}

/// The area between each sample and the next, and the axis along which they lie.
fn trapezoids<'e>(call: &Call<'e>) -> Result<(Tensor<'e>, usize)> {
    let (y, axis) = input_and_axis(call)?;
    let widths = match call.optional::<Tensor>("x")? {
        None => call.or("dx", Operand::from(1))?,
        Some(x) if x.rank() == 1 => with_previous(x.widen(), 0, MapFn::Sub)?.along(axis, y.rank())?.into(),
        Some(x) => {
            let x = x.keep(&(0..y.rank().saturating_sub(x.rank())).collect::<Vec<_>>())?;
            with_previous(x.widen(), axis, MapFn::Sub)?.into()
        }
    };
    Ok((with_previous(y.widen(), axis, MapFn::Add)? * widths / 2.0, axis))
}

fn gradients<'e>(call: &Call<'e>) -> Result<Vec<Tensor<'e>>> {
    let (x, order) = (call.input()?.to_float(), call.or("edge_order", 1)?);
    ensure!(matches!(order, 1 | 2), "edge_order must be 1 or 2");
    let dims: Vec<i64> = call.or("dim", (0..x.rank() as i64).collect())?;
    let along = |(dim, spacing): (i64, Operand<'e>)| {
        let (axis, element) = (x.axis(dim)?, opmath(call.result_element(0)?));
        call.emit.assert(&x.size(axis).above(order), "a gradient needs more elements than its edge order")?;
        let steps = match spacing.as_tensor().filter(|coordinates| coordinates.rank() > 0) {
            Some(coordinates) => with_previous(coordinates.cast(element), 0, MapFn::Sub)?,
            None => call.emit.full(&[x.size(axis) - 1], spacing, element)?,
        };
        Ok(gradient(x.cast(element), axis, steps.along(axis, x.rank())?, order)?.cast(call.result_element(0)?))
    };
    dims.iter().copied().zip(call.each("spacing", dims.len(), &[Operand::from(1)])?).map(along).collect()
}

/// The slope of the parabola through each element and its neighbours. At the ends it is that of the nearest chord
/// (order 1) or parabola (order 2).
fn gradient<'e>(x: Tensor<'e>, axis: usize, steps: Tensor<'e>, order: i64) -> Result<Tensor<'e>> {
    let (chords, inner) = (with_previous(x, axis, MapFn::Sub)? / steps, x.size(axis) - 2);
    let bends = with_previous(chords, axis, MapFn::Sub)? / with_previous(steps, axis, MapFn::Add)?;
    let middle = chords.narrow(axis, 0, &inner)? + bends * steps.narrow(axis, 0, &inner)?;
    let (mut first, mut last) = (chords.narrow(axis, 0, 1)?, chords.narrow(axis, &inner, 1)?);
    if order == 2 {
        first = first - bends.narrow(axis, 0, 1)? * steps.narrow(axis, 0, 1)?;
        last = last + bends.narrow(axis, &inner - 1, 1)? * steps.narrow(axis, &inner, 1)?;
    }
    x.emit.concat(&[first, middle, last], axis)
}
