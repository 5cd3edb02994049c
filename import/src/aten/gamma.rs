//! The relatives of the gamma function, computed in f64.

use std::f64::consts::PI;

use super::prelude::*;
use super::special::{f64_arguments, in_f64, polynomial};

pub const OPS: &[Entry] = &[
    op("digamma special_digamma special_psi", |call| in_f64(call, digamma)),
    op("polygamma special_polygamma", polygamma),
    op("special_zeta special_zeta.self_scalar special_zeta.other_scalar", |call| {
        let [exponent, start] = f64_arguments(call, ["self", "other"])?;
        Ok(zeta(exponent, start)?.cast(call.result_element(0)?))
    }),
    op("mvlgamma special_multigammaln", |call| {
        let (x, dimension) = (call.input()?.cast(Element::F64), call.get::<i64>("p")?);
        let terms = (x.unsqueeze(x.rank())? - call.emit.iota(dimension)?.cast(Element::F64) * 0.5).map(MapFn::Lgamma);
        let constant = (dimension * (dimension - 1)) as f64 * PI.ln() / 4.0;
        Ok((terms.sum(&[x.rank()])? + constant).cast(call.result_element(0)?))
    }),
    op("igamma special_gammainc", |call| Ok(incomplete_gamma(call)?[0])),
    op("igammac special_gammaincc", |call| Ok(incomplete_gamma(call)?[1])),
];

/// The Bernoulli numbers B2, B4, ...
const BERNOULLI: [f64; 8] =
    [1.0 / 6.0, -1.0 / 30.0, 1.0 / 42.0, -1.0 / 30.0, 5.0 / 66.0, -691.0 / 2730.0, 7.0 / 6.0, -3617.0 / 510.0];
/// From here on, asymptotic series with those numbers are exact in f64.
const FAR: i64 = 10;

fn digamma(x: Tensor<'_>) -> Tensor<'_> {
    let positive = x.lt(0).select(1.0 - x, x);
    let far = positive + FAR;
    let coefficients: Vec<_> = BERNOULLI.iter().zip(1..).map(|(number, k)| number / f64::from(2 * k)).collect();
    let at_far = far.log() - 0.5 / far - polynomial(1.0 / (far * far), &coefficients) / (far * far);
    let value = (1..FAR).fold(at_far, |value, k| value - 1.0 / (positive + k)) - 1.0 / positive;
    let fraction = x - x.map(MapFn::Trunc);
    x.lt(0).select(fraction.eq(0).select(f64::NAN, value - PI / (fraction * PI).map(MapFn::Tan)), value)
}

fn polygamma<'e>(call: &Call<'e>) -> Result<Tensor<'e>> {
    let (x, order) = (call.tensor("self")?.cast(Element::F64), call.get::<i64>("n")?);
    let exponent = call.emit.tensor(order + 1, Element::F64);
    let value = match order {
        ..0 => bail!("the order must not be negative"),
        0 => digamma(x),
        1 => {
            let (value, sine) = (zeta(exponent, x.lt(0.5).select(1.0 - x, x))?, (x * PI).map(MapFn::Sin));
            x.lt(0.5).select(PI * PI / (sine * sine) - value, value)
        }
        _ => zeta(exponent, x)? * exponent.map(MapFn::Lgamma).exp() * if order % 2 == 0 { -1 } else { 1 },
    };
    Ok(value.cast(call.result_element(0)?))
}

