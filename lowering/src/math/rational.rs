//! Quick `erf` and `tanh` for f32, each with one division. The coefficients are minimax fits of the relative error.

use super::float::polynomial;
use crate::code::Reg;

/// `8 (erfc(x)^(-1/8) - 1) / x`, up to where `erf` rounds to 1.
const ERFC_ROOT: &[f64] = &[
    std::f64::consts::FRAC_2_SQRT_PI,
    0.716193,
    0.19636776,
    0.026848614,
    0.01094317,
    0.0017383907,
    0.00047481805,
    -9.364455e-05,
    4.5432003e-05,
];
const ERF_LIMIT: f64 = 4.0;

/// `tanh(x) / x` is the ratio of these in `x^2`, up to where it rounds to 1.
const TANH_NUMERATOR: &[f64] = &[1.0, 0.13379721, 0.0034940387, 2.0583546e-05, 1.3319152e-08];
const TANH_DENOMINATOR: &[f64] = &[1.0, 0.46713036, 0.02587109, 0.00032830995, 7.762054e-07];
const TANH_LIMIT: f64 = 9.02;

/// It goes by way of the odds `erf / erfc`, whose error hardly shows where the result is near 1. GELU subtracts that from 1.
pub fn erf(x: Reg<'_>) -> Reg<'_> {
    let size = x.abs().at_most(ERF_LIMIT);
    // From `n (r - 1)` for a root `r`, each step gives `n/2 (r^2 - 1)`.
    let root = size * polynomial(size, ERFC_ROOT);
    let odds = [8.0, 4.0, 2.0].into_iter().fold(root, |scaled, n| scaled.mul_add(scaled * (0.5 / n), scaled));
    (odds / (odds + 1.0)).with_sign_of(x)
}

pub fn tanh(x: Reg<'_>) -> Reg<'_> {
    let (size, square) = (x.abs(), x * x);
    let ratio = size * polynomial(square, TANH_NUMERATOR) / polynomial(square, TANH_DENOMINATOR);
    ratio.at_most(1.0).unless(size.ge(TANH_LIMIT), 1.0).with_sign_of(x)
}
