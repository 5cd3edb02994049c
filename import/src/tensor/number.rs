//! Arithmetic on Python numbers. What depends only on dims stays an expression or a claim.

use dynopt_dialects::{Element, MapFn, Result};
use dynopt_shapes::{Claim, Comparison, Expr};

use super::Operand::{Bool, Float, Int, Ratio, Runtime};
use super::{Emitter, Operand, Tensor, promote};

/// Applies a function of Python's `operator` or `math` module, a builtin, or one of PyTorch's `sym_` twins of those.
pub fn apply<'e>(emit: &'e Emitter<'e>, function: &str, operands: &[Operand<'e>]) -> Result<Operand<'e>> {
    let function = function.trim_start_matches('_');
    let function = function.strip_prefix("sym_").unwrap_or(function);
    if let ("min" | "max", [first, second, rest @ ..]) = (function, operands)
        && !rest.is_empty()
    {
        let both = apply(emit, function, &[first.clone(), second.clone()]);
        return rest.iter().fold(both, |so_far, next| apply(emit, function, &[so_far?, next.clone()]));
    }
    let operands: Vec<_> = operands.iter().map(|operand| emit.known(operand)).collect();
    match symbolic(emit, function, &operands) {
        Some(size @ Int(_)) if !is_manageable(&size) => bail!("a size is too long an expression"),
        Some(Int(size)) => Ok(Int(emit.simplify(&size))),
        Some(claim @ Bool(_)) if !is_manageable(&claim) => Ok(Runtime(emit.tensor(claim, Element::Bool))),
        Some(other) => Ok(other),
        None => at_run_time(emit, function, &operands).map(Runtime),
    }
}

/// This keeps a chain of ops that each double an expression from taking for ever.
pub fn is_manageable(number: &Operand<'_>) -> bool {
    const MAX_SIZE_TEXT: usize = 4096;
    const MAX_CLAIM_OPERANDS: usize = 64;
    match number {
        Int(size) | Ratio(size, _) => size.to_string().len() <= MAX_SIZE_TEXT,
        Bool(claim) => claim.operands().len() <= MAX_CLAIM_OPERANDS,
        _ => true,
    }
}

pub fn comparison(function: &str) -> Option<Comparison> {
    use Comparison::{Eq, Ge, Gt, Le, Lt, Ne};
    let all = [("eq", Eq), ("ne", Ne), ("lt", Lt), ("le", Le), ("gt", Gt), ("ge", Ge)];
    all.into_iter().find_map(|(name, comparison)| (name == function).then_some(comparison))
}

