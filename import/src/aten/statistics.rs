//! Variances, covariances and histograms.

use super::prelude::*;
use super::reductions::{folded_axes, keep_if_asked};
use super::views::with_rank;
use crate::layers::einsum::diagonal_of;
use crate::layers::normalization::{Centred, accurate_mean};

pub const OPS: &[Entry] = &[
    many("var var.dim var.correction var_mean var_mean.dim var_mean.correction", |call| {
        spread(call, |variance| variance)
    }),
    many("std std.dim std.correction std_mean std_mean.dim std_mean.correction", |call| spread(call, Tensor::sqrt)),
    op("cov", |call| as_result(call, covariances(call)?)),
    op("corrcoef", |call| {
        let covariances = covariances(call)?;
        let deviations = diagonal_of(covariances, 0, 1, 0.into())?.sqrt();
        as_result(call, (covariances / deviations / deviations.unsqueeze(1)?).clamp(-1, 1))
    }),
    op("histc", histogram),
];

/// A function of the variance, then the mean.
fn spread<'e>(call: &Call<'e>, finish: fn(Tensor<'e>) -> Tensor<'e>) -> Result<Vec<Tensor<'e>>> {
    let (input, axes) = (call.input()?, folded_axes(call)?);
    let correction = call.or("correction", f64::from(call.or("unbiased", true)?))?;
    let centred = Centred::new(input, &axes)?;
    let results = [finish(centred.variance(correction)?), centred.rounded_mean];
    results.into_iter().map(|result| keep_if_asked(call, result.cast(input.element()))).collect()
}

/// The covariance of each pair of rows, in f64.
fn covariances<'e>(call: &Call<'e>) -> Result<Tensor<'e>> {
    let (emit, input) = (call.emit, with_rank(call.input()?, 2)?);
    let [_, observations] = input.sizes()?;
    let mut centred = input.cast(Element::F64) - accurate_mean(input, &[1])?.unsqueeze(1)?;
    let (mut weighted, mut total) = (centred, emit.tensor(observations, Element::F64));
    let mut correction = emit.tensor(call.or::<i64>("correction", 1)?, Element::F64);
    let given = |name| Ok(call.optional::<Tensor>(name)?.map(|weights| weights.cast(Element::F64)));
    let (frequencies, importances) = (given("fweights")?, given("aweights")?);
    for weights in frequencies.iter().chain(&importances) {
        emit.require(weights.ge(0), "the weights of a covariance must not be negative")?;
    }
    if let Some(weights) = frequencies.into_iter().chain(importances).reduce(|one, other| one * other) {
        total = weights.sum(&[0])?;
        emit.require(total.ne(0), "the weights of a covariance must not sum to zero")?;
        centred = centred - ((centred * weights).sum(&[1])? / total).unsqueeze(1)?;
        weighted = centred * weights;
        if let Some(importances) = importances {
            correction = correction * (weights * importances).sum(&[0])? / total;
        }
    }
    Ok(centred.matmul(weighted.transpose_matrices()?)? / (total - correction).maximum(0))
}

/// With only one variable, PyTorch gives a scalar and not a matrix.
fn as_result<'e>(call: &Call<'e>, matrix: Tensor<'e>) -> Result<Tensor<'e>> {
    let is_scalar = call.emit.decide(&matrix.size(0).equals(1), false, "the result must have the example's rank")?;
    Ok(if is_scalar { matrix.reshape(&[])? } else { matrix }.cast(call.result_element(0)?))
}

fn histogram<'e>(call: &Call<'e>) -> Result<Tensor<'e>> {
    let (emit, x, bins) = (call.emit, call.input()?.flatten()?, call.or::<i64>("bins", 100)?);
    ensure!(bins > 0, "the number of bins must be positive");
    let (least, greatest) = (call.or("min", 0.0)?, call.or("max", 0.0)?);
    let [mut low, mut high] = [least, greatest].map(|bound| emit.tensor(bound, x.element()));
    if least == greatest {
        let or_bound =
            |combiner, bound| Ok(emit.tensor(x.count(), Element::Bool).select(x.reduce(combiner, &[0])?, bound));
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
