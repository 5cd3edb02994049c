//! Arithmetic on registers. Integers are signed and wrap, unless a name says otherwise.

use std::ops;

use super::{Num, Reg};

/// A register, or a number that takes the type of the register that it meets.
pub trait Operand<'c> {
    fn beside(self, other: Reg<'c>) -> Reg<'c>;
}

impl<'c> Operand<'c> for Reg<'c> {
    fn beside(self, _: Reg<'c>) -> Reg<'c> {
        self
    }
}

impl<'c> Operand<'c> for i64 {
    fn beside(self, other: Reg<'c>) -> Reg<'c> {
        if other.num.is_float() { (self as f64).beside(other) } else { other.code.integer(other.num, self) }
    }
}

impl<'c> Operand<'c> for f64 {
    fn beside(self, other: Reg<'c>) -> Reg<'c> {
        other.code.number(other.num, self)
    }
}

macro_rules! operators {
    ($($trait:ident $method:ident $integer:literal $float:literal,)*) => {$(
        impl<'c, T: Operand<'c>> ops::$trait<T> for Reg<'c> {
            type Output = Self;

            fn $method(self, other: T) -> Self {
                self.apply(if self.num.is_float() { $float } else { $integer }, &[other.beside(self)])
            }
        }
    )*};
}

operators! {
    Add add "arith.addi" "arith.addf",
    Sub sub "arith.subi" "arith.subf",
    Mul mul "arith.muli" "arith.mulf",
    Div div "arith.divsi" "arith.divf",
    Rem rem "arith.remsi" "arith.remf",
    BitAnd bitand "arith.andi" "",
    BitOr bitor "arith.ori" "",
    BitXor bitxor "arith.xori" "",
    Shl shl "arith.shli" "",
    Shr shr "arith.shrsi" "",
}

impl ops::Not for Reg<'_> {
    type Output = Self;

    fn not(self) -> Self {
        self ^ -1
    }
}

impl ops::Neg for Reg<'_> {
    type Output = Self;

    fn neg(self) -> Self {
        if self.num.is_float() { self.apply("arith.negf", &[]) } else { 0.beside(self) - self }
    }
}

/// The codes are those of `arith.cmpi` and `arith.cmpf`.
macro_rules! comparisons {
    ($($method:ident $integer:literal $float:literal,)*) => {$(
        pub fn $method(self, other: impl Operand<'c>) -> Self {
            self.compare(other.beside(self), if self.num.is_float() { $float } else { $integer })
        }
    )*};
}

impl<'c> Reg<'c> {
    comparisons! {
        eq 0 1,
        ne 1 13,
        lt 2 4,
        le 3 5,
        gt 4 2,
        ge 5 3,
        unsigned_lt 6 4,
    }

    fn compare(self, other: Self, predicate: i64) -> Self {
        let lanes = self.lanes.max(other.lanes);
        let name = if self.num.is_float() { "arith.cmpf" } else { "arith.cmpi" };
        let predicate = [("predicate", self.code.attribute(predicate))];
        self.code.compute(name, &[self.splat(lanes), other.splat(lanes)], Num::I1, lanes, &predicate)
    }

    /// An op whose operands and result have one type.
    pub fn apply(self, name: &str, others: &[Self]) -> Self {
        let lanes = others.iter().fold(self.lanes, |lanes, other| lanes.max(other.lanes));
        let operands: Vec<_> = [self].iter().chain(others).map(|operand| operand.splat(lanes)).collect();
        self.code
            .gpu_intrinsic(name, &operands)
            .unwrap_or_else(|| self.code.compute(name, &operands, self.num, lanes, &[]))
    }

    pub fn convert(self, name: &str, num: Num) -> Self {
        if num == self.num { self } else { self.code.compute(name, &[self], num, self.lanes, &[]) }
    }

    /// Each lane of `a` and `b` holds the bits of two bf16 numbers. It takes 512-bit vectors, on x86.
    pub fn add_pair_products(self, a: Self, b: Self) -> Self {
        let [a, b] = [a, b].map(|pairs| self.code.compute("llvm.bitcast", &[pairs], Num::BF16, 2 * pairs.lanes, &[]));
        self.code.intrinsic("x86.avx512bf16.dpbf16ps.512", &[self, a, b])
    }

    pub fn bitcast(self, num: Num) -> Self {
        self.convert("arith.bitcast", num)
    }

    /// Between float types.
    pub fn to_float(self, num: Num) -> Self {
        self.convert(if num.bits() < self.num.bits() { "arith.truncf" } else { "arith.extf" }, num)
    }

    /// Between integer types.
    pub fn resize(self, num: Num, unsigned: bool) -> Self {
        let widening = if unsigned { "arith.extui" } else { "arith.extsi" };
        self.convert(if num.bits() < self.num.bits() { "arith.trunci" } else { widening }, num)
    }

    /// `self` where `condition` holds, else `other`.
    pub fn when_or(self, condition: Self, other: impl Operand<'c>) -> Self {
        let other = other.beside(self);
        let lanes = self.lanes.max(condition.lanes).max(other.lanes);
        self.code.compute("arith.select", &[condition, self.splat(lanes), other.splat(lanes)], self.num, lanes, &[])
    }

    /// `other` where `condition` holds, else `self`.
    pub fn unless(self, condition: Self, other: impl Operand<'c>) -> Self {
        other.beside(self).when_or(condition, self)
    }

    /// `other` if either is NaN.
    pub fn min(self, other: impl Operand<'c>) -> Self {
        let other = other.beside(self);
        self.when_or(self.lt(other), other)
    }

    /// `other` if either is NaN.
    pub fn max(self, other: impl Operand<'c>) -> Self {
        let other = other.beside(self);
        self.when_or(self.gt(other), other)
    }

    /// The bits up to the highest that is set.
    pub fn bit_length(self) -> Self {
        -self.code.intrinsic("ctlz", &[self, self.code.flag(false)]) + i64::from(self.num.bits())
    }

    pub fn is_nan(self) -> Self {
        self.ne(self)
    }

    /// `self * factor + term`, in one rounding where the CPU can.
    pub fn mul_add(self, factor: impl Operand<'c>, term: impl Operand<'c>) -> Self {
        let (factor, term) = (factor.beside(self), term.beside(self));
        if self.num.is_float() { self.apply("llvm.intr.fmuladd", &[factor, term]) } else { self * factor + term }
    }

    /// The quotient and remainder of unsigned numbers.
    pub fn div_rem(self, divisor: impl Operand<'c>) -> (Self, Self) {
        let divisor = divisor.beside(self);
        (self.apply("arith.divui", &[divisor]), self.apply("arith.remui", &[divisor]))
    }

    /// A number of the same type, in every lane.
    pub fn like(self, value: f64) -> Self {
        value.beside(self).splat(self.lanes)
    }
}