fn symbolic<'e>(emit: &Emitter<'e>, function: &str, operands: &[Operand<'e>]) -> Option<Operand<'e>> {
    let small = |size: &Expr, limit: i64| size.as_int().filter(|value| (0..=limit).contains(value));
    let is_nonzero = |size: &Expr| emit.assert(&size.differs(0), "a size is divided by another").is_ok();
    Some(match (function, operands) {
        ("pos", [any]) | ("trunc" | "int" | "floor" | "ceil" | "round", [any @ Int(_)]) => any.clone(),
        ("neg", [Int(a)]) => Int(-a),
        ("abs", [Int(a)]) => Int(a.maximum(-a)),
        ("add", [Int(a), Int(b)]) => Int(a + b),
        ("sub", [Int(a), Int(b)]) => Int(a - b),
        ("mul", [Int(a), Int(b)]) => Int(a * b),
        ("floordiv", [Int(a), Int(b)]) => {
            Int(emit.facts().exact_div(a, b).or_else(|| is_nonzero(b).then(|| a.floor_div(b)))?)
        }
        ("mod", [Int(a), Int(b)]) if emit.facts().divides(b, a) => 0.into(),
        ("mod", [Int(a), Int(b)]) if is_nonzero(b) => Int(a.modulo(b)),
        ("min", [Int(a), Int(b)]) => Int(a.minimum(b)),
        ("max", [Int(a), Int(b)]) => Int(a.maximum(b)),
        ("pow", [Int(a), Int(b)]) => Int(Expr::product(&vec![a.clone(); small(b, 8)? as usize])),
        ("lshift", [Int(a), Int(b)]) => Int(a * (1 << small(b, 62)?)),
        ("rshift", [Int(a), Int(b)]) => Int(a.floor_div(1 << small(b, 62)?)),
        ("not", [Bool(a)]) => Bool(a.negated()),
        ("and_", [Bool(a), Bool(b)]) => Bool(Claim::And(vec![a.clone(), b.clone()])),
        ("or_", [Bool(a), Bool(b)]) => Bool(Claim::Or(vec![a.clone(), b.clone()])),
        ("float", [Int(a)]) => Ratio(a.clone(), Expr::int(1)),
        ("float", [any @ (Float(_) | Ratio(..))]) => any.clone(),
        ("floor", [Ratio(a, b)]) => Int(a.floor_div(b)),
        ("ceil", [Ratio(a, b)]) => Int(a.ceil_div(b)),
        ("trunc" | "int", [Ratio(a, b)]) if emit.holds(&a.at_least(0)) => Int(a.floor_div(b)),
        ("mul", [a, b]) => {
            let ((a, a_scale), (b, b_scale)) = (exact_fraction(a)?, exact_fraction(b)?);
            let scale = a_scale.checked_mul(b_scale).filter(|&scale| scale <= FRACTION_SCALE)?;
            Ratio(emit.simplify(&(a * b)), scale.into())
        }
        ("truediv", [a, b]) => {
            let ((a, a_scale), (b, b_scale)) = (exact_fraction(a)?, exact_fraction(b)?);
            emit.holds(&b.above(0)).then(|| Ratio(emit.simplify(&(a * b_scale)), emit.simplify(&(b * a_scale))))?
        }
        (_, [Int(a), Int(b)]) => Bool(Claim::Compare(comparison(function)?, a.clone(), b.clone())),
        _ => return None,
    })
}

const FRACTION_SCALE: i64 = 256;

/// A number as a size over a small power of two. Products of those involve no rounding.
pub fn exact_fraction(number: &Operand<'_>) -> Option<(Expr, i64)> {
    let scales =
        || std::iter::successors(Some(1), |scale| Some(scale * 2)).take_while(|&scale| scale <= FRACTION_SCALE);
    match number {
        Int(size) => Some((size.clone(), 1)),
        Ratio(size, scale) => Some((size.clone(), scales().find(|&power| scale.as_int() == Some(power))?)),
        Float(value) if value.abs() <= 65536.0 => {
            let scale = scales().find(|&scale| (value * scale as f64).fract() == 0.0)?;
            Some((Expr::int((value * scale as f64) as i64), scale))
        }
        _ => None,
    }
}

fn at_run_time<'e>(emit: &'e Emitter<'e>, function: &str, operands: &[Operand<'e>]) -> Result<Tensor<'e>> {
    let is_logical = matches!(function, "and_" | "or_" | "not" | "ite");
    let least = if is_logical { Element::Bool } else { Element::I64 };
    let element = operands.iter().map(Operand::element).fold(least, promote);
    let numbers: Vec<_> = operands.iter().map(|operand| emit.tensor(operand, element)).collect();
    let whole = |rounding, x: Tensor<'e>| if element.is_float() { x.map(rounding).cast(Element::I64) } else { x };
    if let ("truediv" | "floordiv" | "mod", [_, divisor]) = (function, &numbers[..])
        && operands[1].constant().is_none_or(|divisor| divisor == 0.0)
    {
        emit.require(divisor.ne(0), "a Python number is divided by zero")?;
    }
    Ok(match (function, &numbers[..]) {
        ("float", &[x]) => x.cast(Element::F64),
        ("trunc" | "int", &[x]) => whole(MapFn::Trunc, x),
        ("floor", &[x]) => whole(MapFn::Floor, x),
        ("ceil", &[x]) => whole(MapFn::Ceil, x),
        ("round", &[x]) => whole(MapFn::Round, x),
        ("not", &[x]) => !x.cast(Element::Bool),
        ("ite", &[condition, chosen, other]) => condition.select(chosen, other),
        ("truediv", &[a, b]) => a.cast(Element::F64) / b,
        ("floordiv", &[a, b]) => a.floor_div(b),
        ("mod", &[a, b]) => a.modulo(b),
        ("lshift", &[a, b]) => a.zip(MapFn::Shl, b),
        ("rshift", &[a, b]) => a.zip(MapFn::Shr, b),
        _ => match (function.trim_end_matches('_').parse::<MapFn>(), &numbers[..]) {
            (Ok(map), &[x]) if map.arity() == 1 && map.accepts(element) => x.map(map),
            (Ok(map), &[x]) if map.arity() == 1 => x.cast(Element::F64).map(map),
            (Ok(map), &[a, b]) if map.arity() == 2 => a.zip(map, b),
            _ => bail!("the function {function} of {} numbers is not supported", numbers.len()),
        },
    })
}
