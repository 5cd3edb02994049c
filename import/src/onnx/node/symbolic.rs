//! Elementwise ops on numbers that depend on dims alone. `None` leaves the number to the run.

use dynopt_dialects::{Element, Kind, MapFn};
use dynopt_shapes::{Claim, Comparison, Expr, Truth};

use crate::tensor::Operand::{Bool, Int, Ratio};
use crate::tensor::number::{exact_fraction, is_manageable};
use crate::tensor::{Emitter, Operand};

/// `element` is the type of the last operand. Sizes are taken to fit in i32, and to be exact in f32.
pub fn apply<'e>(emit: &Emitter<'e>, kind: &Kind, element: Element, operands: &[Operand<'e>]) -> Option<Operand<'e>> {
    let result = match (kind, operands) {
        (Kind::Cast(to), [number]) => cast(emit, number, *to)?,
        _ if element != Element::Bool && (element.bytes() < 4 || element.is_unsigned()) => return None,
        (Kind::Map(function), _) if element.is_float() => on_fractions(emit, *function, operands)?,
        (Kind::Map(function), _) => on_sizes(emit, *function, operands)?,
        _ => return None,
    };
    is_manageable(&result).then(|| match result {
        Int(size) => Int(emit.simplify(&size)),
        Ratio(size, scale) => Ratio(emit.simplify(&size), scale),
        Bool(claim) => match emit.facts().prove(&claim) {
            Truth::Unknown => Bool(claim),
            truth => (truth == Truth::True).into(),
        },
        other => other,
    })
}

fn cast<'e>(emit: &Emitter<'e>, number: &Operand<'e>, to: Element) -> Option<Operand<'e>> {
    let (size, scale) = match number {
        Bool(claim) => (indicator(claim), Expr::int(1)),
        Int(size) => (size.clone(), Expr::int(1)),
        Ratio(size, scale) => (size.clone(), scale.clone()),
        _ => return None,
    };
    match to {
        Element::Bool => Some(Bool(size.differs(0))),
        Element::I32 | Element::I64 => quotient(emit, &size, &scale).map(Int),
        Element::F32 | Element::F64 => Some(Ratio(size, scale)),
        _ => None,
    }
}

fn on_sizes<'e>(emit: &Emitter<'e>, function: MapFn, operands: &[Operand<'e>]) -> Option<Operand<'e>> {
    Some(match (function, operands) {
        (MapFn::Neg, [Int(a)]) => Int(-a),
        (MapFn::Abs, [Int(a)]) => Int(a.maximum(-a)),
        (MapFn::Add, [Int(a), Int(b)]) => Int(a + b),
        (MapFn::Sub, [Int(a), Int(b)]) => Int(a - b),
        (MapFn::Mul, [Int(a), Int(b)]) => Int(a * b),
        (MapFn::Div, [Int(a), Int(b)]) => Int(quotient(emit, a, b)?),
        (MapFn::Rem, [Int(a), Int(b)]) => Int(a - quotient(emit, a, b)? * b),
        (MapFn::Max, [Int(a), Int(b)]) => Int(a.maximum(b)),
        (MapFn::Min, [Int(a), Int(b)]) => Int(a.minimum(b)),
        (MapFn::Select, [Bool(claim), Int(a), Int(b)]) => Int(b + (a - b) * indicator(claim)),
        (MapFn::Not, [Bool(a)]) => Bool(a.negated()),
        (MapFn::And, [Bool(a), Bool(b)]) => Bool(Claim::And(vec![a.clone(), b.clone()])),
        (MapFn::Or, [Bool(a), Bool(b)]) => Bool(Claim::Or(vec![a.clone(), b.clone()])),
        (MapFn::Xor, [Bool(a), Bool(b)]) => {
            Bool(Claim::Or(vec![Claim::And(vec![a.clone(), b.negated()]), Claim::And(vec![a.negated(), b.clone()])]))
        }
        (_, [Int(a), Int(b)]) => Bool(Claim::Compare(comparison(function)?, a.clone(), b.clone())),
        _ => return None,
    })
}

/// Only steps are taken whose rounding cannot change the integer that they lead to.
fn on_fractions<'e>(emit: &Emitter<'e>, function: MapFn, operands: &[Operand<'e>]) -> Option<Operand<'e>> {
    let whole = |size| Ratio(size, Expr::int(1));
    match (function, operands) {
        (MapFn::Floor, [Ratio(a, scale)]) => return Some(whole(a.floor_div(scale))),
        (MapFn::Ceil, [Ratio(a, scale)]) => return Some(whole(a.ceil_div(scale))),
        (MapFn::Neg, [Ratio(a, scale)]) => return Some(Ratio(-a, scale.clone())),
        (MapFn::Add, [Ratio(a, scale), b]) if let Some((b, 1)) = exact_fraction(b) => {
            return Some(Ratio(a + b * scale, scale.clone()));
        }
        _ => {}
    }
    let [a, b] = operands else { return None };
    let ((a, a_scale), (b, b_scale)) = (exact_fraction(a)?, exact_fraction(b)?);
    let scale = a_scale.max(b_scale);
    let aligned = [Int(&a * (scale / a_scale)), Int(&b * (scale / b_scale))];
    match (function, &aligned) {
        (MapFn::Mul, _) => Some(Ratio(a * b, (a_scale * b_scale).into())),
        (MapFn::Div, [Int(a), Int(b)]) => emit.holds(&b.above(0)).then(|| Ratio(a.clone(), b.clone())),
        _ => match on_sizes(emit, function, &aligned)? {
            Int(size) => Some(Ratio(size, scale.into())),
            claim => Some(claim),
        },
    }
}

/// Rounds towards zero. ONNX does not say what a divisor of zero gives.
fn quotient(emit: &Emitter<'_>, dividend: &Expr, divisor: &Expr) -> Option<Expr> {
    if let Some(exact) = emit.facts().exact_div(dividend, divisor) {
        return Some(exact);
    }
    if emit.holds(&divisor.below(0)) {
        return quotient(emit, dividend, &-divisor).map(|quotient| -quotient);
    }
    let part = |size: Expr| size.maximum(0).floor_div(divisor.maximum(1));
    emit.holds(&divisor.at_least(0)).then(|| part(dividend.clone()) - part(-dividend))
}

fn comparison(function: MapFn) -> Option<Comparison> {
    crate::tensor::number::comparison(&function.to_string())
}

/// 1 where the claim holds, else 0.
fn indicator(claim: &Claim) -> Expr {
    let is_positive = |size: Expr| size.maximum(0).minimum(1);
    match claim {
        Claim::Bool(holds) => Expr::int((*holds).into()),
        Claim::Not(inner) => indicator(&inner.negated()),
        Claim::And(parts) => parts.iter().fold(Expr::int(1), |all, part| all.minimum(indicator(part))),
        Claim::Or(parts) => parts.iter().fold(Expr::int(0), |any, part| any.maximum(indicator(part))),
        Claim::Compare(Comparison::Gt, a, b) | Claim::Compare(Comparison::Lt, b, a) => is_positive(a - b),
        Claim::Compare(Comparison::Ne, a, b) => is_positive(a - b) + is_positive(b - a),
        Claim::Compare(..) => Expr::int(1) - indicator(&claim.negated()),
    }
}
