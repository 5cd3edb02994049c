//! Variances and histograms.

use super::prelude::*;
use super::reductions::{fold, folded_axes, keep_if_asked};

pub const OPS: &[Entry] = &[
    many("var var.dim var.correction var_mean var_mean.dim var_mean.correction", |call| {
        spread(call, |variance| variance)
    }),
    many("std std.dim std.correction std_mean std_mean.dim std_mean.correction", |call| spread(call, Tensor::sqrt)),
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
