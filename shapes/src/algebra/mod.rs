//! Polynomials, intervals and formulas over the integers. An operation that would overflow gives `None`.

mod formula;
mod interval;
mod poly;

pub(crate) use formula::Formula;
pub(crate) use interval::Interval;
pub(crate) use poly::{Monomial, Poly};

/// The quotient rounded down.
pub(crate) fn floor_div(left: i128, right: i128) -> Option<i128> {
    left.checked_div(right).map(|_| num_integer::div_floor(left, right))
}

/// The remainder with the sign of the divisor.
pub(crate) fn floor_mod(left: i128, right: i128) -> Option<i128> {
    left.checked_rem(right).map(|_| num_integer::mod_floor(left, right))
}

/// Keeps the least integer out, so that negation and `gcd` cannot overflow.
pub(crate) fn negatable(value: i128) -> Option<i128> {
    (value != i128::MIN).then_some(value)
}
