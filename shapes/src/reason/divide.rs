//! The normal forms of `//` and `%`.

use num_integer::Integer;

use super::normalize::unreduced;
use super::{Normal, Reasoner};
use crate::BinaryOp::{FloorDiv, Mod};

impl Reasoner {
    pub(super) fn quotient(&mut self, dividend: &Normal, divisor: &Normal) -> Option<Normal> {
        if let Some(digit) = self.quotient_of_remainder(dividend, divisor) {
            return Some(digit);
        }
        match divisor.as_constant() {
            Some(0) => None,
            Some(value) if value < 0 => self.quotient_by_constant(&dividend.negated(), -value),
            Some(value) => self.quotient_by_constant(dividend, value),
            None if !self.is_nonzero(divisor) => None,
            None => match common_factor(dividend, divisor) {
                Some(factor) => self.quotient(&dividend.exact_div(&factor)?, &divisor.exact_div(&factor)?),
                None => self.quotient_by_polynomial(dividend, divisor),
            },
        }
    }

    pub(super) fn remainder(&mut self, dividend: &Normal, divisor: &Normal) -> Option<Normal> {
        match divisor.as_constant() {
            Some(0) => None,
            Some(value) if value < 0 => Some(self.remainder_by_constant(&dividend.negated(), -value)?.negated()),
            Some(value) => self.remainder_by_constant(dividend, value),
            None if !self.is_nonzero(divisor) => None,
            None => match common_factor(dividend, divisor) {
                Some(factor) => {
                    self.remainder(&dividend.exact_div(&factor)?, &divisor.exact_div(&factor)?)?.times(&factor)
                }
                None => self.remainder_by_polynomial(dividend, divisor),
            },
        }
    }

    /// `(x % (k*d))//d` is `(x//d) % k`: one digit of a flat index has one form.
    fn quotient_of_remainder(&mut self, dividend: &Normal, divisor: &Normal) -> Option<Normal> {
        let (inner, modulus) = dividend.as_atom()?.operands_of(Mod)?;
        let base = modulus.exact_div(divisor)?;
        let one = Normal::constant(1);
        if !self.is_at_most(&one, divisor) || !self.is_at_most(&one, &base) {
            return None;
        }
        let shifted = self.quotient(inner, divisor)?;
        self.remainder(&shifted, &base)
    }

    fn quotient_by_constant(&mut self, dividend: &Normal, divisor: i128) -> Option<Normal> {
        let (whole, rest) = split_multiples(dividend, divisor)?;
        let common = rest.varying_content().gcd(&divisor);
        let fraction = if rest.as_constant().is_some() {
            Normal::zero()
        } else if rest.varying_terms().iter().all(|(_, coefficient)| *coefficient < 0) {
            // Both spellings of rounding up, `-(-x//d)` and `(x + d - 1)//d`, get one form.
            self.quotient_by_constant(&rest.negated().offset(divisor - 1)?, divisor)?.negated()
        } else if common > 1 {
            self.quotient_by_constant(&rest.map_coefficients(|value| value / common), divisor / common)?
        } else if let Some((inner, product)) = merge_nested_quotient(&rest, divisor) {
            self.quotient_by_constant(&inner, product)?
        } else {
            self.fold_if_constant(unreduced(FloorDiv, rest, Normal::constant(divisor)))
        };
        whole.plus(&fraction)
    }

    fn remainder_by_constant(&mut self, dividend: &Normal, divisor: i128) -> Option<Normal> {
        let unwrapped = without_inner_remainders(dividend, &Normal::constant(divisor))?;
        let (_, rest) = split_multiples(&unwrapped.map_coefficients(|value| value % divisor), divisor)?;
        if rest.as_constant().is_some() {
            return Some(rest);
        }
        let common = rest.varying_content().gcd(&divisor);
        if common > 1 {
            let inner = self.remainder_by_constant(&rest.map_coefficients(|value| value / common), divisor / common)?;
            return inner.scaled(common)?.offset(rest.constant_term() % common);
        }
        self.reduced_remainder(rest, &Normal::constant(divisor))
    }

    fn quotient_by_polynomial(&mut self, dividend: &Normal, divisor: &Normal) -> Option<Normal> {
        let (whole, rest) = take_out_multiples(dividend, divisor);
        if rest.is_zero() {
            return Some(whole);
        }
        whole.plus(&self.fold_if_constant(unreduced(FloorDiv, rest, divisor.clone())))
    }

