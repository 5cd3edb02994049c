//! What the elementary functions are built from: the layout of a float, polynomials and exact scaling.

use crate::code::{Num, Reg};

/// A constant that differs between the two float types.
pub struct PerType<T> {
    pub f32: T,
    pub f64: T,
}

impl<T: Copy> PerType<T> {
    pub fn of(&self, x: Reg<'_>) -> T {
        if x.num == Num::F32 { self.f32 } else { self.f64 }
    }
}

/// Without the implied bit.
pub const MANTISSA_BITS: PerType<i64> = PerType { f32: 23, f64: 52 };
pub const EXPONENT_BIAS: PerType<i64> = PerType { f32: 127, f64: 1023 };
const SAME_WIDTH_INTEGER: PerType<Num> = PerType { f32: Num::I32, f64: Num::I64 };

pub fn two_to(exponent: i64) -> f64 {
    2.0_f64.powi(exponent as i32)
}

/// The coefficients start with the constant one.
pub fn polynomial<'c>(x: Reg<'c>, coefficients: &[f64]) -> Reg<'c> {
    let (&highest, rest) = coefficients.split_last().expect("a polynomial has a coefficient");
    rest.iter().rev().fold(x.like(highest), |sum, &coefficient| sum.mul_add(x, coefficient))
}

/// `x + x^3 * tail(x^2)`.
pub fn odd_polynomial<'c>(x: Reg<'c>, tail: &PerType<&[f64]>) -> Reg<'c> {
    let square = x * x;
    (x * square).mul_add(polynomial(square, tail.of(x)), x)
}

/// A small whole number, held in the low bits of a float. This needs no instruction to round or to convert,
/// which many vector units lack.
#[derive(Clone, Copy)]
pub struct Whole<'c>(Reg<'c>);

impl<'c> Whole<'c> {
    /// A float whose last place is 1, as is that of all floats near it.
    fn offset(like: Reg<'c>) -> Reg<'c> {
        like.like(1.5 * two_to(MANTISSA_BITS.of(like)))
    }

    pub fn nearest_to_product(x: Reg<'c>, factor: f64) -> Self {
        Self(x.mul_add(factor, Self::offset(x)))
    }

    /// `like` is a float as wide as the integer.
    pub fn from_integer(integer: Reg<'c>, like: Reg<'c>) -> Self {
        Self((integer + Self::offset(like).bits()).bitcast(like.num))
    }

    pub fn float(self) -> Reg<'c> {
        self.0 - Self::offset(self.0)
    }

    pub fn integer(self) -> Reg<'c> {
        self.0.bits() - Self::offset(self.0).bits()
    }

    /// An integer whose 20 low bits are those of the number.
    pub fn low_bits(self) -> Reg<'c> {
        self.0.bits()
    }
}

impl<'c> Reg<'c> {
    pub(super) fn bits(self) -> Self {
        self.bitcast(SAME_WIDTH_INTEGER.of(self))
    }

    pub fn abs(self) -> Self {
        self.apply("math.absf", &[])
    }

    pub fn sqrt(self) -> Self {
        self.apply("math.sqrt", &[])
    }

    pub(super) fn trunc(self) -> Self {
        self.apply("math.trunc", &[])
    }

    pub fn with_sign_of(self, other: Self) -> Self {
        self.apply("math.copysign", &[other])
    }

    /// Keeps a NaN.
    pub(super) fn at_most(self, limit: f64) -> Self {
        self.like(limit).min(self)
    }

    /// Keeps a NaN.
    pub(super) fn at_least(self, limit: f64) -> Self {
        self.like(limit).max(self)
    }

    /// Keeps the leading half of the digits, so that the product of two such floats is exact.
    pub(super) fn leading_half(self) -> Self {
        (self.bits() & (-1 << (MANTISSA_BITS.of(self) / 2 + 1))).bitcast(self.num)
    }

    /// `self * 2^exponent`, where that power is a normal number. Only the exponent's low bits count.
    pub(super) fn times_two_to(self, exponent: Self) -> Self {
        self * ((exponent + EXPONENT_BIAS.of(self)) << MANTISSA_BITS.of(self)).bitcast(self.num)
    }

    /// `self * 2^exponent`. Two factors reach the subnormal numbers and infinity, which one cannot.
    pub(super) fn scaled(self, exponent: Self) -> Self {
        let half = exponent >> 1;
        self.times_two_to(half).times_two_to(exponent - half)
    }

    /// A mantissa in `least..2 * least`, and the exponent that goes with it as a float. For positive, finite
    /// numbers.
    pub(super) fn mantissa_and_exponent(self, least: f64) -> (Self, Self) {
        let width = MANTISSA_BITS.of(self);
        let is_subnormal = self.lt(two_to(1 - EXPONENT_BIAS.of(self)));
        let bits = self.unless(is_subnormal, self * two_to(width)).bits();
        let exponent = (bits - self.like(least).bits()) >> width;
        let mantissa = (bits - (exponent << width)).bitcast(self.num);
        (mantissa, Whole::from_integer(exponent.unless(is_subnormal, exponent - width), self).float())
    }
}
