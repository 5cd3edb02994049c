//! The logarithms and the inverse hyperbolic functions.

use std::f64::consts::{self, FRAC_1_SQRT_2, LOG2_E, LOG10_E};

use super::coefficients::{ATANH, LN_2, LOG_F32, LOG10_2};
use super::float::{MANTISSA_BITS, polynomial, two_to};
use super::pair::Pair;
use crate::code::{Num, Reg};

/// `log(x) = exponent * ln(2) + offset + tail`, each term smaller than the one before.
struct Terms<'c> {
    x: Reg<'c>,
    exponent: Reg<'c>,
    offset: Reg<'c>,
    tail: Reg<'c>,
}

impl<'c> Terms<'c> {
    fn of(x: Reg<'c>) -> Self {
        let (mantissa, exponent) = x.mantissa_and_exponent(FRAC_1_SQRT_2);
        let offset = mantissa - 1.0;
        let tail = if x.num == Num::F32 {
            offset * offset * polynomial(offset, LOG_F32)
        } else {
            // log(1 + offset) = 2 atanh(ratio), and 2 ratio = offset - offset * ratio.
            let ratio = offset / (offset + 2.0);
            let square = ratio * ratio;
            ratio * (square * 2.0).mul_add(polynomial(square, ATANH).mul_add(square, 1.0 / 3.0), -offset)
        };
        Self { x, exponent, offset, tail }
    }

    fn natural(&self) -> Reg<'c> {
        let ln_2 = LN_2.of(self.x);
        let small = self.exponent.mul_add(ln_2[1], self.tail) + self.offset;
        self.with_special_values(self.exponent.mul_add(ln_2[0], small))
    }

    fn with_special_values(&self, result: Reg<'c>) -> Reg<'c> {
        let x = self.x;
        result.when_or(x.lt(f64::INFINITY), x).unless(x.lt(0.0), f64::NAN).unless(x.eq(0.0), f64::NEG_INFINITY)
    }
}

pub fn log(x: Reg<'_>) -> Reg<'_> {
    Terms::of(x).natural()
}

pub fn log2(x: Reg<'_>) -> Reg<'_> {
    let terms = Terms::of(x);
    terms.with_special_values((terms.offset + terms.tail).mul_add(LOG2_E, terms.exponent))
}

pub fn log10(x: Reg<'_>) -> Reg<'_> {
    let (terms, log10_2) = (Terms::of(x), LOG10_2.of(x));
    let small = (terms.offset + terms.tail).mul_add(LOG10_E, terms.exponent * log10_2[1]);
    terms.with_special_values(terms.exponent.mul_add(log10_2[0], small))
}

pub fn log1p(x: Reg<'_>) -> Reg<'_> {
    let sum = x + 1.0;
    let mut terms = Terms::of(sum);
    // What the sum lost in rounding, times the slope.
    terms.tail = terms.tail + (x - (sum - 1.0)) / sum;
    terms.natural().with_sign_of(x)
}

/// About 64 bits of the logarithm of a positive, finite f64.
pub fn log_as_pair(x: Reg<'_>) -> Pair<'_> {
    let (mantissa, exponent) = x.mantissa_and_exponent(FRAC_1_SQRT_2);
    let offset = mantissa - 1.0;
    let divisor = Pair::from(x.like(2.0)) + Pair::from(offset);
    let quotient = offset / divisor.high;
    let product = Pair::from(quotient) * divisor;
    let ratio = Pair { high: quotient, low: (offset - product.high - product.low) / divisor.high };

    let square = ratio * ratio;
    let third = Pair { high: x.like(1.0 / 3.0), low: x.like(two_to(-54) / 3.0) };
    let series = third + Pair::from(square.rounded() * polynomial(square.rounded(), ATANH));
    let atanh = ratio + ratio * square * series;
    Pair { high: exponent * LN_2.f64[0], low: exponent * LN_2.f64[1] }
        + Pair { high: atanh.high * 2.0, low: atanh.low * 2.0 }
}

/// `log1p(argument)`, where the argument is near `2 * size` if that is large, and may then have overflowed.
fn log_of_about_twice<'c>(size: Reg<'c>, argument: Reg<'c>) -> Reg<'c> {
    let is_large = size.gt(two_to(MANTISSA_BITS.of(size)));
    let result = log1p(size.when_or(is_large, argument));
    result.unless(is_large, result + consts::LN_2)
}

pub fn asinh(x: Reg<'_>) -> Reg<'_> {
    let (size, square) = (x.abs(), x * x);
    log_of_about_twice(size, size + square / ((square + 1.0).sqrt() + 1.0)).with_sign_of(x)
}

pub fn acosh(x: Reg<'_>) -> Reg<'_> {
    let excess = x - 1.0;
    log_of_about_twice(x, excess + excess.mul_add(excess, excess * 2.0).sqrt()).unless(x.lt(1.0), f64::NAN)
}

pub fn atanh(x: Reg<'_>) -> Reg<'_> {
    let size = x.abs();
    (log1p(size * 2.0 / (-size + 1.0)) * 0.5).with_sign_of(x)
}
