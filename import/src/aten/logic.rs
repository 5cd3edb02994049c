//! Comparisons, bit operations, and elementwise choices between values.

use super::pointwise::{binary, namesake, working};
use super::prelude::*;

pub const OPS: &[Entry] = &[
    op(
        "eq.Tensor eq.Scalar ne.Tensor ne.Scalar lt.Tensor lt.Scalar le.Tensor le.Scalar gt.Tensor gt.Scalar
         ge.Tensor ge.Scalar not_equal.Tensor not_equal.Scalar less.Tensor less.Scalar less_equal.Tensor
         less_equal.Scalar greater.Tensor greater.Scalar greater_equal.Tensor greater_equal.Scalar",
        |call| binary(call, namesake(call)?),
    ),
    op("bitwise_and.Tensor bitwise_and.Scalar bitwise_and.Scalar_Tensor __and__.Tensor __and__.Scalar", |call| {
        binary(call, MapFn::And)
    }),
    op("bitwise_or.Tensor bitwise_or.Scalar bitwise_or.Scalar_Tensor __or__.Tensor __or__.Scalar", |call| {
        binary(call, MapFn::Or)
    }),
    op("bitwise_xor.Tensor bitwise_xor.Scalar bitwise_xor.Scalar_Tensor __xor__.Tensor __xor__.Scalar", |call| {
        binary(call, MapFn::Xor)
    }),
    op(
        "bitwise_left_shift.Tensor bitwise_left_shift.Tensor_Scalar bitwise_left_shift.Scalar_Tensor
         __lshift__.Tensor __lshift__.Scalar",
        |call| binary(call, MapFn::Shl),
    ),
    op(
        "bitwise_right_shift.Tensor bitwise_right_shift.Tensor_Scalar bitwise_right_shift.Scalar_Tensor
         __rshift__.Tensor __rshift__.Scalar",
        |call| binary(call, MapFn::Shr),
    ),
    op("bitwise_not", |call| Ok(!call.input()?)),
    op("logical_not", |call| Ok(!call.input()?.cast(Element::Bool))),
    op("logical_and", |call| logical(call, MapFn::And)),
    op("logical_or", |call| logical(call, MapFn::Or)),
    op("logical_xor", |call| logical(call, MapFn::Xor)),
    op("isnan", |call| Ok(call.input()?.is_nan())),
    op("isfinite", |call| Ok(call.input()?.is_finite())),
    op("isinf", |call| Ok(call.input()?.to_float().abs().eq(f64::INFINITY))),
    op("isposinf", |call| Ok(call.input()?.to_float().eq(f64::INFINITY))),
    op("isneginf", |call| Ok(call.input()?.to_float().eq(f64::NEG_INFINITY))),
    op("isreal", |call| call.emit.full(&call.input()?.shape(), true, Element::Bool)),
    op("signbit", |call| {
        let x = call.input()?.to_float().widen();
        Ok(call.emit.tensor(1, x.element()).zip(MapFn::Copysign, x).lt(0))
    }),
    op("isclose", is_close),
    op("where.self where.ScalarSelf where.ScalarOther where.Scalar", |call| {
        Ok(call.tensor("condition")?.select(call.operand("self")?, call.operand("other")?))
    }),
    op("masked_fill.Scalar masked_fill.Tensor", |call| {
        let x = call.input()?;
        Ok(call.tensor("mask")?.select(call.emit.tensor(call.operand("value")?, x.element()), x))
    }),
    op("clamp clamp.Tensor clip clip.Tensor clamp_min clamp_min.Tensor clamp_max clamp_max.Tensor", clamp),
    op("fmax", |call| ignoring_nan(call, MapFn::Max)),
    op("fmin", |call| ignoring_nan(call, MapFn::Min)),
    op("heaviside", |call| {
        let x = call.input()?;
        Ok(x.eq(0).select(call.tensor("values")?, x.gt(0).cast(x.element())))
    }),
    op("nan_to_num", nan_to_num),
];

fn logical<'e>(call: &Call<'e>, function: MapFn) -> Result<Tensor<'e>> {
    Ok(call.input()?.cast(Element::Bool).zip(function, call.tensor("other")?.cast(Element::Bool)))
}

fn is_close<'e>(call: &Call<'e>) -> Result<Tensor<'e>> {
    let (a, b) = (call.input()?, call.tensor("other")?);
    let error = (a.to_float() - b.to_float()).abs();
    let allowed = (b.to_float() * call.or("rtol", 1e-5)?).abs() + call.or("atol", 1e-8)?;
    let is_close = a.eq(b) | (error.is_finite() & error.le(allowed));
    Ok(if call.or("equal_nan", false)? { is_close | (a.is_nan() & b.is_nan()) } else { is_close })
}

fn clamp<'e>(call: &Call<'e>) -> Result<Tensor<'e>> {
    let mut x = call.input()?.cast(call.result_element(0)?);
    for (name, function) in [("min", MapFn::Max), ("max", MapFn::Min)] {
        if let Some(bound) = call.optional::<Operand>(name)? {
            x = x.zip(function, call.emit.tensor(bound, x.element()));
        }
    }
    Ok(x)
}

fn ignoring_nan<'e>(call: &Call<'e>, function: MapFn) -> Result<Tensor<'e>> {
    let [a, b] = working(call, ["self", "other"])?;
    Ok(a.is_nan().select(b, b.is_nan().select(a, a.zip(function, b))).cast(call.result_element(0)?))
}

fn nan_to_num<'e>(call: &Call<'e>) -> Result<Tensor<'e>> {
    let x = call.input()?;
    let largest = match x.element() {
        Element::F16 => 65504.0,
        Element::BF16 => f32::from_bits(0x7f7f_0000).into(),
        Element::F32 => f32::MAX.into(),
        Element::F64 => f64::MAX,
        _ => return Ok(x),
    };
    let replaced = x.is_nan().select(call.or("nan", 0.0)?, x);
    let replaced = x.eq(f64::INFINITY).select(call.or("posinf", largest)?, replaced);
    Ok(x.eq(f64::NEG_INFINITY).select(call.or("neginf", -largest)?, replaced))
}
