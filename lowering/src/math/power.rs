//! `pow` and `hypot`.

use super::exponential::{exp, exp_of_pair};
use super::float::two_to;
use super::logarithm::{log, log_as_pair};
use super::pair::Pair;
use crate::code::{Num, Reg};

/// Any base but 1 overflows or underflows with this exponent, and its product with a logarithm is finite.
const LARGEST_EXPONENT: f64 = 1e21;

pub fn pow<'c>(base: Reg<'c>, exponent: Reg<'c>) -> Reg<'c> {
    let size = base.abs();
    let bounded = exponent.at_least(-LARGEST_EXPONENT).at_most(LARGEST_EXPONENT);
    let power = if base.num == Num::F32 {
        exp(log(size.to_float(Num::F64)) * bounded.to_float(Num::F64)).to_float(Num::F32)
    } else {
        exp_of_pair(log_as_pair(size) * Pair::from(bounded))
    };
    let is_extreme = size.eq(0.0) | size.eq(f64::INFINITY);
    let extreme = size.like(0.0).when_or(size.eq(0.0) ^ exponent.lt(0.0), f64::INFINITY);

    let is_whole = |x: Reg<'c>| x.trunc().eq(x);
    let is_odd = is_whole(exponent) & !is_whole(exponent * 0.5);
    let power = power.unless(base.lt(0.0) & !is_whole(exponent), f64::NAN).unless(is_extreme, extreme);
    power
        .unless(is_odd, power.with_sign_of(base))
        .unless(base.is_nan() | exponent.is_nan(), f64::NAN)
        .unless(base.eq(1.0) | exponent.eq(0.0), 1.0)
}

/// For f64.
pub fn hypot<'c>(x: Reg<'c>, y: Reg<'c>) -> Reg<'c> {
    let (x, y) = (x.abs(), y.abs());
    // Keeps the larger square clear of overflow and underflow.
    let larger = x.max(y);
    let scale = |shift: i64| {
        x.like(1.0).unless(larger.gt(two_to(450)), two_to(-shift)).unless(larger.lt(two_to(-450)), two_to(shift))
    };
    let (a, b) = (x * scale(600), y * scale(600));
    let length = a.mul_add(a, b * b).sqrt() * scale(-600);
    length.unless(x.eq(f64::INFINITY) | y.eq(f64::INFINITY), f64::INFINITY)
}
