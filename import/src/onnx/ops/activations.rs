//! Activation functions and softmax.

use super::prelude::*;
use crate::layers::activations::{elu, exact_gelu, hard_swish, leaky, mish, silu, softplus, tanh_gelu};

pub const OPS: &[Entry] = &[
    op("Relu Sigmoid Softplus Softsign HardSwish Mish", |node| activate(node.op(), node.input()?, [None; 2])),
    op("LeakyRelu ThresholdedRelu Elu HardSigmoid", |node| {
        activate(node.op(), node.input()?, [node.attribute("alpha")?, node.attribute("beta")?])
    }),
    op("Selu", |node| {
        Ok(elu(
            node.input()?,
            node.or("alpha", 1.673_263_192_176_818_8)?,
            node.or("gamma", 1.050_701_022_148_132_3)?,
            1.0,
        ))
    }),
    op("Celu", |node| {
        let alpha = node.or("alpha", 1.0)?;
        Ok(elu(node.input()?, alpha, 1.0, 1.0 / alpha))
    }),
    op("PRelu", |node| node.pair(node.input()?, node.tensor(1)?).map(|[x, slopes]| leaky(x, slopes))),
    op("Shrink", |node| {
        let (x, bias, limit) = (node.input()?, node.or("bias", 0.0)?, node.or("lambd", 0.5)?);
        Ok(x.lt(-limit).select(x + bias, x.gt(limit).select(x - bias, 0)).cast(x.element()))
    }),
    op("Gelu com.microsoft.Gelu", |node| gelu(node, node.input()?)),
    op("Swish", |node| Ok(swish(node.input()?, node.or("alpha", 1.0)?))),
    op("GeGLU", |node| gated(node, gelu(node, node.input()?.widen())?)),
    op("SwiGLU", |node| gated(node, swish(node.input()?.widen(), node.or("alpha", 1.0)?))),
    op("com.microsoft.QuickGelu", |node| Ok(swish(node.input()?, node.or("alpha", 1.702)?))),
    op("com.microsoft.BiasGelu", |node| Ok(exact_gelu(with_bias(node)?))),
    op("com.microsoft.FastGelu", |node| Ok(tanh_gelu(with_bias(node)?))),
    op("com.microsoft.BiasSplitGelu", |node| {
        let [values, gates] = crate::layers::recurrent::gates(with_bias(node)?)?;
        Ok(values * exact_gelu(gates))
    }),
    op("Softmax", |node| softmax(node.input()?, &softmax_axes(node, node.version)?)),
    op("LogSoftmax", |node| {
        Ok(log_softmax(node.input()?, &softmax_axes(node, node.version)?)?.cast(node.input()?.element()))
    }),
    op("Hardmax", |node| {
        let (x, axes) = (node.input()?, softmax_axes(node, node.version)?);
        let rows = x.merge_axes(axes[0]..axes[0] + axes.len())?;
        let best = rows.extreme(Combiner::Max, axes[0])?.1.unsqueeze(axes[0])?;
        node.emit.positions(&rows.shape(), axes[0])?.eq(best).cast(x.element()).reshape(&x.shape())
    }),
];

/// A function by the name that recurrent layers and fused ops give it, with its `alpha` and `beta`.
pub fn activate<'e>(name: &str, x: Tensor<'e>, [alpha, beta]: [Option<f64>; 2]) -> Result<Tensor<'e>> {
    Ok(match name.to_ascii_lowercase().as_str() {
        "relu" => x.maximum(0),
        "tanh" => x.tanh(),
        "sigmoid" => x.in_float(Tensor::sigmoid),
        // Past this limit, the difference from x is lost in f64 too.
        "softplus" => softplus(x, 1.0, 40.0),
        "softsign" => x.in_float(|x| x / (1.0 + x.abs())),
        "hardswish" => hard_swish(x),
        "mish" => mish(x),
        "leakyrelu" => leaky(x, alpha.unwrap_or(0.01_f32.into())),
        "thresholdedrelu" => x.gt(alpha.unwrap_or(1.0)).select(x, 0),
        "elu" => elu(x, alpha.unwrap_or(1.0), 1.0, 1.0),
        "hardsigmoid" => x.in_float(|x| (x * alpha.unwrap_or(0.2_f32.into()) + beta.unwrap_or(0.5)).clamp(0, 1)),
        "affine" => x * alpha.unwrap_or(1.0) + beta.unwrap_or(0.0),
        "scaledtanh" => (x * beta.unwrap_or(1.0)).tanh() * alpha.unwrap_or(1.0),
        "clip" => x.clamp(alpha.unwrap_or(f64::NEG_INFINITY), beta.unwrap_or(f64::INFINITY)),
        _ => return Err(unsupported(format!("the activation {name} is not supported"))),
    })
}

/// How many of `alpha` and `beta` the function takes.
pub fn parameter_count(name: &str) -> usize {
    match name.to_ascii_lowercase().as_str() {
        "hardsigmoid" | "affine" | "scaledtanh" => 2,
        "leakyrelu" | "thresholdedrelu" | "elu" => 1,
        _ => 0,
    }
}

fn gelu<'e>(node: &Node<'e>, x: Tensor<'e>) -> Result<Tensor<'e>> {
    match node.or("approximate", "none")? {
        "none" => Ok(exact_gelu(x)),
        "tanh" => Ok(tanh_gelu(x)),
        other => bail!("there is no approximation called {other}"),
    }
}

fn swish(x: Tensor<'_>, alpha: f64) -> Tensor<'_> {
    if alpha == 1.0 { silu(x) } else { x.in_float(|x| x * (x * alpha).sigmoid()) }
}

fn gated<'e>(node: &Node<'e>, gates: Tensor<'e>) -> Result<Tensor<'e>> {
    let values = node.tensor(1)?;
    Ok((gates * values.widen()).cast(values.element()))
}

fn with_bias<'e>(node: &Node<'e>) -> Result<Tensor<'e>> {
    let x = node.input()?;
    Ok(node.optional(1)?.map_or(x, |bias| x + bias))
}

/// ONNX defines it by steps in the type of `x`, and so do the patterns of attention. Only an axis so long that its sum
/// could overflow a half float is widened.
fn softmax<'e>(x: Tensor<'e>, axes: &[usize]) -> Result<Tensor<'e>> {
    if x.count_along(axes).as_int().is_some_and(|count| count > i16::MAX.into()) {
        return x.softmax(axes);
    }
    x.softmax_in_steps(axes)
}

/// Half floats are widened.
pub fn log_softmax<'e>(x: Tensor<'e>, axes: &[usize]) -> Result<Tensor<'e>> {
    let shifted = x.widen() - x.widen().reduce(Combiner::Max, axes)?.keep(axes)?;
    Ok(shifted - log_of_powers(shifted, axes)?.keep(axes)?)
}

/// `log(sum(exp(x)))`. The terms that are exactly 1 are summed apart, because ONNX wants a log-probability near 0 to
/// keep its digits.
pub fn log_of_powers<'e>(x: Tensor<'e>, axes: &[usize]) -> Result<Tensor<'e>> {
    let (ones, others) = (x.eq(0).cast(x.element()).sum(axes)?, x.eq(0).select(0, x.exp()).sum(axes)?);
    Ok(ones.eq(1).select(others.log1p(), (ones + others).log()))
}

/// Before opset 13, the op takes all the axes from `axis` on as one.
pub fn softmax_axes(node: &Node<'_>, opset: i64) -> Result<Vec<usize>> {
    let x = node.input()?;
    Ok(if opset < 13 { (node.axis(x, 1)?..x.rank()).collect() } else { vec![node.axis(x, -1)?] })
}
