//! Random ops. They have PyTorch's distributions, but not its numbers.

use super::prelude::*;
use crate::layers::random::{bernoulli, bits, dropout, normal, uniform};

pub const OPS: &[Entry] = &[
    op("dropout feature_dropout alpha_dropout feature_alpha_dropout", |call| Ok(dropped(call)?[0]))
        .view_when(|call| drops(call).is_ok_and(|drops| !drops)),
    many("native_dropout", |call| Ok(dropped(call)?.into())),
    op("rand rand_like", |call| uniform(call.random_key()?, &shape(call)?, call.result_element(0)?)),
    op("randn randn_like", |call| normal(call.random_key()?, &shape(call)?, call.result_element(0)?)),
    op("uniform", |call| {
        let (x, low, high) = (call.input()?, call.or("from", 0.0)?, call.or("to", 1.0)?);
        let fraction = uniform(call.random_key()?, &x.shape(), x.element())?;
        Ok(fraction.in_float(|fraction| fraction * (high - low) + low))
    }),
    op(
        "normal normal_functional normal.Tensor_float normal.float_Tensor normal.Tensor_Tensor normal.float_float",
        shifted_normal,
    ),
    op("exponential", |call| {
        let x = call.input()?;
        let fraction = uniform(call.random_key()?, &x.shape(), opmath(x.element()))?;
        Ok((-(-fraction).log1p() / call.or("lambd", 1.0)?).cast(x.element()))
    }),
    op("bernoulli bernoulli.p bernoulli.Tensor bernoulli_.float", |call| {
        let x = call.input()?;
        let unsaid = if call.target().ends_with(".default") { x.into() } else { Operand::from(0.5) };
        Ok(bernoulli(call.random_key()?, &x.shape(), call.or("p", unsaid)?)?.cast(x.element()))
    }),
    op("randint randint.low randint_like randint_like.low_dtype", |call| {
        let [low, high] =
            [call.or("low", Operand::from(0))?, call.operand("high")?].map(|end| call.emit.tensor(end, Element::I64));
        call.emit.require(low.lt(high), "randint needs `low` to be less than `high`")?;
        let natural = bits(call.random_key()?, &shape(call)?)? & i64::MAX;
        Ok((natural.fmod(high - low) + low).cast(call.result_element(0)?))
    }),
    op("randperm", |call| {
        let keys = bits(call.random_key()?, &[call.get("n")?])?;
        Ok(call.emit.build(Kind::Argsort { descending: false }, &[keys])?.cast(call.result_element(0)?))
    }),
];

fn shape(call: &Call<'_>) -> Result<Vec<Expr>> {
    call.optional("size")?.map_or_else(|| call.input().map(Tensor::shape), Ok)
}

fn drops(call: &Call<'_>) -> Result<bool> {
    Ok(call.or("train", true)? && call.get::<f64>("p")? != 0.0)
}

/// The result, and which of its elements are kept.
fn dropped<'e>(call: &Call<'e>) -> Result<[Tensor<'e>; 2]> {
    let x = call.input()?;
    let mut shape = x.shape();
    if !drops(call)? {
        return Ok([x, call.emit.full(&shape, true, Element::Bool)?]);
    }
    if call.name().starts_with("feature_") {
        shape.iter_mut().skip(2).for_each(|size| *size = Expr::int(1));
    }
    let rate: f64 = call.get("p")?;
    let [y, is_kept] = dropout(call.random_key()?, x, &shape, rate)?;
    if !call.name().contains("alpha") || rate == 1.0 {
        return Ok([y, is_kept]);
    }
    // A dropped element takes the limit of SELU, and the mean and variance are then restored.
    const LIMIT: f64 = -1.758_099_340_847_376_6;
    let scale = ((LIMIT * LIMIT * rate + 1.0) * (1.0 - rate)).powf(-0.5);
    Ok([x.in_float(|x| (is_kept.select(x, LIMIT) - LIMIT * rate) * scale), is_kept])
}

fn shifted_normal<'e>(call: &Call<'e>) -> Result<Tensor<'e>> {
    let (mean, deviation) = (call.or("mean", Operand::from(0.0))?, call.or("std", Operand::from(1.0))?);
    let shape = if call.has("size") || call.has("self") {
        shape(call)?
    } else {
        let shapes = [&mean, &deviation].map(|each| each.as_tensor().map_or_else(Vec::new, Tensor::shape));
        call.emit.common_shape(&shapes[0], &shapes[1])?
    };
    let element = call.result_element(0)?;
    Ok((normal(call.random_key()?, &shape, opmath(element))? * deviation + mean).cast(element))
}
