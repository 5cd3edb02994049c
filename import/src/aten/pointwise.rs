//! Elementwise arithmetic, comparisons and activations.

use std::f64::consts::{FRAC_1_SQRT_2, FRAC_2_PI};

use super::prelude::*;

pub const OPS: &[Entry] = &[
    op("abs neg sqrt rsqrt exp log sin cos tanh erf", |call| Ok(call.input()?.map(namesake(call)?))),
    op(
        "mul.Tensor mul.Scalar eq.Tensor eq.Scalar ne.Tensor ne.Scalar lt.Tensor lt.Scalar le.Tensor le.Scalar
         gt.Tensor gt.Scalar ge.Tensor ge.Scalar",
        |call| binary(call, namesake(call)?),
    ),
    op("add.Tensor add.Scalar", |call| with_alpha(call, MapFn::Add, "self", "other")),
    op("sub.Tensor sub.Scalar", |call| with_alpha(call, MapFn::Sub, "self", "other")),
    op("rsub.Tensor rsub.Scalar", |call| with_alpha(call, MapFn::Sub, "other", "self")),
    op("div.Tensor div.Scalar", |call| Ok(call.input()? / call.operand("other")?)),
    op("pow.Tensor_Scalar pow.Tensor_Tensor pow.Scalar", pow),
    op("bitwise_and.Tensor bitwise_and.Scalar __and__.Tensor __and__.Scalar", |call| binary(call, MapFn::And)),
    op("bitwise_or.Tensor bitwise_or.Scalar __or__.Tensor __or__.Scalar", |call| binary(call, MapFn::Or)),
    op("bitwise_not", |call| Ok(!call.input()?)),
    op("logical_not", |call| Ok(!call.input()?.cast(Element::Bool))),
    op("where.self where.ScalarSelf where.ScalarOther where.Scalar", |call| {
        Ok(call.tensor("condition")?.select(call.operand("self")?, call.operand("other")?))
    }),
    op("masked_fill.Scalar masked_fill.Tensor", |call| {
        let x = call.input()?;
        Ok(call.tensor("mask")?.select(call.emit.tensor(call.operand("value")?, x.element()), x))
    }),
    op("relu", |call| Ok(call.input()?.maximum(0))),
    op("sigmoid", |call| Ok(call.input()?.in_float(Tensor::sigmoid))),
    op("silu", |call| Ok(call.input()?.in_float(|x| x * x.sigmoid()))),
    op("gelu", gelu),
];

/// The `dyn` function with the op's name.
fn namesake(call: &Call<'_>) -> Result<MapFn> {
    let Ok(function) = call.name().parse() else { bail!("dyn has no function of this name") };
    Ok(function)
}

fn binary<'e>(call: &Call<'e>, function: MapFn) -> Result<Tensor<'e>> {
    Ok(call.emit.map(function, &[call.operand("self")?, call.operand("other")?]))
}

/// `first + alpha * second`, or the difference.
fn with_alpha<'e>(call: &Call<'e>, function: MapFn, first: &str, second: &str) -> Result<Tensor<'e>> {
    let (emit, operands) = (call.emit, [call.operand(first)?, call.operand(second)?]);
    let Some(alpha) = call.optional::<Operand>("alpha")?.filter(|alpha| alpha.constant() != Some(1.0)) else {
        return Ok(emit.map(function, &operands));
    };
    let element = result_type(&operands);
    let [first, second] = operands.map(|operand| emit.tensor(operand, element).widen());
    Ok(first.zip(function, second * emit.tensor(alpha, opmath(element))).cast(element))
}

fn pow<'e>(call: &Call<'e>) -> Result<Tensor<'e>> {
    let operands = [call.operand("self")?, call.operand("exponent")?];
    let element = result_type(&operands);
    let x = call.emit.tensor(&operands[0], element).widen();
    let power = match operands[1].constant() {
        Some(1.0) => x,
        Some(2.0) => x * x,
        Some(3.0) => x * x * x,
        Some(0.5) => x.sqrt(),
        Some(-0.5) => x.rsqrt(),
        Some(-1.0) if element.is_float() => 1.0 / x,
        Some(-2.0) if element.is_float() => 1.0 / (x * x),
        _ => x.zip(MapFn::Pow, call.emit.tensor(&operands[1], x.element())),
    };
    Ok(power.cast(element))
}

fn gelu<'e>(call: &Call<'e>) -> Result<Tensor<'e>> {
    let x = call.input()?;
    Ok(match call.or("approximate", "none")? {
        "none" => x.in_float(|x| x * 0.5 * (1.0 + (x * FRAC_1_SQRT_2).erf())),
        "tanh" => x.in_float(|x| x * 0.5 * (1.0 + ((x + x * x * x * 0.044715) * FRAC_2_PI.sqrt()).tanh())),
        other => bail!("there is no approximation called {other}"),
    })
}
