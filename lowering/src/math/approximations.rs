//! Vector `exp`, `erf` and `tanh` for f32. The coefficients are minimax fits of the relative error.

use crate::code::{Num, Reg};

/// `(exp(r) - 1 - r) / r^2` for `|r| <= ln(2)/2`.
const EXP_TAIL: [f64; 5] = [0.49999994, 0.16666521, 0.04166839, 0.008368736, 0.001381456];
/// ln(2) in two parts. The first has so few bits that its product with an exponent is exact.
const LN_2: (f64, f64) = (0.693359375, std::f64::consts::LN_2 - 0.693359375);
/// Adding this rounds a small f32 to a whole number, which is then in the low bits of the sum.
const ROUNDER: f64 = 12582912.0;
const MANTISSA_BITS: i64 = 23;
const EXPONENT_BIAS: i64 = 127;

/// `x * numerator(x^2) / denominator(x^2)` up to `limit`, from where the function rounds to 1.
struct OddRational {
    numerator: &'static [f64],
    denominator: &'static [f64],
    limit: f64,
}

const ERF: OddRational = OddRational {
    numerator: &[
        std::f64::consts::FRAC_2_SQRT_PI,
        0.18755999,
        0.052444577,
        0.003661784,
        0.00028582563,
        2.1167457e-06,
    ],
    denominator: &[1.0, 0.49955362, 0.11299799, 0.014760568, 0.00114332, 3.8826653e-05],
    limit: 3.84,
};

const TANH: OddRational = OddRational {
    numerator: &[1.0, 0.13379721, 0.0034940387, 2.0583546e-05, 1.3319152e-08],
    denominator: &[1.0, 0.46713036, 0.02587109, 0.00032830995, 7.762054e-07],
    limit: 9.02,
};

/// The coefficients start with the constant one.
fn polynomial<'c>(x: Reg<'c>, coefficients: &[f64]) -> Reg<'c> {
    let (&highest, rest) = coefficients.split_last().expect("a polynomial has a coefficient");
    rest.iter().rev().fold(x.like(highest), |sum, &coefficient| sum.mul_add(x, coefficient))
}

/// `exp(x)` as a float near 1 and a power of two. The exponent is in the low bits of the second result.
fn split_exp(x: Reg<'_>) -> (Reg<'_>, Reg<'_>) {
    let rounded = x.mul_add(std::f64::consts::LOG2_E, ROUNDER);
    let exponent = rounded - ROUNDER;
    let rest = exponent.mul_add(-LN_2.1, exponent.mul_add(-LN_2.0, x));
    (polynomial(rest, &EXP_TAIL).mul_add(rest, 1.0).mul_add(rest, 1.0), rounded.bitcast(Num::I32))
}

fn power_of_two(exponent: Reg<'_>) -> Reg<'_> {
    ((exponent + EXPONENT_BIAS) << MANTISSA_BITS).bitcast(Num::F32)
}

pub fn exp(x: Reg<'_>) -> Reg<'_> {
    let (fraction, rounded) = split_exp(x.like(89.0).min(x.like(-104.0).max(x)));
    let exponent = rounded - i64::from((ROUNDER as f32).to_bits());
    // Two factors reach the subnormal numbers and infinity, which one cannot.
    let half = exponent >> 1;
    fraction * power_of_two(half) * power_of_two(exponent - half)
}

/// A quicker [`exp`] for `x <= 0` or NaN, which gives 0 in place of the subnormal numbers.
pub fn exp_of_negative(x: Reg<'_>) -> Reg<'_> {
    let (fraction, rounded) = split_exp(x.like(-88.0).max(x));
    fraction * power_of_two(rounded)
}

impl OddRational {
    fn at<'c>(&self, x: Reg<'c>) -> Reg<'c> {
        let size = x.apply("math.absf", &[]);
        let square = x * x;
        let ratio = size * polynomial(square, self.numerator) / polynomial(square, self.denominator);
        x.like(1.0).min(ratio).unless(size.ge(self.limit), 1.0).apply("math.copysign", &[x])
    }
}

pub fn erf(x: Reg<'_>) -> Reg<'_> {
    ERF.at(x)
}

pub fn tanh(x: Reg<'_>) -> Reg<'_> {
    TANH.at(x)
}
