//! Variances, covariances and histograms.

use super::prelude::*;
use super::reductions::{fold, folded_axes, keep_if_asked};

pub const OPS: &[Entry] = &[
    many("var var.dim var.correction var_mean var_mean.dim var_mean.correction", |call| {
        spread(call, |variance| variance)
    }),
    many("std std.dim std.correction std_mean std_mean.dim std_mean.correction", |call| {
        spread(call, Tensor::sqrt)
    }),
    op("cov", |call| as_result(call, covariance(call)?)),
    op("corrcoef", |call| {
        let covariance = covariance(call)?;
        let deviations = super::views::diagonal_of(covariance, 0, 1, 0.into())?.sqrt();
        as_result(call, (covariance / deviations.unsqueeze(1)? / deviations).clamp(-1, 1))
    }),
    op("histc", histogram),
];

/// A function of the variance, then the mean.
fn spread<'e>(call: &Call<'e>, finish: fn(Tensor<'e>) -> Tensor<'e>) -> Result<Vec<Tensor<'e>>> {
    let (input, axes) = (call.input()?, folded_axes(call)?);
    let correction = call.or("correction", f64::from(call.or("unbiased", true)?))?;
    let x = input.widen();
    let centred = x - x.mean(&axes)?.keep(&axes)?;
    let freedom = (call.emit.tensor(x.count_along(&axes), x.element()) - correction).maximum(0);
    let spread = finish((centred * centred).sum(&axes)? / freedom).cast(input.element());
    Ok(vec![keep_if_asked(call, spread)?, fold(call, Tensor::mean)?])
}

/// Of the input's rows, as a matrix even if there is only one.
fn covariance<'e>(call: &Call<'e>) -> Result<Tensor<'e>> {
    let x = super::views::with_rank(call.input()?, 2)?.to_float().widen();
    let ones = call.emit.full(&[x.size(1)], 1, x.element())?;
    let weights_of = |name| Ok(call.or(name, ones)?.cast(x.element()));
    let (frequencies, reliabilities) = (weights_of("fweights")?, weights_of("aweights")?);
    call.emit.require(frequencies.ge(0) & reliabilities.ge(0), "weights must not be negative")?;
    let weights = frequencies * reliabilities;
    let total = weights.sum(&[0])?;
    let freedom = total - (weights * reliabilities).sum(&[0])? * call.or("correction", 1.0)? / total;
    let freedom = if call.has("aweights") { freedom } else { total - call.or("correction", 1.0)? };
    let centred = x - ((x * weights).sum(&[1])? / total).unsqueeze(1)?;
    Ok(centred.matmul((centred * weights).transpose_matrices()?)? / freedom.maximum(0))
}

/// PyTorch gives a scalar for one variable.
fn as_result<'e>(call: &Call<'e>, matrix: Tensor<'e>) -> Result<Tensor<'e>> {
    let is_scalar = call.emit.decide(
        &matrix.size(0).equals(1),
        false,
        "a single variable gives a result of another rank",
    )?;
    Ok(if is_scalar { matrix.reshape(&[])? } else { matrix }.cast(call.result_element(0)?))
}

fn histogram<'e>(call: &Call<'e>) -> Result<Tensor<'e>> {
    let (emit, x, bins) = (call.emit, call.input()?.flatten()?, call.or::<i64>("bins", 100)?);
    ensure!(bins > 0, "the number of bins must be positive");
    let (least, greatest) = (call.or("min", 0.0)?, call.or("max", 0.0)?);
    let [mut low, mut high] = [least, greatest].map(|bound| emit.tensor(bound, x.element()));
    if least == greatest {
        let or_bound = |combiner, bound| {
            Ok(emit.tensor(x.count(), Element::Bool).select(x.reduce(combiner, &[0])?, bound))
        };
        (low, high) = (or_bound(Combiner::Min, low)?, or_bound(Combiner::Max, high)?);
        emit.require(low.is_finite() & high.is_finite(), "the range of a histogram must be finite")?;
        let margin = low.eq(high).cast(x.element());
        (low, high) = (low - margin, high + margin);
    }
    // What is out of range goes to a spare bin.
    let bin = ((x - low) * bins / (high - low)).cast(Element::I64).minimum(bins - 1);
    let bin = (x.ge(low) & x.le(high)).select(bin, bins);
    let counts = emit.full(&[Expr::int(bins + 1)], 0, Element::I64)?;
    let counts = counts.scatter(&[bin], emit.tensor(1, Element::I64), Some(Combiner::Add), false)?;
    Ok(counts.narrow(0, 0, bins)?.cast(x.element()))
}
