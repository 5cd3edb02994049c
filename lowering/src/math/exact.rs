//! `fmod` and `nextafter`, which do not round.

use super::float::{MANTISSA_BITS, two_to};
use crate::code::Reg;

/// Long division, in digits of half a mantissa, so that every product and difference is exact.
pub fn fmod<'c>(x: Reg<'c>, y: Reg<'c>) -> Reg<'c> {
    let is_valid = x.abs().lt(f64::INFINITY) & y.abs().gt(0.0);
    let needs_division = is_valid & x.abs().ge(y.abs());
    let divisor = y.abs().when_or(needs_division, 1.0);
    let (mantissa, _) = divisor.mantissa_and_exponent(1.0);
    let digit_bits = (MANTISSA_BITS.of(x) + 1) / 2;

    let take_digit = |rest: &[Reg<'c>]| {
        let rest = rest[0];
        let leading_bit = (rest.bits() & x.like(f64::INFINITY).bits()).bitcast(x.num);
        let multiple = divisor.max(leading_bit * two_to(1 - digit_bits) * mantissa);
        let (digit, leading) = ((rest / multiple).trunc(), multiple.leading_half());
        let rest = rest - digit * leading - digit * (multiple - leading);
        // The quotient may have been rounded up to a whole number.
        vec![rest.unless(rest.lt(0.0), rest + multiple)]
    };
    let goes_on = |rest: &[Reg<'c>]| (rest[0].ge(divisor).any(), rest.to_vec());
    let rest = x.code.repeat_while(&[x.abs().when_or(needs_division, 0.0)], goes_on, take_digit)[0];
    rest.with_sign_of(x).when_or(needs_division, x.when_or(is_valid, f64::NAN))
}

pub fn nextafter<'c>(from: Reg<'c>, towards: Reg<'c>) -> Reg<'c> {
    let bits = from.bits();
    let shrinks = from.lt(towards) ^ from.gt(0.0);
    let next = (bits - 1).when_or(shrinks, bits + 1).bitcast(from.num);
    let least = bits.like(1.0).bitcast(from.num).with_sign_of(towards);
    next.unless(from.eq(0.0), least)
        .unless(from.eq(towards), towards)
        .unless(from.is_nan() | towards.is_nan(), f64::NAN)
}