    fn remainder_by_polynomial(&mut self, dividend: &Normal, divisor: &Normal) -> Option<Normal> {
        let (_, rest) = take_out_multiples(&without_inner_remainders(dividend, divisor)?, divisor);
        if rest.is_zero() { Some(rest) } else { self.reduced_remainder(rest, divisor) }
    }

    /// `dividend % divisor`, with no `%` if the quotient or the remainder has only one value.
    fn reduced_remainder(&mut self, dividend: Normal, divisor: &Normal) -> Option<Normal> {
        match self.constant_value(&unreduced(FloorDiv, dividend.clone(), divisor.clone())) {
            Some(quotient) => dividend.minus(&divisor.scaled(quotient)?),
            None => Some(self.fold_if_constant(unreduced(Mod, dividend, divisor.clone()))),
        }
    }

    fn fold_if_constant(&mut self, value: Normal) -> Normal {
        self.constant_value(&value).map_or(value, Normal::constant)
    }
}

/// `(whole, rest)` with `dividend == whole*divisor + rest`, and the constant of `rest` in `0..divisor`.
fn split_multiples(dividend: &Normal, divisor: i128) -> Option<(Normal, Normal)> {
    let (varying, constant) = (dividend.without_constant(), dividend.constant_term());
    let whole = varying.map_coefficients(|value| if value % divisor == 0 { value / divisor } else { 0 });
    let rest = varying.map_coefficients(|value| if value % divisor == 0 { 0 } else { value });
    Some((whole.offset(constant.div_euclid(divisor))?, rest.offset(constant.rem_euclid(divisor))?))
}

/// `(x//a + y)//b` is `(x + a*y)//(a*b)`. This keeps a chain of strided windows one division deep.
fn merge_nested_quotient(dividend: &Normal, divisor: i128) -> Option<(Normal, i128)> {
    let mut quotients = dividend.variables().filter(|atom| atom.operands_of(FloorDiv).is_some());
    let atom = quotients.next().filter(|_| quotients.next().is_none())?;
    dividend.linear_terms().find(|&term| term == (atom, 1))?;
    let (inner, inner_divisor) = atom.operands_of(FloorDiv)?;
    let inner_divisor = inner_divisor.as_constant().filter(|&value| value > 0)?;
    // Leaves room to add a 32-bit size to the constant at run time.
    let product = inner_divisor.checked_mul(divisor).filter(|&product| product <= 1 << 62)?;
    let others = dividend.minus(&Normal::variable(atom.clone()))?;
    Some((inner.plus(&others.scaled(inner_divisor)?)?, product))
}

/// Modulo `divisor`, a term `x % (k*divisor)` is `x`.
fn without_inner_remainders(dividend: &Normal, divisor: &Normal) -> Option<Normal> {
    let mut result = dividend.clone();
    for (atom, coefficient) in dividend.linear_terms() {
        if let Some((inner, modulus)) = atom.operands_of(Mod)
            && (modulus == divisor || modulus.bounds().is_at_least(1))
            && modulus.scaled(coefficient)?.exact_div(divisor).is_some()
        {
            result = result.plus(&inner.minus(&Normal::variable(atom.clone()))?.scaled(coefficient)?)?;
        }
    }
    Some(result)
}

/// A factor of both, other than 1: a single term, or one of them without its own common term.
fn common_factor(dividend: &Normal, divisor: &Normal) -> Option<Normal> {
    let without_term = |poly: &Normal| poly.exact_div(&poly.common_term(poly));
    let candidates = [Some(dividend.common_term(divisor)), without_term(divisor), without_term(dividend)];
    candidates.into_iter().flatten().find(|factor| {
        !matches!(factor.as_constant(), Some(-1..=1))
            && dividend.exact_div(factor).is_some()
            && divisor.exact_div(factor).is_some()
    })
}

/// Long division, unless that makes the dividend longer.
fn take_out_multiples(dividend: &Normal, divisor: &Normal) -> (Normal, Normal) {
    let divided = dividend.div_rem(divisor).filter(|(_, rest)| rest.size() < dividend.size());
    divided.unwrap_or_else(|| (Normal::zero(), dividend.clone()))
}
