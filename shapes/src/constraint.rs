//! What a dim may be.

use num_integer::Integer;
use thiserror::Error;

use crate::{Claim, Expr, ShapeError};

/// The sizes that are multiples of `mul` and lie between `min` and `max`, inclusive.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Constraint {
    pub mul: i64,
    pub min: i64,
    pub max: Option<i64>,
    /// The dim is to be fixed at compile time. The flag does not say to which size.
    pub is_static: bool,
}

impl Default for Constraint {
    fn default() -> Self {
        Self { mul: 1, min: 0, max: None, is_static: false }
    }
}

/// How a size breaks a constraint. Reads as the end of "x[1] is 513, but ...".
#[derive(Clone, Copy, Debug, Error, PartialEq, Eq)]
pub enum Violation {
    #[error("a size cannot be negative")]
    Negative,
    #[error("it must be {0}")]
    NotExactly(i64),
    #[error("its min is {0}")]
    BelowMin(i64),
    #[error("its max is {0}")]
    AboveMax(i64),
    #[error("it must be a multiple of {0}")]
    NotMultiple(i64),
}

impl Constraint {
    /// The constraint that allows only `size`.
    pub fn exactly(size: i64) -> Self {
        Self { min: size, max: Some(size), ..Self::default() }
    }

    /// The sizes that both constraints allow. It is an error if there are none.
    pub fn and(&self, other: &Constraint) -> Result<Constraint, ShapeError> {
        if let Some(factor) = [self.mul, other.mul].into_iter().find(|&factor| factor < 1) {
            return Err(ShapeError::BadFactor(factor));
        }
        let unsatisfiable = || ShapeError::Unsatisfiable(*self, *other);
        let mut both = Constraint {
            mul: 1,
            min: self.min.max(other.min).max(0),
            max: self.max.into_iter().chain(other.max).min(),
            is_static: self.is_static || other.is_static,
        };
        match i64::try_from(i128::from(self.mul).lcm(&other.mul.into())) {
            Ok(mul) => both.mul = mul,
            // Zero is the only 64-bit multiple of such a factor.
            Err(_) => both.max = Some(both.max.unwrap_or(0).min(0)),
        }
        let (first, last) = both.multiples();
        if first * i128::from(both.mul) > i64::MAX.into() || last.is_some_and(|last| last < first) {
            return Err(unsatisfiable());
        }
        Ok(both)
    }

    /// The least and the greatest value of `size / mul`.
    pub(crate) fn multiples(&self) -> (i128, Option<i128>) {
        let mul = i128::from(self.mul.max(1));
        let first = Integer::div_ceil(&i128::from(self.min.max(0)), &mul);
        (first, self.max.map(|max| i128::from(max).div_euclid(mul)))
    }

    pub fn single_value(&self) -> Option<i64> {
        let (first, last) = self.multiples();
        if last != Some(first) {
            return None;
        }
        (first * i128::from(self.mul)).try_into().ok()
    }

    pub fn check(&self, size: i64) -> Result<(), Violation> {
        match self.max {
            _ if size < 0 => Err(Violation::Negative),
            Some(max) if max == self.min && size != max => Err(Violation::NotExactly(max)),
            Some(max) if size > max => Err(Violation::AboveMax(max)),
            _ if size < self.min => Err(Violation::BelowMin(self.min)),
            _ if size.checked_rem(self.mul) != Some(0) => Err(Violation::NotMultiple(self.mul)),
            _ => Ok(()),
        }
    }

    /// The claim that `size` satisfies this constraint.
    pub fn claim_on(&self, size: &Expr) -> Claim {
        let mut parts = vec![size.at_least(self.min.max(0))];
        parts.extend(self.max.map(|max| size.at_most(max)));
        if self.mul != 1 {
            parts.push(size.modulo(self.mul).equals(0));
        }
        Claim::all(parts)
    }
}
