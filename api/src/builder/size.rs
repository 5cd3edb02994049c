//! Sizes that may depend on dims, claims about them, and the limits of a dim.

use std::fmt;
use std::ops::{Add, Mul, Sub};

use dynopt_dialects::{Diagnostic, Result};
use dynopt_shapes::{self as shapes, BinaryOp, Comparison, Constraint, Expr};

/// Keeps a size within what the text of a program can hold.
const MAX_OPERATORS: usize = 200;

/// An integer, or an expression over dims. `+`, `-` and `*` make new ones.
#[derive(Clone, Debug)]
pub struct Size {
    /// `None` once it has grown too large, which is an error where it is used.
    expr: Option<Expr>,
    operators: usize,
}

impl Size {
    pub(super) fn of(expr: Expr) -> Self {
        Self { expr: Some(expr), operators: 0 }
    }

    pub(super) fn expr(&self) -> Result<Expr> {
        let too_large = || Diagnostic::error(format!("a size has more than {MAX_OPERATORS} operators, or 64 bits"));
        self.expr.clone().ok_or_else(too_large)
    }

    /// Its value, if it is a plain number.
    pub fn as_int(&self) -> Option<i64> {
        self.expr.as_ref()?.as_int()
    }

    /// Rounds down, as Python's `//` does.
    pub fn floor_div(&self, divisor: impl Into<Size>) -> Self {
        self.combine(BinaryOp::FloorDiv, divisor.into())
    }

    /// Has the sign of the divisor, as Python's `%` does.
    pub fn modulo(&self, divisor: impl Into<Size>) -> Self {
        self.combine(BinaryOp::Mod, divisor.into())
    }

    pub fn min(&self, other: impl Into<Size>) -> Self {
        self.combine(BinaryOp::Min, other.into())
    }

    pub fn max(&self, other: impl Into<Size>) -> Self {
        self.combine(BinaryOp::Max, other.into())
    }

    pub fn equals(&self, other: impl Into<Size>) -> Claim {
        Claim(Comparison::Eq, self.clone(), other.into())
    }

    pub fn differs(&self, other: impl Into<Size>) -> Claim {
        Claim(Comparison::Ne, self.clone(), other.into())
    }

    pub fn at_most(&self, other: impl Into<Size>) -> Claim {
        Claim(Comparison::Le, self.clone(), other.into())
    }

    pub fn at_least(&self, other: impl Into<Size>) -> Claim {
        Claim(Comparison::Ge, self.clone(), other.into())
    }

    fn combine(&self, op: BinaryOp, other: Size) -> Self {
        let operators = self.operators.saturating_add(other.operators).saturating_add(1);
        let expr = self.expr.clone().zip(other.expr).map(|(left, right)| Expr::binary(op, left, right));
        match expr {
            Some(number) if number.as_int().is_some() => Self::of(number),
            expr => Self { expr: expr.filter(|_| operators <= MAX_OPERATORS), operators },
        }
    }
}

impl From<&Size> for Size {
    fn from(size: &Size) -> Self {
        size.clone()
    }
}

impl From<i64> for Size {
    fn from(value: i64) -> Self {
        Self::of(Expr::int(value))
    }
}

impl From<i32> for Size {
    fn from(value: i32) -> Self {
        i64::from(value).into()
    }
}

impl From<usize> for Size {
    fn from(value: usize) -> Self {
        Self { expr: value.try_into().ok().map(Expr::int), operators: 0 }
    }
}

macro_rules! operators {
    ($($operator:ident $method:ident for $left:ty),*) => {$(
        impl<T: Into<Size>> $operator<T> for $left {
            type Output = Size;

            fn $method(self, other: T) -> Size {
                self.combine(BinaryOp::$operator, other.into())
            }
        }
    )*};
}

operators!(Add add for Size, Sub sub for Size, Mul mul for Size, Add add for &Size, Sub sub for &Size, Mul mul for &Size);

impl fmt::Display for Size {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.expr {
            Some(expr) => expr.fmt(f),
            None => f.write_str("(too large)"),
        }
    }
}

/// A comparison of two sizes, such as [`Size::at_most`] makes.
#[derive(Clone, Debug)]
pub struct Claim(Comparison, Size, Size);

impl Claim {
    pub(super) fn claim(&self) -> Result<shapes::Claim> {
        Ok(shapes::Claim::Compare(self.0, self.1.expr()?, self.2.expr()?))
    }
}

/// The values that a dim may have. By default it may have any, from 0 up.
#[derive(Clone, Copy, Debug, Default)]
pub struct Limits {
    multiple_of: Option<i64>,
    min: i64,
    max: Option<i64>,
}

impl Limits {
    #[must_use]
    pub fn multiple_of(self, factor: i64) -> Self {
        Self { multiple_of: Some(factor), ..self }
    }

    #[must_use]
    pub fn min(self, least: i64) -> Self {
        Self { min: least, ..self }
    }

    /// Inclusive, like [`min`](Self::min).
    #[must_use]
    pub fn max(self, most: i64) -> Self {
        Self { max: Some(most), ..self }
    }

    pub(super) fn constraint(self) -> Result<Constraint> {
        let (mul, min, max) = (self.multiple_of.unwrap_or(1), self.min, self.max);
        if mul < 1 || min < 0 || max.is_some_and(|max| max < 0) {
            return Err(Diagnostic::error("a dim's limits cannot be negative, and it cannot be a multiple of 0"));
        }
        Constraint::default().and(&Constraint { mul, min, max, is_static: false }).map_err(Diagnostic::error)
    }
}
