//! The elementwise functions, and those of them that can fold an axis.

use crate::{Array, Element};

/// `dyn.add`, `dyn.exp` and so on. A half float is computed in f32 and rounded after each op.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, strum::Display, strum::EnumString, strum::EnumIter)]
#[strum(serialize_all = "lowercase")]
#[rustfmt::skip]
pub enum MapFn {
    Neg, Abs, Not,
    Sqrt, Rsqrt, Exp, Expm1, Log, Log1p, Log2, Log10,
    Sin, Cos, Tan, Asin, Acos, Atan, Sinh, Cosh, Tanh, Asinh, Acosh, Atanh,
    Erf, Erfc, Lgamma, Floor, Ceil, Trunc, Round,
    Add, Sub, Mul, Div, Rem, Pow, Max, Min, Atan2, Hypot, Copysign, Nextafter,
    And, Or, Xor, Shl, Shr,
    Eq, Ne, Lt, Le, Gt, Ge,
    Select,
}

impl MapFn {
    pub fn arity(self) -> usize {
        use MapFn::*;
        match self {
            Select => 3,
            Add | Sub | Mul | Div | Rem | Pow | Max | Min | Atan2 | Hypot | Copysign | Nextafter => 2,
            And | Or | Xor | Shl | Shr | Eq | Ne | Lt | Le | Gt | Ge => 2,
            _ => 1,
        }
    }

    pub fn is_comparison(self) -> bool {
        matches!(self, Self::Eq | Self::Ne | Self::Lt | Self::Le | Self::Gt | Self::Ge)
    }

    pub fn accepts(self, element: Element) -> bool {
        use MapFn::*;
        match self {
            Select | Eq | Ne | Lt | Le | Gt | Ge | Max | Min => true,
            Neg | Abs | Add | Sub | Mul | Div | Rem | Pow => element != Element::Bool,
            Not | And | Or | Xor => !element.is_float(),
            Shl | Shr => element.is_integer(),
            Nextafter => element.is_float() && !element.is_half(),
            _ => element.is_float(),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, strum::Display, strum::EnumString, strum::EnumIter)]
#[strum(serialize_all = "lowercase")]
pub enum Combiner {
    Add,
    Mul,
    Max,
    Min,
    And,
    Or,
}

impl Combiner {
    pub fn function(self) -> MapFn {
        match self {
            Self::Add => MapFn::Add,
            Self::Mul => MapFn::Mul,
            Self::Max => MapFn::Max,
            Self::Min => MapFn::Min,
            Self::And => MapFn::And,
            Self::Or => MapFn::Or,
        }
    }

    /// The scalar that leaves every value unchanged.
    pub fn identity(self, element: Element) -> Array {
        let (least, greatest) = match element {
            Element::Bool => (0, 1),
            Element::U8 => (0, 255),
            _ => (i64::MIN >> (64 - 8 * element.bytes()), i64::MAX >> (64 - 8 * element.bytes())),
        };
        match self {
            Self::Max if element.is_float() => Array::from_f64(element, f64::NEG_INFINITY),
            Self::Min if element.is_float() => Array::from_f64(element, f64::INFINITY),
            Self::Max => Array::from_i64(element, least),
            Self::Min => Array::from_i64(element, greatest),
            Self::Add | Self::Or => Array::from_i64(element, 0),
            Self::Mul => Array::from_i64(element, 1),
            Self::And => Array::from_i64(element, -1),
        }
    }
}
