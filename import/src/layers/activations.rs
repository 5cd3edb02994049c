//! Activation functions.

use std::f64::consts::{FRAC_1_SQRT_2, FRAC_2_PI};

use super::prelude::*;

pub fn leaky<'e>(x: Tensor<'e>, slope: impl Into<Operand<'e>>) -> Tensor<'e> {
    x.gt(0).select(x, x * slope)
}

pub fn elu(x: Tensor<'_>, alpha: f64, scale: f64, input_scale: f64) -> Tensor<'_> {
    x.in_float(|x| x.gt(0).select(x * scale, (x * input_scale).map(MapFn::Expm1) * (alpha * scale)))
}

pub fn log_sigmoid(x: Tensor<'_>) -> Tensor<'_> {
    x.minimum(0) - (-x.abs()).exp().log1p()
}

pub fn exact_gelu(x: Tensor<'_>) -> Tensor<'_> {
    x.in_float(|x| x * 0.5 * (1.0 + (x * FRAC_1_SQRT_2).erf()))
}

pub fn tanh_gelu(x: Tensor<'_>) -> Tensor<'_> {
    x.in_float(|x| x * 0.5 * (1.0 + ((x + x * x * x * 0.044715) * FRAC_2_PI.sqrt()).tanh()))
}

pub fn silu(x: Tensor<'_>) -> Tensor<'_> {
    x.in_float(|x| x * x.sigmoid())
}

pub fn mish(x: Tensor<'_>) -> Tensor<'_> {
    x.in_float(|x| x * x.exp().log1p().tanh())
}

pub fn hard_swish(x: Tensor<'_>) -> Tensor<'_> {
    x.in_float(|x| x * (x + 3).clamp(0, 6) / 6)
}

/// Where `x * beta` is above the limit, it is `x` itself.
pub fn softplus(x: Tensor<'_>, beta: f64, limit: f64) -> Tensor<'_> {
    x.in_float(|x| (x * beta).gt(limit).select(x, (x * beta).exp().log1p() / beta))
}
