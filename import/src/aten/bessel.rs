//! Bessel functions of order 0 and 1, and Airy's, computed in f64: by power series near zero, and Hankel's expansion far
//! from it.

use std::f64::consts::{FRAC_2_PI, FRAC_PI_2, FRAC_PI_4, PI, TAU};

use super::prelude::*;
use super::special::{in_f64, polynomial, series};

pub const OPS: &[Entry] = &[
    op("i0 special_i0 special_i1 special_modified_bessel_i0 special_modified_bessel_i1", |call| {
        in_f64(call, |x| scaled_i(x, order(call)) * x.abs().exp())
    }),
    op("special_i0e special_i1e", |call| in_f64(call, |x| scaled_i(x, order(call)))),
    op("special_modified_bessel_k0 special_modified_bessel_k1", |call| {
        in_f64(call, |x| scaled_k(x, order(call)) * (-x).exp())
    }),
    op("special_scaled_modified_bessel_k0 special_scaled_modified_bessel_k1", |call| {
        in_f64(call, |x| scaled_k(x, order(call)))
    }),
    op("special_bessel_j0 special_bessel_j1", |call| in_f64(call, |x| bessel_j(x, order(call)))),
    op("special_bessel_y0 special_bessel_y1", |call| in_f64(call, |x| bessel_y(x, order(call)))),
    op("special_airy_ai", |call| in_f64(call, airy)),
    op("special_spherical_bessel_j0", |call| {
        in_f64(call, |x| x.eq(0).select(1, x.abs().eq(f64::INFINITY).select(0, x.map(MapFn::Sin) / x)))
    }),
];

const EULER_GAMMA: f64 = 0.577_215_664_901_532_9;
const POWER_TERMS: u32 = 36;
const HANKEL_TERMS: u32 = 28;
/// Where the cancellation in the power series of J and Y meets the error of Hankel's expansion, near 1e-12.
const FAR: f64 = 14.0;

fn order(call: &Call<'_>) -> u8 {
    call.name().contains('1').into()
}

/// `1 / (k! (k + order)!)`.
fn power_coefficients(order: u8) -> Vec<f64> {
    series(POWER_TERMS, |k| 1.0 / (k * (k + f64::from(order))))
}

/// A series in `sign * x^2 / 4`, times `(x / 2)^order`.
fn power_series<'e>(x: Tensor<'e>, order: u8, sign: f64, coefficients: &[f64]) -> Tensor<'e> {
    let sum = polynomial(x * x * (sign / 4.0), coefficients);
    if order == 0 { sum } else { sum * x * 0.5 }
}

/// What the series of Y (`sign` -1) and K (`sign` 1) share, apart from the pole of order 1.
fn logarithmic_series(x: Tensor<'_>, order: u8, sign: f64) -> Tensor<'_> {
    let harmonic = |count: u32| (1..=count).map(|k| 1.0 / f64::from(k)).sum::<f64>();
    let plain = power_coefficients(order);
    let weigh = |(coefficient, k): (&f64, u32)| coefficient * (harmonic(k) + harmonic(k + u32::from(order))) / 2.0;
    let weighted: Vec<_> = plain.iter().zip(0..).map(weigh).collect();
    ((x * 0.5).log() + EULER_GAMMA) * power_series(x, order, sign, &plain) - power_series(x, order, sign, &weighted)
}

fn hankel_coefficients(order: impl Into<f64>) -> Vec<f64> {
    let square = order.into().powi(2);
    series(HANKEL_TERMS, |k| (4.0 * square - (2.0 * k - 1.0).powi(2)) / (8.0 * k))
}

/// J for a `lag` of 0, and Y for one of a quarter turn.
fn oscillation(x: Tensor<'_>, order: u8, lag: f64) -> Tensor<'_> {
    wave(x, &hankel_coefficients(order), f64::from(order) * FRAC_PI_2 + FRAC_PI_4 + lag) * (FRAC_2_PI / x).sqrt()
}

fn wave<'e>(x: Tensor<'e>, coefficients: &[f64], shift: f64) -> Tensor<'e> {
    let part =
        |first| polynomial(-1.0 / (x * x), &coefficients.iter().copied().skip(first).step_by(2).collect::<Vec<_>>());
    part(0) * (x - shift).map(MapFn::Cos) - part(1) / x * (x - shift).map(MapFn::Sin)
}

/// As in PyTorch, an infinity gives NaN.
fn airy(x: Tensor<'_>) -> Tensor<'_> {
    const AT_ZERO: f64 = 0.355_028_053_887_817_2;
    const SLOPE_AT_ZERO: f64 = -0.258_819_403_792_806_8;
    let part = |step: f64| polynomial(x * x * x, &series(POWER_TERMS, |k| 1.0 / (3.0 * k * (3.0 * k + step))));
    let near = part(-1.0) * AT_ZERO + part(1.0) * x * SLOPE_AT_ZERO;
    let (root, coefficients) = (x.abs().sqrt(), hankel_coefficients(1.0 / 3.0));
    let phase = x.abs() * root * (2.0 / 3.0);
    let decay = polynomial(1.0 / phase, &coefficients) * (-phase).exp() * 0.5;
    let far = x.lt(0).select(wave(phase, &coefficients, FRAC_PI_4), decay) / (root * PI).sqrt();
    x.is_finite().select((x.gt(-7.5) & x.lt(6)).select(near, far), f64::NAN)
}

/// Extends a function of `|x|` to negative numbers: it is even for order 0, and odd for order 1.
fn with_parity<'e>(x: Tensor<'e>, order: u8, value: Tensor<'e>) -> Tensor<'e> {
    if order == 0 { value } else { x.lt(0).select(-value, value) }
}

fn bessel_j(x: Tensor<'_>, order: u8) -> Tensor<'_> {
    let near = power_series(x, order, -1.0, &power_coefficients(order));
    x.abs().lt(FAR).select(near, with_parity(x, order, oscillation(x.abs(), order, 0.0)))
}

fn bessel_y(x: Tensor<'_>, order: u8) -> Tensor<'_> {
    let near = (logarithmic_series(x, order, -1.0) - f64::from(order) / x) * FRAC_2_PI;
    x.eq(0).select(f64::NEG_INFINITY, x.lt(FAR).select(near, oscillation(x, order, FRAC_PI_2)))
}

/// `exp(-|x|) I(x)`.
pub fn scaled_i(x: Tensor<'_>, order: u8) -> Tensor<'_> {
    let size = x.abs();
    let near = power_series(x, order, 1.0, &power_coefficients(order)) * (-size).exp();
    let far = polynomial(-1.0 / size, &hankel_coefficients(order)) / (size * TAU).sqrt();
    size.lt(18).select(near, with_parity(x, order, far))
}

/// `exp(x) K(x)`. From 2 on it is the integral over all u of `exp(-u^2) (1 + u^2/x)^order / sqrt(2x + u^2)`, for which
/// the trapezoidal rule converges very fast.
fn scaled_k(x: Tensor<'_>, order: u8) -> Tensor<'_> {
    const STEP: f64 = 0.3;
    let logarithmic = logarithmic_series(x, order, 1.0);
    let near = if order == 0 { -logarithmic } else { logarithmic + 1.0 / x } * x.exp();
    let integrand = |u: f64| (1.0 + f64::from(order) * u * u / x) * (-u * u).exp() / (x * 2 + u * u).sqrt();
    let far = (1..21).fold(integrand(0.0), |sum, k| sum + integrand(f64::from(k) * STEP) * 2) * STEP;
    x.eq(0).select(f64::INFINITY, x.lt(2).select(near, far))
}
