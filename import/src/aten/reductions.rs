//! Sums, means, extremes and their kin.

use super::prelude::*;
use crate::layers::arithmetic::log_sum_exp;
use crate::layers::einsum::diagonal_of;
use crate::layers::normalization::accurate_mean;

pub const OPS: &[Entry] = &[
    op("sum sum.dim_IntList", |call| fold_in_result_type(call, Tensor::sum)),
    op("nansum", |call| {
        let element = call.result_element(0)?;
        fold(call, |x, axes| without_nan(x).cast(element).sum(axes))
    }),
    op("mean mean.dim", |call| fold_in_result_type(call, mean)),
    op("nanmean", |call| {
        fold_in_result_type(call, |x, axes| {
            let count = x.eq(x).cast(Element::I64).sum(axes)?;
            Ok((without_nan(x).cast(Element::F64).sum(axes)? / count).cast(x.element()))
        })
    }),
    op("prod prod.dim_int", |call| fold_in_result_type(call, |x, axes| x.reduce(Combiner::Mul, axes))),
    op("count_nonzero count_nonzero.dim_IntList", |call| {
        fold(call, |x, axes| x.cast(Element::Bool).cast(Element::I64).sum(axes))
    }),
    op("any any.dim any.dims", |call| logical(call, Tensor::any)),
    op("all all.dim all.dims", |call| logical(call, Tensor::all)),
    op("_is_any_true", |call| fold(call, Tensor::any)),
    op("_is_all_true", |call| fold(call, Tensor::all)),
    op("amax max", |call| extreme_value(call, Combiner::Max)),
    op("amin min", |call| extreme_value(call, Combiner::Min)),
    many("aminmax", |call| Ok(vec![extreme_value(call, Combiner::Min)?, extreme_value(call, Combiner::Max)?])),
    many("max.dim", |call| extreme(call, Combiner::Max)),
    many("min.dim", |call| extreme(call, Combiner::Min)),
    op("argmax", |call| Ok(extreme(call, Combiner::Max)?[1])),
    op("argmin", |call| Ok(extreme(call, Combiner::Min)?[1])),
    op("logsumexp special_logsumexp", |call| {
        fold_in_result_type(call, |x, axes| Ok(log_sum_exp(x.widen(), axes)?.cast(x.element())))
    }),
    op("trace", |call| {
        let x = call.input()?.cast(call.result_element(0)?);
        diagonal_of(x, 0, 1, 0.into())?.sum(&[0])
    }),
    op("sum_to_size", sum_to_size),
    op("hash_tensor", |call| {
        ensure!(call.or("mode", 0_i64)? == 0, "only mode 0 is supported");
        fold(call, exclusive_or)
    }),
];

/// Of the bits that the elements have as f64 or i64. Each bit of it is the parity of a count.
fn exclusive_or<'e>(x: Tensor<'e>, axes: &[usize]) -> Result<Tensor<'e>> {
    let wide = x.cast(if x.element().is_float() { Element::F64 } else { Element::I64 });
    let (words, places) = (wide.reinterpret(Element::I64)?.unsqueeze(x.rank())?, x.emit.iota(64)?);
    let parities = words.zip(MapFn::Shr, places).sum(axes)? & 1;
    parities.zip(MapFn::Shl, places).sum(&[parities.axis(-1)?])?.reinterpret(Element::U64)
}

/// The axes `dim`, or all of them if it lists none.
pub fn folded_axes(call: &Call<'_>) -> Result<Vec<usize>> {
    let (x, dims) = (call.input()?, call.or("dim", Vec::new())?);
    if dims.is_empty() { Ok(x.all_axes()) } else { x.axes(&dims) }
}

/// Heeds `keepdim` in the result of a fold over [`folded_axes`].
pub fn keep_if_asked<'e>(call: &Call<'e>, folded: Tensor<'e>) -> Result<Tensor<'e>> {
    if call.or("keepdim", false)? { folded.keep(&folded_axes(call)?) } else { Ok(folded) }
}

pub fn fold<'e>(
    call: &Call<'e>,
    combine: impl FnOnce(Tensor<'e>, &[usize]) -> Result<Tensor<'e>>,
) -> Result<Tensor<'e>> {
    keep_if_asked(call, combine(call.input()?, &folded_axes(call)?)?)
}

/// The input with the axis `dim` last; with no `dim`, all of it as one axis.
pub fn rows<'e>(call: &Call<'e>) -> Result<Tensor<'e>> {
    let x = call.input()?.at_least_1d()?;
    call.optional("dim")?.map_or_else(|| x.flatten(), |dim| x.move_axis(x.axis(dim)?, x.rank() - 1))
}

fn fold_in_result_type<'e>(
    call: &Call<'e>,
    combine: impl FnOnce(Tensor<'e>, &[usize]) -> Result<Tensor<'e>>,
) -> Result<Tensor<'e>> {
    let element = call.result_element(0)?;
    fold(call, |x, axes| combine(x.cast(element), axes))
}

/// A model may subtract a mean to make a variance of its own. It does not do so with a mean of squares, as in an RMS
/// norm, so that is spared the wider sum.
fn mean<'e>(x: Tensor<'e>, axes: &[usize]) -> Result<Tensor<'e>> {
    let is_square = matches!(x.value.definition(), Some((Kind::Map(MapFn::Mul), factors)) if factors[0] == factors[1]);
    if is_square { x.mean(axes) } else { Ok(accurate_mean(x, axes)?.cast(x.element())) }
}

fn without_nan(x: Tensor<'_>) -> Tensor<'_> {
    x.is_nan().select(false, x)
}

/// Unlike other reductions, `any` and `all` take an empty list of dims to mean no axis.
fn logical<'e>(call: &Call<'e>, combine: fn(Tensor<'e>, &[usize]) -> Result<Tensor<'e>>) -> Result<Tensor<'e>> {
    let folds_nothing = call.optional::<Vec<i64>>("dim")?.is_some_and(|dims| dims.is_empty());
    let result = if folds_nothing { combine(call.input()?, &[])? } else { fold(call, combine)? };
    Ok(result.cast(call.result_element(0)?))
}

const NO_EXTREME: &str = "an empty axis has no greatest or least element";

fn extreme_value<'e>(call: &Call<'e>, combiner: Combiner) -> Result<Tensor<'e>> {
    fold(call, |x, axes| {
        axes.iter().try_for_each(|&axis| call.emit.assert(&x.size(axis).above(0), NO_EXTREME))?;
        x.reduce(combiner, axes)
    })
}

fn extreme<'e>(call: &Call<'e>, combiner: Combiner) -> Result<Vec<Tensor<'e>>> {
    let x = rows(call)?;
    let last = x.rank() - 1;
    call.emit.assert(&x.size(last).above(0), NO_EXTREME)?;
    let (best, position) = x.extreme(combiner, last)?;
    Ok(vec![keep_if_asked(call, best)?, keep_if_asked(call, position)?])
}

fn sum_to_size<'e>(call: &Call<'e>) -> Result<Tensor<'e>> {
    let (x, shape) = (call.input()?.cast(call.result_element(0)?), call.get::<Vec<Expr>>("size")?);
    let Some(leading) = x.rank().checked_sub(shape.len()) else { bail!("the size has more axes than the input") };
    let is_summed = |&axis: &usize| axis < leading || shape[axis - leading].as_int() == Some(1);
    x.sum(&(0..x.rank()).filter(is_summed).collect::<Vec<_>>())?.reshape(&shape)
}
