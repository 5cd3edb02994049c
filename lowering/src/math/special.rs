//! `erf`, `erfc` and `lgamma`, for f64.

use std::f64::consts::TAU;

use super::coefficients::{ERF, ERFC, LGAMMA, SINC, STIRLING};
use super::exponential::exp_of_pair;
use super::float::polynomial;
use super::logarithm::log;
use super::pair::Pair;
use crate::code::Reg;

/// These three are part of the fits.
const ERFC_CENTRE: f64 = 4.0;
const ERFC_END: f64 = 28.0;
const STIRLING_START: f64 = 8.0;

/// For `|x| <= 1`.
fn small_erf(x: Reg<'_>) -> Reg<'_> {
    x.mul_add(polynomial(x * x, ERF), x)
}

/// `erfc(|x|)`, for `|x| >= 0.5`.
fn erfc_tail(x: Reg<'_>) -> Reg<'_> {
    let size = x.abs().at_most(ERFC_END);
    let scaled = polynomial((size - ERFC_CENTRE) / (size + ERFC_CENTRE), ERFC) / size.mul_add(2.0, 1.0);
    scaled * exp_of_pair(-(Pair::from(size) * Pair::from(size)))
}

pub fn erf(x: Reg<'_>) -> Reg<'_> {
    small_erf(x).when_or(x.abs().lt(1.0), (-erfc_tail(x) + 1.0).with_sign_of(x))
}

pub fn erfc(x: Reg<'_>) -> Reg<'_> {
    let tail = erfc_tail(x);
    tail.unless(x.lt(0.0), -tail + 2.0).unless(x.abs().lt(0.5), -small_erf(x) + 1.0)
}

pub fn lgamma(x: Reg<'_>) -> Reg<'_> {
    let size = x.abs();
    let (is_small, is_large) = (size.lt(1.0), size.ge(STIRLING_START));

    // gamma(z + 1) = z gamma(z) leads to 1 <= z < 3, where the zeros at 1 and 2 are factored out.
    let (mut reduced, mut product) = (size, size.like(1.0));
    for _ in 3..STIRLING_START as i64 {
        let steps_down = reduced.ge(3.0);
        reduced = reduced.unless(steps_down, reduced - 1.0);
        product = product.unless(steps_down, product * reduced);
    }
    let from_one = size.when_or(is_small, reduced - 1.0);
    let from_two = from_one - 1.0;
    let of_reduced = from_one * from_two * polynomial(from_two, LGAMMA);

    let logarithm = log(size.when_or(is_small | is_large, product));
    let inverse = size.like(1.0) / size;
    let series = polynomial(inverse * inverse, STIRLING).mul_add(inverse, (TAU.ln() - 1.0) / 2.0);
    let stirling = (size - 0.5).mul_add(logarithm - 1.0, series);
    let of_size = stirling.when_or(is_large, of_reduced + logarithm.unless(is_small, -logarithm));

    // |gamma(-z)| = pi / (|sin(pi z)| gamma(z + 1))
    let fraction = size - size.trunc();
    let distance = fraction.min(-fraction + 1.0);
    let sine = distance * polynomial(distance * distance, SINC);
    let reflected = -log(sine.when_or(is_small, sine * size)) - of_reduced.when_or(is_small, of_size);
    let is_pole = size.trunc().eq(size);
    of_size.unless(x.lt(0.0), reflected.unless(is_pole, f64::INFINITY))
}
