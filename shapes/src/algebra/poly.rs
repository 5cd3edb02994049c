//! Polynomials with integer coefficients.

use std::cmp::Ordering;

use num_integer::Integer;

use super::{Interval, negatable};

/// A product is not multiplied out past this many terms or this degree.
const MAX_PRODUCT_TERMS: usize = 512;
const MAX_DEGREE: usize = 128;

/// A product of variables, sorted, with one entry for each power.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Monomial<V>(Vec<V>);

/// Graded lexicographic order with the leading monomial first, which long division relies on.
impl<V: Ord> Ord for Monomial<V> {
    fn cmp(&self, other: &Self) -> Ordering {
        other.0.len().cmp(&self.0.len()).then_with(|| self.0.cmp(&other.0))
    }
}

impl<V: PartialOrd> PartialOrd for Monomial<V> {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        (other.0.len(), &self.0).partial_cmp(&(self.0.len(), &other.0))
    }
}

impl<V: Clone + Ord> Monomial<V> {
    pub fn new(mut factors: Vec<V>) -> Self {
        factors.sort();
        Self(factors)
    }

    pub fn factors(&self) -> &[V] {
        &self.0
    }

    pub fn degree(&self) -> usize {
        self.0.len()
    }

    pub fn times(&self, other: &Self) -> Self {
        Self::new([self.factors(), other.factors()].concat())
    }

    pub fn divided_by(&self, divisor: &Self) -> Option<Self> {
        let mut rest = self.0.clone();
        for factor in &divisor.0 {
            rest.remove(rest.binary_search(factor).ok()?);
        }
        Some(Self(rest))
    }

    pub fn interval(&self, mut interval_of: impl FnMut(&V) -> Interval) -> Interval {
        let powers = self.0.chunk_by(|left, right| left == right);
        let intervals = powers.map(|power| interval_of(&power[0]).power(power.len()));
        intervals.reduce(Interval::times).unwrap_or(Interval::point(1))
    }

    pub fn common_with(&self, other: &Self) -> Self {
        let mut available = other.0.clone();
        let mut take = |factor: &&V| available.binary_search(factor).map(|at| available.remove(at)).is_ok();
        Self(self.0.iter().filter(&mut take).cloned().collect())
    }
}

/// Terms are sorted by monomial, so the constant is last. No coefficient is zero or `i128::MIN`.
#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(crate) struct Poly<V>(Vec<(Monomial<V>, i128)>);

impl<V: Clone + Ord> Poly<V> {
    pub fn zero() -> Self {
        Self(Vec::new())
    }

    pub fn constant(value: i128) -> Self {
        Self::term(Monomial(Vec::new()), value)
    }

    pub fn variable(variable: V) -> Self {
        Self::term(Monomial(vec![variable]), 1)
    }

    pub fn term(monomial: Monomial<V>, coefficient: i128) -> Self {
        Self(if coefficient == 0 { Vec::new() } else { vec![(monomial, coefficient)] })
    }

    /// The sum of terms given in any order.
    pub fn from_terms(mut terms: Vec<(Monomial<V>, i128)>) -> Option<Self> {
        terms.sort_by(|left, right| left.0.cmp(&right.0));
        let mut merged: Vec<(Monomial<V>, i128)> = Vec::with_capacity(terms.len());
        for (monomial, coefficient) in terms {
            match merged.last_mut() {
                Some((last, sum)) if *last == monomial => *sum = negatable(sum.checked_add(coefficient)?)?,
                _ => merged.push((monomial, negatable(coefficient)?)),
            }
        }
        merged.retain(|(_, coefficient)| *coefficient != 0);
        Some(Self(merged))
    }

    pub fn terms(&self) -> &[(Monomial<V>, i128)] {
        &self.0
    }

    /// All terms but the constant.
    pub fn varying_terms(&self) -> &[(Monomial<V>, i128)] {
        &self.0[..self.0.len() - usize::from(self.constant_term() != 0)]
    }

    pub fn constant_term(&self) -> i128 {
        self.0.last().filter(|(monomial, _)| monomial.degree() == 0).map_or(0, |term| term.1)
    }

    pub fn is_zero(&self) -> bool {
        self.0.is_empty()
    }

    pub fn degree(&self) -> usize {
        self.0.first().map_or(0, |(monomial, _)| monomial.degree())
    }

    pub fn as_constant(&self) -> Option<i128> {
        (self.degree() == 0).then(|| self.constant_term())
    }

    /// The variable and its coefficient, if the polynomial is `coefficient*variable + constant`.
    pub fn as_affine(&self) -> Option<(&V, i128)> {
        match self.varying_terms() {
            [(monomial, coefficient)] if monomial.degree() == 1 => Some((&monomial.0[0], *coefficient)),
            _ => None,
        }
    }

    /// Every occurrence of a variable.
    pub fn variables(&self) -> impl Iterator<Item = &V> {
        self.0.iter().flat_map(|(monomial, _)| monomial.factors())
    }

    /// The terms that are a variable times a coefficient.
    pub fn linear_terms(&self) -> impl Iterator<Item = (&V, i128)> {
        self.0.iter().filter(|term| term.0.degree() == 1).map(|term| (&term.0.0[0], term.1))
    }

    pub fn plus(&self, other: &Self) -> Option<Self> {
        Self::from_terms([self.terms(), other.terms()].concat())
    }

    pub fn minus(&self, other: &Self) -> Option<Self> {
        self.plus(&other.negated())
    }

