//! An interval for each variable, found by propagation.

use std::collections::BTreeMap;

use super::{Poly, Variable};
use crate::algebra::{Interval, Monomial};

const ROUNDS: usize = 4;
/// Propagating through a sum takes time quadratic in its length.
const MAX_TERMS: usize = 12;

#[derive(Default)]
pub(super) struct Bounds(BTreeMap<Variable, Interval>);

impl Bounds {
    /// What follows from each of `inequalities` being at least zero.
    pub fn implied_by(inequalities: &[Poly]) -> Self {
        let mut bounds = Self::default();
        for _ in 0..ROUNDS {
            let before = bounds.0.clone();
            for poly in inequalities.iter().filter(|poly| poly.terms().len() <= MAX_TERMS) {
                bounds.propagate(poly);
            }
            if bounds.0 == before {
                break;
            }
        }
        bounds
    }

    pub fn of_variable(&self, variable: Variable) -> Interval {
        self.0.get(&variable).copied().unwrap_or(Interval::ALL)
    }

    pub fn of(&self, poly: &Poly) -> Interval {
        poly.interval(|variable| self.of_variable(*variable))
    }

    pub fn of_monomial(&self, monomial: &Monomial<Variable>) -> Interval {
        monomial.interval(|variable| self.of_variable(*variable))
    }

    pub fn iter(&self) -> impl Iterator<Item = (Variable, Interval)> {
        self.0.iter().map(|(variable, interval)| (*variable, *interval))
    }

    fn propagate(&mut self, poly: &Poly) {
        let terms =
            poly.terms().iter().map(|(monomial, value)| self.of_monomial(monomial).times(Interval::point(*value)));
        let highs: Vec<Option<i128>> = terms.map(|interval| interval.high).collect();
        for (index, (monomial, coefficient)) in poly.varying_terms().iter().enumerate() {
            let mut others = highs.iter().enumerate().filter(|(other, _)| *other != index);
            let Some(slack) = others.try_fold(0i128, |sum, (_, high)| sum.checked_add((*high)?)) else {
                continue;
            };
            let at_most = Interval { low: None, high: Some(slack.div_euclid(coefficient.abs())) };
            self.narrow_product(monomial.factors(), if *coefficient < 0 { at_most } else { at_most.negated() });
        }
    }

    fn narrow_product(&mut self, factors: &[Variable], product: Interval) {
        for (index, &variable) in factors.iter().enumerate() {
            let others = factors.iter().enumerate().filter(|(other, _)| *other != index);
            let cofactor = others.fold(Interval::point(1), |all, (_, other)| all.times(self.of_variable(*other)));
            let implied = if cofactor.is_at_least(1) {
                // A lower bound is rounded up, by negating before and after.
                let low = product.negated().floor_div(cofactor).negated().low;
                Interval { low, high: product.floor_div(cofactor).high }
            } else if cofactor.is_at_least(0) && product.is_at_least(1) {
                Interval { low: Some(1), high: product.high }
            } else {
                continue;
            };
            self.0.insert(variable, self.of_variable(variable).intersect(implied));
        }
    }
}
