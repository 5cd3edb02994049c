//! Window functions.

use std::f64::consts::TAU;

use super::prelude::*;

/// A window in f64. `shape` gets each position as a fraction of the period.
pub fn window<'e>(
    emit: &'e Emitter<'e>,
    length: &Expr,
    is_periodic: bool,
    shape: impl FnOnce(Tensor<'e>) -> Tensor<'e>,
) -> Result<Tensor<'e>> {
    let period = if is_periodic { length.clone() } else { length - 1 };
    Ok(shape(emit.iota(length)?.cast(Element::F64) / period))
}

pub fn cosines<'e>(phase: Tensor<'e>, weights: &[f64]) -> Tensor<'e> {
    let term = |(harmonic, &weight): (usize, &f64)| (phase * (TAU * harmonic as f64)).map(MapFn::Cos) * weight;
    weights
        .iter()
        .enumerate()
        .skip(1)
        .map(term)
        .fold(phase.emit.tensor(weights[0], Element::F64), |sum, term| sum + term)
}
