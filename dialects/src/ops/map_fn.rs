//! The elementwise functions with their reference meaning, and those of them that can reduce an axis.

use super::SplitMix;
use crate::reference::Number;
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
    Select, Random,
}

impl MapFn {
    pub fn arity(self) -> usize {
        use MapFn::*;
        match self {
            Select => 3,
            Add | Sub | Mul | Div | Rem | Pow | Max | Min | Atan2 | Hypot | Copysign | Nextafter => 2,
            And | Or | Xor | Shl | Shr | Eq | Ne | Lt | Le | Gt | Ge | Random => 2,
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
            Random => element == Element::I64,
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

    pub(super) fn combine(self, element: Element, a: Number, b: Number) -> Number {
        apply(self.function(), element, a, b)
    }

    /// The scalar that leaves every value unchanged.
    pub fn identity(self, element: Element) -> Array {
        let (least, greatest) = match element {
            Element::Bool => (0, 1),
            _ if element.is_unsigned() => (0, -1),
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

/// The result is not yet rounded or wrapped to `element`. A function of one operand ignores `b`.
pub(super) fn apply(function: MapFn, element: Element, a: Number, b: Number) -> Number {
    let truth = |holds: bool| Number::Integer(holds.into());
    match (function, a, b) {
        (MapFn::Eq, ..) => truth(a == b),
        (MapFn::Ne, ..) => truth(a != b),
        (MapFn::Lt, ..) => truth(a < b),
        (MapFn::Le, ..) => truth(a <= b),
        (MapFn::Gt, ..) => truth(a > b),
        (MapFn::Ge, ..) => truth(a >= b),
        (_, Number::Float(a), Number::Float(b)) => Number::Float(on_floats(function, element, a, b)),
        (_, Number::Integer(a), Number::Integer(b)) => Number::Integer(on_integers(function, element, a, b)),
        (_, Number::Unsigned(a), Number::Unsigned(b)) => Number::Unsigned(on_unsigned(function, a, b)),
        _ => unreachable!("the rule of dyn.{function} gives its operands one type"),
    }
}

fn on_floats(function: MapFn, element: Element, a: f64, b: f64) -> f64 {
    match function {
        MapFn::Neg => -a,
        MapFn::Abs => a.abs(),
        MapFn::Sqrt => a.sqrt(),
        MapFn::Rsqrt => 1.0 / a.sqrt(),
        MapFn::Exp => libm::exp(a),
        MapFn::Expm1 => libm::expm1(a),
        MapFn::Log => libm::log(a),
        MapFn::Log1p => libm::log1p(a),
        MapFn::Log2 => libm::log2(a),
        MapFn::Log10 => libm::log10(a),
        MapFn::Sin => libm::sin(a),
        MapFn::Cos => libm::cos(a),
        MapFn::Tan => libm::tan(a),
        MapFn::Asin => libm::asin(a),
        MapFn::Acos => libm::acos(a),
        MapFn::Atan => libm::atan(a),
        MapFn::Sinh => libm::sinh(a),
        MapFn::Cosh => libm::cosh(a),
        MapFn::Tanh => libm::tanh(a),
        MapFn::Asinh => libm::asinh(a),
        MapFn::Acosh if a < 1.0 => f64::NAN,
        MapFn::Acosh => libm::acosh(a),
        MapFn::Atanh => libm::atanh(a),
        MapFn::Erf => libm::erf(a),
        MapFn::Erfc => libm::erfc(a),
        MapFn::Lgamma => libm::lgamma(a),
        MapFn::Floor => a.floor(),
        MapFn::Ceil => a.ceil(),
        MapFn::Trunc => a.trunc(),
        MapFn::Round => a.round_ties_even(),
        MapFn::Add => a + b,
        MapFn::Sub => a - b,
        MapFn::Mul => a * b,
        MapFn::Div => a / b,
        MapFn::Rem => a % b,
        // `libm::pow` is hundreds of last places off for a base near 1 and an exponent past 2^31.
        MapFn::Pow => a.powf(b),
        MapFn::Max | MapFn::Min if a.is_nan() || b.is_nan() => f64::NAN,
        MapFn::Max => a.max(b),
        MapFn::Min => a.min(b),
        MapFn::Atan2 => libm::atan2(a, b),
        MapFn::Hypot => libm::hypot(a, b),
        MapFn::Copysign => a.copysign(b),
        MapFn::Nextafter if element == Element::F32 => libm::nextafterf(a as f32, b as f32).into(),
        MapFn::Nextafter => libm::nextafter(a, b),
        _ => unreachable!("the rule of dyn.{function} refuses floats"),
    }
}

fn on_integers(function: MapFn, element: Element, a: i64, b: i64) -> i64 {
    let is_within_width = (0..8 * element.bytes() as i64).contains(&b);
    match function {
        MapFn::Neg => a.wrapping_neg(),
        MapFn::Abs => a.wrapping_abs(),
        MapFn::Not if element == Element::Bool => 1 - a,
        MapFn::Not => !a,
        MapFn::Add => a.wrapping_add(b),
        MapFn::Sub => a.wrapping_sub(b),
        MapFn::Mul => a.wrapping_mul(b),
        MapFn::Div | MapFn::Rem if b == 0 => 0,
        MapFn::Div => a.wrapping_div(b),
        MapFn::Rem => a.wrapping_rem(b),
        MapFn::Pow if b < 0 && !matches!(a, 1 | -1) => 0,
        MapFn::Pow => power(a, b.unsigned_abs()),
        MapFn::Max => a.max(b),
        MapFn::Min => a.min(b),
        MapFn::And => a & b,
        MapFn::Or => a | b,
        MapFn::Xor => a ^ b,
        MapFn::Shl if is_within_width => a << b,
        MapFn::Shl => 0,
        MapFn::Shr if is_within_width => a >> b,
        MapFn::Shr => a >> 63,
        MapFn::Random => SplitMix::draw(a, b),
        _ => unreachable!("the rule of dyn.{function} refuses integers"),
    }
}

fn on_unsigned(function: MapFn, a: u64, b: u64) -> u64 {
    match function {
        MapFn::Abs => a,
        MapFn::Div => a.checked_div(b).unwrap_or(0),
        MapFn::Rem => a.checked_rem(b).unwrap_or(0),
        MapFn::Pow => power(a.cast_signed(), b).cast_unsigned(),
        MapFn::Max => a.max(b),
        MapFn::Min => a.min(b),
        MapFn::Shr => a.unbounded_shr(b.min(64) as u32),
        _ => on_integers(function, Element::I64, a.cast_signed(), b.cast_signed()).cast_unsigned(),
    }
}

fn power(base: i64, exponent: u64) -> i64 {
    let (mut product, mut square, mut bits) = (1_i64, base, exponent);
    while bits > 0 {
        if bits % 2 == 1 {
            product = product.wrapping_mul(square);
        }
        (square, bits) = (square.wrapping_mul(square), bits / 2);
    }
    product
}
