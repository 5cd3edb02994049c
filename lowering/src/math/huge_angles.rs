//! Payne and Hanek's reduction of a huge angle: only the bits of `2/pi` near the angle's last place matter.

use std::f64::consts::FRAC_PI_2;

use super::coefficients::{HALF_PI, TWO_OVER_PI};
use super::float::{EXPONENT_BIAS, MANTISSA_BITS, two_to};
use super::pair::Pair;
use crate::code::{Num, Reg};

/// An f64 of at least `2^20` as a number of quarter turns, modulo 4, and a remainder of at most `pi/4` in size.
pub fn reduce(x: Reg<'_>) -> (Reg<'_>, Reg<'_>) {
    let bits = x.abs().bits();
    let implied_bit = 1 << MANTISSA_BITS.f64;
    let mantissa = (bits & (implied_bit - 1)) | implied_bit;
    let last_place = (bits >> MANTISSA_BITS.f64) - (EXPONENT_BIAS.f64 + MANTISSA_BITS.f64);
    // Earlier bits would only add whole turns.
    let [first, second, third] = bits_of_two_over_pi(last_place + 62);

    // The fraction of a turn, in 128 bits. Taking the lower word as signed borrows from the upper.
    let carried = upper_product(mantissa, third);
    let lower = mantissa * second + carried;
    let carries = lower.unsigned_lt(carried).resize(Num::I64, true) + shift_right(lower, 63);
    let upper = mantissa * first + upper_product(mantissa, second) + carries;

    let quarters = (upper + (1 << 61)) >> 62;
    let rest = upper - (quarters << 62);
    let high = to_f64(rest);
    let low = to_f64(lower).mul_add(two_to(-64), to_f64(rest - high.convert("arith.fptosi", Num::I64)));
    let rounding_error = HALF_PI.f64.iter().fold(-FRAC_PI_2, |sum, part| sum + part);
    let half_pi = Pair { high: x.like(FRAC_PI_2), low: x.like(rounding_error) };
    let rest = (Pair { high, low } * half_pi).rounded() * two_to(-62);
    (quarters.unless(x.lt(0.0), -quarters), rest.unless(x.lt(0.0), -rest))
}

/// Three words of the table, from bit number `start`. They are selected, as generated code has no data section.
fn bits_of_two_over_pi(start: Reg<'_>) -> [Reg<'_>; 3] {
    let mut words: Vec<_> = TWO_OVER_PI.iter().map(|&word| start.code.int(word as i64)).collect();
    for step in [16, 8, 4, 2, 1] {
        let skips = (start & (64 * step as i64)).ne(0);
        let pick = |at: usize| words.get(at + step).map_or(words[at], |later| later.when_or(skips, words[at]));
        words = (0..step + 3).map(pick).collect();
    }
    let shift = start & 63;
    // In two steps, because a shift by 64 is undefined.
    let spill = |word| shift_right(word, 1) >> (shift ^ 63);
    [0, 1, 2].map(|at| (words[at] << shift) | spill(words[at + 1]))
}

/// The upper word of the product of two unsigned words.
fn upper_product<'c>(a: Reg<'c>, b: Reg<'c>) -> Reg<'c> {
    let halves = |word: Reg<'c>| (shift_right(word, 32), word & 0xffff_ffff);
    let ((a_upper, a_lower), (b_upper, b_lower)) = (halves(a), halves(b));
    let (carry, middle) = halves(a_upper * b_lower + shift_right(a_lower * b_lower, 32));
    a_upper * b_upper + carry + shift_right(a_lower * b_upper + middle, 32)
}

fn shift_right(unsigned: Reg<'_>, distance: i64) -> Reg<'_> {
    unsigned.apply("arith.shrui", &[unsigned.code.int(distance)])
}

fn to_f64(signed: Reg<'_>) -> Reg<'_> {
    signed.convert("arith.sitofp", Num::F64)
}