/// The sum of `(start + k)^-exponent` over k = 0, 1, ...: the first terms one by one, and the rest by the
/// Euler-Maclaurin formula.
fn zeta<'e>(exponent: Tensor<'e>, start: Tensor<'e>) -> Result<Tensor<'e>> {
    let (emit, is_whole) = (start.emit, |x: Tensor<'e>| x.eq(x.floor()));
    let has_pole = start.le(0) & is_whole(start);
    let counts = (start.lt(0) & !has_pole).select(-start.floor(), 0) + FAR;
    let most = counts.reduce(Combiner::Max, &counts.all_axes())?;
    let add_term = |carried: Vec<Tensor<'e>>| {
        let (k, sum) = (carried[0], carried[1]);
        Ok(vec![k + 1, sum + k.lt(counts).select((start + k).zip(MapFn::Pow, -exponent), 0)])
    };
    let initial = [emit.tensor(0, Element::F64), emit.full(&(start + exponent).shape(), 0, Element::F64)?];
    let head = emit.repeat_while(&initial, |carried| Ok(carried[0].lt(most)), add_term)?[1];

    let far = start + counts;
    let (mut tail, mut factor) = (far / (exponent - 1) + 0.5, exponent / far * 0.5);
    for (number, k) in BERNOULLI.into_iter().zip((2i64..).step_by(2)) {
        tail = tail + factor * number;
        factor = factor * (exponent + (k - 1)) * (exponent + k) / (far * far * ((k + 1) * (k + 2)));
    }
    let first_omitted = far.zip(MapFn::Pow, -exponent);
    let sum = head + (first_omitted.eq(0) & head.ne(0)).select(0, first_omitted * tail);
    let sum = has_pole.select(f64::INFINITY, (start.le(0) & !is_whole(exponent)).select(f64::NAN, sum));
    Ok(exponent.eq(1).select(f64::INFINITY, exponent.lt(1).select(f64::NAN, sum)))
}

/// The regularised lower and upper functions: by a series up to the peak of the integrand, and by a continued
/// fraction past it.
fn incomplete_gamma<'e>(call: &Call<'e>) -> Result<[Tensor<'e>; 2]> {
    // Beyond this, the factor in front loses digits.
    const MAX_SHAPE: f64 = 1e6;
    let emit = call.emit;
    let both = emit.broadcast(&f64_arguments(call, ["self", "other"])?)?;
    let (given_shape, given_x) = (both[0], both[1]);
    let is_ordinary = given_shape.gt(0) & given_x.gt(0) & (given_shape + given_x).is_finite();
    let (shape, x) = (is_ordinary.select(given_shape, 1), is_ordinary.select(given_x, 1));
    emit.require(shape.le(MAX_SHAPE), "the incomplete gamma function supports a first argument of at most 1e6")?;

    // Near the peak, both need a number of terms that grows with the root of the shape.
    let terms = shape.reduce(Combiner::Max, &shape.all_axes())?.maximum(0).sqrt() * 10 + 100;
    let inwards = |carried: Vec<Tensor<'e>>| {
        let (k, series, fraction) = (carried[0], carried[1], carried[2]);
        Ok(vec![k - 1, 1.0 + series * x / (shape + k), k * (shape - k) / (x - shape + k * 2 + 1 + fraction)])
    };
    let zeros = emit.full(&x.shape(), 0, Element::F64)?;
    let sums = emit.repeat_while(&[terms.floor(), zeros, zeros], |carried| Ok(carried[0].gt(0)), inwards)?;
    let factor = (shape * x.log() - x - shape.map(MapFn::Lgamma)).exp();
    let (lower, upper) = (factor * sums[1] / shape, factor / (x - shape + 1 + sums[2]));

    let is_before_peak = x.lt(shape + 1);
    // At the ends of the domain, one argument settles the result even if the other is NaN.
    let is_none = given_x.eq(0) | given_shape.eq(f64::INFINITY);
    let is_all = given_shape.eq(0) | given_x.eq(f64::INFINITY);
    let is_undefined = given_shape.lt(0) | given_x.lt(0) | is_none.eq(is_all) | (given_shape.eq(0) & given_x.is_nan());
    let limit = is_undefined.select(f64::NAN, is_all.cast(Element::F64));
    let element = call.result_element(0)?;
    Ok([
        is_ordinary.select(is_before_peak.select(lower, 1.0 - upper), limit).cast(element),
        is_ordinary.select(is_before_peak.select(1.0 - lower, upper), 1.0 - limit).cast(element),
    ])
}
