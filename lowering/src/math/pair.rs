//! Unevaluated sums of two f64s, which carry about 75 bits with or without a fused multiply-add.

use std::ops::{Add, Mul, Neg};

use crate::code::Reg;

#[derive(Clone, Copy)]
pub struct Pair<'c> {
    pub high: Reg<'c>,
    pub low: Reg<'c>,
}

impl<'c> From<Reg<'c>> for Pair<'c> {
    fn from(high: Reg<'c>) -> Self {
        // Adding -0 changes nothing, so LLVM drops those additions.
        Self { high, low: high.like(-0.0) }
    }
}

impl<'c> Pair<'c> {
    pub fn rounded(self) -> Reg<'c> {
        self.high + self.low
    }

    /// The same number, with `low` below the last place of `high`.
    pub fn normalised(self) -> Self {
        Self::from(self.high) + Self::from(self.low)
    }

    fn halves(self) -> (Reg<'c>, Reg<'c>) {
        let leading = self.high.leading_half();
        (leading, self.high - leading + self.low)
    }
}

/// The left operand must be zero, or no smaller in size than the right.
impl Add for Pair<'_> {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        let high = self.high + other.high;
        Self { high, low: self.high - high + other.high + (self.low + other.low) }
    }
}

impl Mul for Pair<'_> {
    type Output = Self;

    fn mul(self, other: Self) -> Self {
        let ((a, a_rest), (b, b_rest)) = (self.halves(), other.halves());
        Self { high: a * b, low: a.mul_add(b_rest, a_rest * other.rounded()) }
    }
}

impl Neg for Pair<'_> {
    type Output = Self;

    fn neg(self) -> Self {
        Self { high: -self.high, low: -self.low }
    }
}
