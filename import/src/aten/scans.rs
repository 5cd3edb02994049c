//! Running folds, differences and integrals along an axis.

use super::prelude::*;
use super::special::log_add_exp;

pub const OPS: &[Entry] = &[
    op("cumsum", |call| accumulate(call, Combiner::Add)),
    op("cumprod", |call| accumulate(call, Combiner::Mul)),
    many("cummax", |call| running_extreme(call, Combiner::Max)),
    many("cummin", |call| running_extreme(call, Combiner::Min)),
    op("logcumsumexp", running_log_sum_exp),
    op("diff", differences),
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

/// PyTorch accumulates f32 in f64, and over a long axis the difference shows.
fn accumulate<'e>(call: &Call<'e>, combiner: Combiner) -> Result<Tensor<'e>> {
    let ((x, axis), element) = (input_and_axis(call)?, call.result_element(0)?);
    let wide = if element == Element::F32 { Element::F64 } else { element };
    x.cast(element).cast(wide).scan(combiner, axis)?.cast(element).reshape(&call.input()?.shape())
}

/// The position is that of the last of equal elements.
fn running_extreme<'e>(call: &Call<'e>, combiner: Combiner) -> Result<Vec<Tensor<'e>>> {
    let ((x, axis), shape) = (input_and_axis(call)?, call.input()?.shape());
    let best = x.scan(combiner, axis)?;
    let records = (x.eq(best) | x.is_nan()).select(call.emit.positions(&x.shape(), axis)?, 0);
    Ok(vec![best.reshape(&shape)?, records.scan(Combiner::Max, axis)?.reshape(&shape)?])
}

/// Each turn doubles the number of elements that every partial result covers.
fn running_log_sum_exp<'e>(call: &Call<'e>) -> Result<Tensor<'e>> {
    let (emit, (x, axis)) = (call.emit, input_and_axis(call)?);
    let positions = emit.iota(x.size(axis))?;
    let double = |carried: Vec<Tensor<'e>>| {
        let (reach, partial) = (carried[0], carried[1]);
        let earlier = partial.index_select(axis, (positions - reach).maximum(0))?;
        let has_earlier = positions.ge(reach).along(axis, x.rank())?;
        Ok(vec![reach * 2, has_earlier.select(log_add_exp(earlier, partial), partial)])
    };
    let initial = [emit.tensor(1, Element::I64), x.widen()];
    let last = emit.repeat_while(&initial, |carried| Ok(carried[0].lt(x.size(axis))), double)?;
    last[1].cast(x.element()).reshape(&call.input()?.shape())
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
    let parts: Vec<_> =
        [call.optional("prepend")?, Some(x), call.optional("append")?].into_iter().flatten().collect();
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
