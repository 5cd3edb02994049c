//! Logarithmic functions, and those of the normal distribution.

use std::f64::consts::{FRAC_1_SQRT_2, FRAC_2_SQRT_PI, LN_2, PI, SQRT_2};

use super::pointwise::working;
use super::prelude::*;
use crate::layers::arithmetic::{gap, log_add_exp};

pub const OPS: &[Entry] = &[
    op("logaddexp", |call| of_two(call, log_add_exp)),
    op("logaddexp2", |call| of_two(call, |a, b| a.maximum(b) + (-gap(a, b) * LN_2).exp().log1p() / LN_2)),
    op(
        "xlogy.Tensor xlogy.Scalar_Self xlogy.Scalar_Other special_xlogy special_xlogy.self_scalar
         special_xlogy.other_scalar",
        |call| of_two(call, x_log_y),
    ),
    op("special_xlog1py special_xlog1py.self_scalar special_xlog1py.other_scalar", |call| {
        of_two(call, |x, y| (x.eq(0) & y.eq(y)).select(0, x * y.log1p()))
    }),
    op("special_entr", |call| Ok(call.input()?.in_float(|x| x.lt(0).select(f64::NEG_INFINITY, -x_log_y(x, x))))),
    op("logit special_logit", |call| {
        let margin = call.optional::<f64>("eps")?.filter(|&margin| margin >= 0.0);
        Ok(call.input()?.in_float(|x| {
            let x = margin.map_or(x, |margin| {
                let greatest = 1.0 - call.emit.tensor(margin, x.element());
                x.lt(margin).select(margin, x.minimum(greatest))
            });
            (x / (1.0 - x)).log()
        }))
    }),
    op("sinc special_sinc", |call| Ok(call.input()?.in_float(sinc))),
    op("special_ndtr", |call| Ok(call.input()?.in_float(|x| (-x * FRAC_1_SQRT_2).map(MapFn::Erfc) * 0.5))),
    op("special_log_ndtr", |call| {
        in_f64(call, |x| {
            let t = x * FRAC_1_SQRT_2;
            x.lt(-1).select((scaled_erfc(-t) * 0.5).log() - t * t, (t.map(MapFn::Erfc) * -0.5).log1p())
        })
    }),
    op("special_erfcx", |call| in_f64(call, scaled_erfc)),
    op("erfinv special_erfinv", |call| {
        Ok(call.input()?.in_float(|y| match y.element() {
            Element::F64 => inverse_erf(y.abs(), 1.0 - y.abs()).zip(MapFn::Copysign, y),
            _ => single_inverse_erf(y),
        }))
    }),
    op("special_ndtri", |call| {
        in_f64(call, |p| {
            let centred = p * 2 - 1;
            inverse_erf(centred.abs(), p.minimum(1.0 - p) * 2).zip(MapFn::Copysign, centred) * SQRT_2
        })
    }),
];

fn of_two<'e>(call: &Call<'e>, formula: fn(Tensor<'e>, Tensor<'e>) -> Tensor<'e>) -> Result<Tensor<'e>> {
    let [a, b] = working(call, ["self", "other"])?;
    Ok(formula(a, b).cast(call.result_element(0)?))
}

/// Computes a function of the input in f64, where series and iterations have digits to spare.
pub fn in_f64<'e>(call: &Call<'e>, formula: impl FnOnce(Tensor<'e>) -> Tensor<'e>) -> Result<Tensor<'e>> {
    let element = call.result_element(0)?;
    Ok(formula(call.input()?.cast(element).cast(Element::F64)).cast(element))
}

pub fn f64_arguments<'e>(call: &Call<'e>, names: [&str; 2]) -> Result<[Tensor<'e>; 2]> {
    Ok(working(call, names)?.map(|argument| argument.cast(Element::F64)))
}