    pub fn offset(&self, constant: i128) -> Option<Self> {
        let mut terms = self.varying_terms().to_vec();
        terms.extend(Self::constant(negatable(self.constant_term().checked_add(constant)?)?).0);
        Some(Self(terms))
    }

    pub fn negated(&self) -> Self {
        self.map_coefficients(|coefficient| -coefficient)
    }

    pub fn scaled(&self, factor: i128) -> Option<Self> {
        self.times(&Self::constant(factor))
    }

    /// `change` must not give `i128::MIN`.
    pub fn map_coefficients(&self, change: impl Fn(i128) -> i128) -> Self {
        let changed = self.0.iter().map(|(monomial, coefficient)| (monomial, change(*coefficient)));
        Self(changed.filter(|term| term.1 != 0).map(|(monomial, value)| (monomial.clone(), value)).collect())
    }

    pub fn without_constant(&self) -> Self {
        Self(self.varying_terms().to_vec())
    }

    pub fn times(&self, other: &Self) -> Option<Self> {
        let count = self.0.len() * other.0.len();
        let widens = self.0.len() > 1 && other.0.len() > 1;
        if (widens && count > MAX_PRODUCT_TERMS) || self.degree() + other.degree() > MAX_DEGREE {
            return None;
        }
        let mut terms = Vec::with_capacity(count);
        for (left, left_coefficient) in &self.0 {
            for (right, right_coefficient) in &other.0 {
                terms.push((left.times(right), left_coefficient.checked_mul(*right_coefficient)?));
            }
        }
        Self::from_terms(terms)
    }

    /// The greatest common divisor of all coefficients; 0 for the zero polynomial.
    pub fn content(&self) -> i128 {
        match self.varying_content() {
            1 => 1,
            varying => varying.gcd(&self.constant_term()),
        }
    }

    pub fn varying_content(&self) -> i128 {
        self.varying_terms().iter().fold(0, |gcd, (_, coefficient)| if gcd == 1 { 1 } else { coefficient.gcd(&gcd) })
    }

    /// The greatest single term that divides every term of both polynomials.
    pub fn common_term(&self, other: &Self) -> Self {
        let monomials = self.0.iter().chain(&other.0).map(|(monomial, _)| monomial.clone());
        match monomials.reduce(|common, next| common.common_with(&next)) {
            Some(common) => Self::term(common, self.content().gcd(&other.content())),
            None => Self::constant(1),
        }
    }

    /// Long division: `self == quotient*divisor + remainder`.
    pub fn div_rem(&self, divisor: &Self) -> Option<(Self, Self)> {
        let (lead, lead_coefficient) = divisor.0.first()?;
        let (mut quotient, mut remainder) = (Self::zero(), self.clone());
        for _ in 0..MAX_PRODUCT_TERMS {
            let step = remainder.0.iter().find_map(|(monomial, coefficient)| {
                let multiple = Some(coefficient / lead_coefficient).filter(|&multiple| multiple != 0)?;
                Some(Self::term(monomial.divided_by(lead)?, multiple))
            });
            let Some(step) = step else { return Some((quotient, remainder)) };
            remainder = remainder.minus(&step.times(divisor)?)?;
            quotient = quotient.plus(&step)?;
            if remainder.0.len() > self.0.len() + MAX_PRODUCT_TERMS {
                break;
            }
        }
        None
    }

    pub fn exact_div(&self, divisor: &Self) -> Option<Self> {
        self.div_rem(divisor).filter(|(_, remainder)| remainder.is_zero()).map(|(quotient, _)| quotient)
    }

    /// Replaces every variable by a polynomial.
    pub fn compose<W: Clone + Ord>(&self, mut image: impl FnMut(&V) -> Option<Poly<W>>) -> Option<Poly<W>> {
        let mut terms = Vec::new();
        for (monomial, coefficient) in &self.0 {
            let mut product = Poly::constant(*coefficient);
            for factor in monomial.factors() {
                product = product.times(&image(factor)?)?;
            }
            terms.extend(product.0);
        }
        Poly::from_terms(terms)
    }

    pub fn substitute(&self, variable: &V, value: &Self) -> Option<Self> {
        if !self.variables().any(|other| other == variable) {
            return Some(self.clone());
        }
        self.compose(|other| Some(if other == variable { value.clone() } else { Self::variable(other.clone()) }))
    }

    pub fn eval(&self, mut value_of: impl FnMut(&V) -> Option<i128>) -> Option<i128> {
        let mut sum: i128 = 0;
        for (monomial, coefficient) in &self.0 {
            let mut product = *coefficient;
            for factor in monomial.factors() {
                product = product.checked_mul(value_of(factor)?)?;
            }
            sum = sum.checked_add(product)?;
        }
        negatable(sum)
    }

    pub fn interval(&self, mut interval_of: impl FnMut(&V) -> Interval) -> Interval {
        self.0.iter().fold(Interval::point(0), |sum, (monomial, coefficient)| {
            sum.plus(monomial.interval(&mut interval_of).times(Interval::point(*coefficient)))
        })
    }

    /// Polynomials that are at least zero if this one lies in `interval`.
    pub fn within(&self, interval: Interval) -> impl Iterator<Item = Self> + use<V> {
        let above_low = interval.low.and_then(|low| self.offset(low.checked_neg()?));
        above_low.into_iter().chain(interval.high.and_then(|high| self.negated().offset(high)))
    }
}
