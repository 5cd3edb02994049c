//! Activation functions.

use super::prelude::*;
use crate::layers::activations::{elu, exact_gelu, hard_swish, leaky, log_sigmoid, mish, silu, softplus, tanh_gelu};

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
    op("silu", |call| Ok(silu(call.input()?))),
    op("mish", |call| Ok(mish(call.input()?))),
    op("gelu", gelu),
    op("softplus", |call| Ok(softplus(call.input()?, call.or("beta", 1.0)?, call.or("threshold", 20.0)?))),
    op("hardsigmoid", |call| Ok(call.input()?.in_float(|x| (x + 3).clamp(0, 6) / 6))),
    op("hardswish", |call| Ok(hard_swish(call.input()?))),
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

fn mean_rrelu<'e>(call: &Call<'e>) -> Result<Tensor<'e>> {
    ensure!(!call.or("training", false)?, "the slopes are random: call model.eval() before the export");
    Ok(leaky(call.input()?, (call.or("lower", 1.0 / 8.0)? + call.or("upper", 1.0 / 3.0)?) / 2.0))
}

fn gelu<'e>(call: &Call<'e>) -> Result<Tensor<'e>> {
    let x = call.input()?;
    Ok(match call.or("approximate", "none")? {
        "none" => exact_gelu(x),
        "tanh" => tanh_gelu(x),
        other => bail!("there is no approximation called {other}"),
    })
}