/// Horner's rule. The coefficients start with the constant one.
pub fn polynomial<'e>(x: Tensor<'e>, coefficients: &[f64]) -> Tensor<'e> {
    /// Each step waits for the last, so a longer polynomial is done as its even and its odd terms.
    const LONGEST_CHAIN: usize = 16;
    if coefficients.len() > LONGEST_CHAIN {
        let half = |first: usize| coefficients[first..].iter().copied().step_by(2).collect::<Vec<_>>();
        return polynomial(x * x, &half(0)) + polynomial(x * x, &half(1)) * x;
    }
    let highest = x.emit.tensor(coefficients.last().copied().unwrap_or_default(), x.element());
    coefficients.iter().rev().skip(1).fold(highest, |sum, &coefficient| sum * x + coefficient)
}

/// The first `count` coefficients of a series that starts with 1, given the ratio of the kth to the one before.
pub fn series(count: u32, ratio: impl Fn(f64) -> f64) -> Vec<f64> {
    let mut coefficients = vec![1.0];
    for k in 1..count {
        coefficients.push(coefficients[k as usize - 1] * ratio(k.into()));
    }
    coefficients
}

pub fn x_log_y<'e>(x: Tensor<'e>, y: Tensor<'e>) -> Tensor<'e> {
    (x.eq(0) & y.eq(y)).select(0, x * y.log())
}

pub fn sinc(x: Tensor<'_>) -> Tensor<'_> {
    x.eq(0).select(1, (x * PI).map(MapFn::Sin) / (x * PI))
}

/// `exp(x^2) erfc(x)`, by its asymptotic series where `erfc` nears underflow.
fn scaled_erfc(x: Tensor<'_>) -> Tensor<'_> {
    let tail = polynomial(1.0 / (x * x), &series(14, |k| 0.5 - k)) * (FRAC_2_SQRT_PI / 2.0) / x;
    x.gt(12).select(tail, (x * x).exp() * x.map(MapFn::Erfc))
}

/// For f32. With `w = -log(1 - y^2)`, the result over `y` is smooth in `w` up to 5, and from there in its root. The
/// polynomials are least-squares fits at Chebyshev points, with relative errors below 1e-8.
fn single_inverse_erf(y: Tensor<'_>) -> Tensor<'_> {
    const CENTRAL: [f64; 10] = [
        1.501_409_36,
        0.246_640_278,
        -4.177_388_47e-3,
        -1.252_725_23e-3,
        2.183_458_87e-4,
        -4.973_069_67e-6,
        -3.463_093_07e-6,
        4.682_669_74e-7,
        2.326_480_01e-8,
        -8.941_414_09e-9,
    ];
    const TAIL: [f64; 10] = [
        2.933_231_65,
        1.003_356_12,
        7.461_343_71e-3,
        -5.696_273_7e-3,
        4.108_233_22e-3,
        -2.717_258_74e-3,
        1.366_340_6e-3,
        -2.934_387_43e-4,
        -2.044_851_59e-4,
        1.339_808_33e-4,
    ];
    let w = -((1.0 - y) * (y + 1)).log();
    w.lt(5).select(polynomial(w - 2.5, &CENTRAL), polynomial(w.sqrt() - 3.1, &TAIL)) * y
}

/// The x with `erf(x) = y` and `erfc(x) = rest`. Each of the two is the more exact at one end.
fn inverse_erf<'e>(y: Tensor<'e>, rest: Tensor<'e>) -> Tensor<'e> {
    // Winitzki's closed form is right to two digits, and each step of Halley's method triples them.
    const SHAPE: f64 = 0.147;
    let is_central = y.lt(0.5);
    let logarithm = is_central.select((-y * y).log1p(), (rest * (2.0 - rest)).log());
    let shift = logarithm * 0.5 + 2.0 / (PI * SHAPE);
    let mut x = ((shift * shift - logarithm / SHAPE).sqrt() - shift).maximum(0).sqrt();
    for _ in 0..4 {
        let error = is_central.select(x.erf() - y, rest - x.map(MapFn::Erfc));
        x = x - error / ((-x * x).exp() * FRAC_2_SQRT_PI + x * error);
    }
    rest.eq(0).select(f64::INFINITY, x)
}
