//! Random tensors. Each element depends only on a key, which is an i64 scalar, and on its row-major position. So a
//! key gives the same numbers on every target, and however the tensor is split.

use std::f64::consts::TAU;

use super::prelude::*;

/// The state that holds the key of the next call.
pub const RANDOM_KEY: &str = "random_key";

/// A key for the stream with this number. It has nothing in common with the others, or with `key`.
pub fn derive<'e>(key: Tensor<'e>, stream: impl Into<Operand<'e>>) -> Tensor<'e> {
    key.zip(MapFn::Random, stream)
}

/// 64 random bits for each element.
pub fn bits<'e>(key: Tensor<'e>, shape: &[Expr]) -> Result<Tensor<'e>> {
    let positions = key.emit.iota(key.emit.simplify(&Expr::product(shape)))?.reshape(shape)?;
    Ok(key.zip(MapFn::Random, positions))
}

/// Evenly spread over 0 <= x < 1, in steps that a float of this type can take everywhere in that range.
pub fn uniform<'e>(key: Tensor<'e>, shape: &[Expr], element: Element) -> Result<Tensor<'e>> {
    let (digits, whole) = match element {
        Element::BF16 => (8, Element::I32),
        Element::F16 => (11, Element::I32),
        Element::F32 => (24, Element::I32),
        Element::F64 => (53, Element::I64),
        _ => bail!("random fractions cannot be {element}"),
    };
    let steps = bits(key, shape)?.cast(whole) & ((1_i64 << digits) - 1);
    Ok(steps.cast(element) * 0.5_f64.powi(digits))
}

/// With mean 0 and variance 1, by Box and Muller's transform.
pub fn normal<'e>(key: Tensor<'e>, shape: &[Expr], element: Element) -> Result<Tensor<'e>> {
    let [for_radius, for_angle] = [0, 1].map(|stream| uniform(derive(key, stream), shape, opmath(element)));
    let radius = (-2.0 * (1.0 - for_radius?).log()).sqrt();
    Ok((radius * (for_angle? * TAU).map(MapFn::Cos)).cast(element))
}

/// True with this probability, which broadcasts to `shape`.
pub fn bernoulli<'e>(key: Tensor<'e>, shape: &[Expr], probability: impl Into<Operand<'e>>) -> Result<Tensor<'e>> {
    Ok(uniform(key, shape, Element::F32)?.lt(probability))
}

/// Zeroes elements at this rate, and scales the others to keep the mean. The second result says which are kept. It
/// has `shape`, which broadcasts to that of `x`.
pub fn dropout<'e>(key: Tensor<'e>, x: Tensor<'e>, shape: &[Expr], rate: f64) -> Result<[Tensor<'e>; 2]> {
    ensure!((0.0..=1.0).contains(&rate), "the rate of dropout must be from 0 to 1, not {rate}");
    let is_kept = bernoulli(key, shape, 1.0 - rate)?;
    Ok([x * is_kept * if rate < 1.0 { 1.0 / (1.0 - rate) } else { 0.0 }, is_kept])
}
