//! The elementwise functions.

use super::{Number, Output};
use crate::{Array, Element, MapFn};

pub(super) fn map(function: MapFn, operands: &[Array], output: &mut Output) {
    let (first, last) = (&operands[0], &operands[operands.len() - 1]);
    let width = output.element.bytes();
    for position in 0..output.count {
        if function == MapFn::Select {
            let chosen = if first.bits_at(position) != 0 { &operands[1] } else { last };
            output.bytes.extend_from_slice(&chosen.bytes()[position * width..][..width]);
        } else {
            output.push(apply(function, first.element(), Number::at(first, position), Number::at(last, position)));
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
        MapFn::Pow => power(a, b),
        MapFn::Max => a.max(b),
        MapFn::Min => a.min(b),
        MapFn::And => a & b,
        MapFn::Or => a | b,
        MapFn::Xor => a ^ b,
        MapFn::Shl if is_within_width => a << b,
        MapFn::Shl => 0,
        MapFn::Shr if is_within_width => a >> b,
        MapFn::Shr => a >> 63,
        _ => unreachable!("the rule of dyn.{function} refuses integers"),
    }
}

fn power(base: i64, exponent: i64) -> i64 {
    if exponent < 0 && !matches!(base, 1 | -1) {
        return 0;
    }
    let (mut product, mut square, mut bits) = (1_i64, base, exponent.unsigned_abs());
    while bits > 0 {
        if bits % 2 == 1 {
            product = product.wrapping_mul(square);
        }
        (square, bits) = (square.wrapping_mul(square), bits / 2);
    }
    product
}
