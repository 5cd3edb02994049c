//! Linear inequalities as dense rows.

use std::collections::BTreeSet;

use num_integer::Integer;

use super::{Budget, Poly};
use crate::algebra::negatable;

/// `coefficients . variables + constant >= 0`.
#[derive(Clone, Debug)]
pub(super) struct Row {
    pub coefficients: Vec<i128>,
    pub constant: i128,
}

impl Row {
    /// `self*own + other*theirs`.
    pub fn combined(&self, own: i128, other: &Row, theirs: i128) -> Option<Row> {
        let mix = |left: i128, right: i128| match (left, right) {
            (0, 0) => Some(0),
            _ => negatable(left.checked_mul(own)?.checked_add(right.checked_mul(theirs)?)?),
        };
        let pairs = self.coefficients.iter().zip(&other.coefficients);
        Some(Row {
            coefficients: pairs.map(|(left, right)| mix(*left, *right)).collect::<Option<_>>()?,
            constant: mix(self.constant, other.constant)?,
        })
    }

    pub fn negated(&self) -> Row {
        Row { coefficients: self.coefficients.iter().map(|value| -value).collect(), constant: -self.constant }
    }

    /// The gcd of `start` and the coefficients.
    pub fn gcd_with(&self, start: i128) -> i128 {
        let nonzero = self.coefficients.iter().filter(|value| **value != 0);
        nonzero.fold(start.abs(), |gcd, value| if gcd == 1 { 1 } else { value.gcd(&gcd) })
    }

    /// Divides by a factor of all coefficients, rounding the constant down.
    pub fn divide(&mut self, factor: i128) {
        if factor > 1 {
            self.coefficients.iter_mut().for_each(|value| *value /= factor);
            self.constant = self.constant.div_euclid(factor);
        }
    }
}

#[derive(Clone, Debug)]
pub(super) struct Matrix {
    pub rows: Vec<Row>,
    pub columns: usize,
}

impl Matrix {
    /// One column for each monomial. `None` if the budget would not pay for one pass over it.
    pub fn new(inequalities: &[Poly], budget: &Budget) -> Option<Self> {
        let monomials: BTreeSet<_> = inequalities.iter().flat_map(Poly::varying_terms).map(|term| &term.0).collect();
        let monomials: Vec<_> = monomials.into_iter().collect();
        if inequalities.len().saturating_mul(monomials.len()) > budget.0 {
            return None;
        }
        let rows = inequalities.iter().map(|poly| {
            let mut coefficients = vec![0; monomials.len()];
            for (monomial, coefficient) in poly.varying_terms() {
                coefficients[monomials.partition_point(|other| *other < monomial)] = *coefficient;
            }
            Row { coefficients, constant: poly.constant_term() }
        });
        Some(Self { rows: rows.collect(), columns: monomials.len() })
    }

    pub fn area(&self) -> usize {
        self.rows.len() * (self.columns + 1)
    }

    pub fn column(&self, column: usize) -> impl Iterator<Item = i128> + Clone {
        self.rows.iter().map(move |row| row.coefficients[column])
    }

    /// Drops the rows of each variable that is bounded on one side only, since it can satisfy them all.
    pub fn drop_one_sided(&mut self) {
        loop {
            let before = self.rows.len();
            for column in 0..self.columns {
                if self.column(column).all(|value| value >= 0) || self.column(column).all(|value| value <= 0) {
                    self.rows.retain(|row| row.coefficients[column] == 0);
                }
            }
            if self.rows.len() == before {
                return;
            }
        }
    }
}
