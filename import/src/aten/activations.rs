//! Activation functions.

use std::f64::consts::{FRAC_1_SQRT_2, FRAC_2_PI};

use super::prelude::*;

pub const OPS: &[Entry] = &[
    op("relu", |call| Ok(call.input()?.maximum(0))),
    op("relu6", |call| Ok(call.input()?.clamp(0, 6))),
    op("hardtanh", |call| {
        let x = call.input()?;
        let bound = |name, default: i64| Ok(call.emit.tensor(call.or(name, Operand::from(default))?, x.element()));
        Ok(x.clamp(bound("min_val", -1)?, bound("max_val", 1)?))
    }),
    op("threshold", |call| {
        let x = call.input()?;
        let limit = call.emit.tensor(call.operand("threshold")?, opmath(x.element()));
        Ok(x.widen().le(limit).select(call.emit.tensor(call.operand("value")?, x.element()), x))
    }),
    op("leaky_relu", |call| Ok(leaky(call.input()?, call.or("negative_slope", Operand::from(0.01))?))),
    op("rrelu rrelu_with_noise", mean_rrelu),
    many("rrelu_with_noise_functional", |call| Ok(vec![mean_rrelu(call)?, call.tensor("noise")?])),
    op("prelu", |call| {
        let (x, slopes) = (call.input()?, call.tensor("weight")?);
        Ok(leaky(x, if x.rank() < 2 { slopes.reshape(&[])? } else { slopes.along(1, x.rank())? }))
    }),
    op("_prelu_kernel", |call| Ok(leaky(call.input()?, call.tensor("weight")?))),
    op("elu", |call| {
        Ok(elu(call.input()?, call.or("alpha", 1.0)?, call.or("scale", 1.0)?, call.or("input_scale", 1.0)?))
    }),
    op("selu", |call| Ok(elu(call.input()?, 1.673_263_242_354_377_2, 1.050_700_987_355_480_5, 1.0))),
    op("celu", |call| {
        let alpha = call.or("alpha", 1.0)?;
        Ok(elu(call.input()?, alpha, 1.0, 1.0 / alpha))
    }),
    op("sigmoid special_expit", |call| Ok(call.input()?.in_float(Tensor::sigmoid))),
    many("log_sigmoid log_sigmoid_forward", |call| {
        let x = call.input()?;
        Ok(vec![x.in_float(log_sigmoid), x.in_float(|x| (-x.abs()).exp())])
    }),
    op("silu", |call| Ok(call.input()?.in_float(|x| x * x.sigmoid()))),
    op("mish", |call| Ok(call.input()?.in_float(|x| x * x.exp().log1p().tanh()))),
    op("gelu", gelu),
    op("softplus", |call| {
        let (beta, limit) = (call.or("beta", 1.0)?, call.or("threshold", 20.0)?);
        Ok(call.input()?.in_float(|x| (x * beta).gt(limit).select(x, (x * beta).exp().log1p() / beta)))
    }),
    op("hardsigmoid", |call| Ok(call.input()?.in_float(|x| (x + 3).clamp(0, 6) / 6))),
    op("hardswish", |call| Ok(call.input()?.in_float(|x| x * (x + 3).clamp(0, 6) / 6))),
    op("hardshrink", |call| {
        let x = call.input()?;
        Ok(x.abs().le(call.or("lambd", 0.5)?).select(0, x))
    }),
    op("softshrink", |call| {
        let limit = call.or("lambd", 0.5)?;
        Ok(call.input()?.in_float(|x| x - x.clamp(-limit, limit)))
    }),
    op("glu", |call| {
        let x = call.input()?;
        let axis = x.axis(call.or("dim", -1)?)?;
        let halves = x.widen().reshape_axes(axis..axis + 1, &[Expr::int(2), x.size(axis).floor_div(2)])?;
        Ok((halves.at(axis, 0)? * halves.at(axis, 1)?.sigmoid()).cast(x.element()))
    }),
];

fn leaky<'e>(x: Tensor<'e>, slope: impl Into<Operand<'e>>) -> Tensor<'e> {
    x.gt(0).select(x, x * slope)
}

fn mean_rrelu<'e>(call: &Call<'e>) -> Result<Tensor<'e>> {
    ensure!(!call.or("training", false)?, "the slopes are random: call model.eval() before the export");
    Ok(leaky(call.input()?, (call.or("lower", 1.0 / 8.0)? + call.or("upper", 1.0 / 3.0)?) / 2.0))
}

fn elu(x: Tensor<'_>, alpha: f64, scale: f64, input_scale: f64) -> Tensor<'_> {
    x.in_float(|x| x.gt(0).select(x * scale, (x * input_scale).map(MapFn::Expm1) * (alpha * scale)))
}

pub fn log_sigmoid(x: Tensor<'_>) -> Tensor<'_> {
    x.minimum(0) - (-x.abs()).exp().log1p()
}

pub fn exact_gelu(x: Tensor<'_>) -> Tensor<'_> {
    x.in_float(|x| x * 0.5 * (1.0 + (x * FRAC_1_SQRT_2).erf()))
}

fn gelu<'e>(call: &Call<'e>) -> Result<Tensor<'e>> {
    let x = call.input()?;
    Ok(match call.or("approximate", "none")? {
        "none" => exact_gelu(x),
        "tanh" => x.in_float(|x| x * 0.5 * (1.0 + ((x + x * x * x * 0.044715) * FRAC_2_PI.sqrt()).tanh())),
        other => bail!("there is no approximation called {other}"),
    })
}
