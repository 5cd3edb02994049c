//! Intervals of integers. A bound that would overflow is dropped or weakened, never wrapped.

use super::{floor_div, negatable};

/// Inclusive bounds; `None` is unbounded.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Interval {
    pub low: Option<i128>,
    pub high: Option<i128>,
}

/// Stands for infinity while multiplying.
const HUGE: i128 = i128::MAX;

impl Interval {
    pub const ALL: Self = Self { low: None, high: None };

    pub fn point(value: i128) -> Self {
        Self { low: Some(value), high: Some(value) }
    }

    pub fn as_point(self) -> Option<i128> {
        self.low.filter(|_| self.low == self.high)
    }

    pub fn is_at_least(self, bound: i128) -> bool {
        self.low.is_some_and(|low| low >= bound)
    }

    pub fn is_at_most(self, bound: i128) -> bool {
        self.high.is_some_and(|high| high <= bound)
    }

    pub fn intersect(self, other: Self) -> Self {
        Self { low: self.low.max(other.low), high: self.high.into_iter().chain(other.high).min() }
    }

    fn hull(self, other: Self) -> Self {
        Self { low: self.low.min(other.low), high: self.high.zip(other.high).map(|(a, b)| a.max(b)) }
    }

    pub fn minimum(self, other: Self) -> Self {
        Self { low: self.hull(other).low, high: self.intersect(other).high }
    }

    pub fn maximum(self, other: Self) -> Self {
        Self { low: self.intersect(other).low, high: self.hull(other).high }
    }

    pub fn negated(self) -> Self {
        Self { low: self.high.and_then(i128::checked_neg), high: self.low.and_then(i128::checked_neg) }
    }

    pub fn plus(self, other: Self) -> Self {
        let add = |left: Option<i128>, right: Option<i128>| negatable(left?.checked_add(right?)?);
        Self { low: add(self.low, other.low), high: add(self.high, other.high) }
    }

    pub fn times(self, other: Self) -> Self {
        let ends = |interval: Self| [interval.low.unwrap_or(-HUGE), interval.high.unwrap_or(HUGE)];
        let ([a, b], [c, d]) = (ends(self), ends(other));
        let corners = [a.saturating_mul(c), a.saturating_mul(d), b.saturating_mul(c), b.saturating_mul(d)];
        Self {
            low: corners.into_iter().min().filter(|&low| low > -HUGE),
            high: corners.into_iter().max().filter(|&high| high < HUGE).map(|high| high.max(-HUGE)),
        }
    }

    pub fn power(self, exponent: usize) -> Self {
        let product = (1..exponent).fold(self, |product, _| product.times(self));
        if exponent.is_multiple_of(2) { product.maximum(Self::point(0)) } else { product }
    }

    /// Nothing is known of a quotient whose divisor may be zero.
    pub fn floor_div(self, divisor: Self) -> Self {
        if divisor.is_at_most(-1) && divisor.negated().is_at_least(1) {
            return self.negated().floor_div(divisor.negated());
        }
        let Some(least) = divisor.low.filter(|&least| least >= 1) else { return Self::ALL };
        let by_greatest = |value: i128| match divisor.high {
            Some(greatest) => floor_div(value, greatest),
            None => Some(if value < 0 { -1 } else { 0 }),
        };
        Self {
            low: self.low.and_then(|low| if low < 0 { floor_div(low, least) } else { by_greatest(low) }),
            high: self.high.and_then(|high| if high < 0 { by_greatest(high) } else { floor_div(high, least) }),
        }
    }

    pub fn modulo(self, divisor: Self) -> Self {
        if divisor.is_at_most(-1) {
            return Self { low: divisor.low.map(|low| low + 1), high: Some(0) };
        }
        if !divisor.is_at_least(1) {
            return Self::ALL;
        }
        let remainders = Self { low: Some(0), high: divisor.high.map(|high| high - 1) };
        if self.is_at_least(0) { remainders.intersect(Self { low: None, high: self.high }) } else { remainders }
    }
}
