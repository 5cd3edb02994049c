//! `exp`, `expm1` and the hyperbolic functions.

use std::f64::consts::LOG2_E;

use super::coefficients::{EXP, LN_2, SINH};
use super::float::{PerType, Whole, odd_polynomial, polynomial};
use super::pair::Pair;
use crate::code::Reg;

/// From here on `exp` rounds to 0.
const UNDERFLOW: PerType<f64> = PerType { f32: -104.0, f64: -746.0 };
/// Here `exp` is nearest to the power of two whose bits are those of 0.
const FLUSH: PerType<f64> = PerType { f32: -88.0, f64: -709.0 };
/// From here on `exp` overflows. One further on, so does half of it.
const OVERFLOW: PerType<f64> = PerType { f32: 89.0, f64: 710.0 };
/// Beside `exp` of this, 1 is lost in rounding.
const SATURATION: f64 = 40.0;

/// `x` as a remainder and a multiple of `ln(2)`.
fn reduce(x: Reg<'_>) -> (Reg<'_>, Whole<'_>) {
    let exponent = Whole::nearest_to_product(x, LOG2_E);
    (LN_2.of(x).iter().fold(x, |rest, part| exponent.float().mul_add(-part, rest)), exponent)
}

/// `exp(x)` as a float near 1 and a power of two.
fn split_exp(x: Reg<'_>) -> (Reg<'_>, Whole<'_>) {
    let (rest, exponent) = reduce(x);
    (polynomial(rest, EXP.of(x)).mul_add(rest, 1.0).mul_add(rest, 1.0), exponent)
}

pub fn exp(x: Reg<'_>) -> Reg<'_> {
    let (fraction, exponent) = split_exp(x.at_least(UNDERFLOW.of(x)).at_most(OVERFLOW.of(x)));
    fraction.scaled(exponent.integer())
}

/// A quicker [`exp`] for `x <= 0` or NaN, which gives 0 in place of most subnormal numbers.
pub fn exp_of_negative(x: Reg<'_>) -> Reg<'_> {
    let (fraction, exponent) = split_exp(x.at_least(FLUSH.of(x)));
    fraction.times_two_to(exponent.low_bits())
}

/// So little is lost before the last rounding that a result which is an f64 comes out exactly.
pub fn exp_of_pair(x: Pair<'_>) -> Reg<'_> {
    let x = x.normalised();
    let high = x.high.at_least(UNDERFLOW.f64).at_most(OVERFLOW.f64);
    let exponent = Whole::nearest_to_product(high, LOG2_E);
    let rest = Pair {
        high: exponent.float().mul_add(-LN_2.f64[0], high),
        low: exponent.float().mul_add(-LN_2.f64[1], x.low.when_or(high.eq(x.high), 0.0)),
    };
    let (linear, rest) = (Pair::from(high.like(1.0)) + rest, rest.rounded());
    let fraction = linear.high + (rest * rest).mul_add(polynomial(rest, EXP.f64), linear.low);
    fraction.scaled(exponent.integer())
}

pub fn expm1(x: Reg<'_>) -> Reg<'_> {
    let (rest, exponent) = reduce(x.at_least(-SATURATION).at_most(OVERFLOW.of(x)));
    let small = (rest * rest).mul_add(polynomial(rest, EXP.of(x)), rest);
    // The whole power can overflow where the result does not.
    let half_power = x.like(1.0).times_two_to(exponent.low_bits() - 1);
    let large = half_power.mul_add(small, half_power - 0.5) * 2.0;
    small.when_or(exponent.float().eq(0.0), large).with_sign_of(x)
}

/// `exp(|x|) / 2` and `exp(-|x|) / 2`.
fn half_exponentials(x: Reg<'_>) -> (Reg<'_>, Reg<'_>) {
    let (fraction, exponent) = split_exp(x.abs().at_most(OVERFLOW.of(x) + 1.0));
    let rising = fraction.scaled(exponent.integer() - 1);
    (rising, x.like(0.25) / rising)
}

pub fn sinh(x: Reg<'_>) -> Reg<'_> {
    let (rising, falling) = half_exponentials(x);
    odd_polynomial(x, &SINH).when_or(x.abs().lt(1.0), rising - falling).with_sign_of(x)
}

pub fn cosh(x: Reg<'_>) -> Reg<'_> {
    let (rising, falling) = half_exponentials(x);
    rising + falling
}

pub fn tanh(x: Reg<'_>) -> Reg<'_> {
    let grown = expm1((x.abs() * 2.0).at_most(SATURATION));
    (grown / (grown + 2.0)).with_sign_of(x)
}
