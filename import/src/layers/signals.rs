//! Window functions, and the frames that they weigh.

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

/// Cuts the last axis into frames that start `step` apart, along a new last axis, and weighs each.
pub fn frames<'e>(x: Tensor<'e>, length: &Expr, step: &Expr, weights: Option<Tensor<'e>>) -> Result<Tensor<'e>> {
    let (emit, last) = (x.emit, x.axis(-1)?);
    let frames = match step.as_int() {
        Some(step) => x.windows(last, length, step, 1)?,
        None => {
            emit.assert(&step.above(0), "the step between frames must be positive")?;
            emit.assert(&length.at_most(x.size(last)), "the signal must be as long as a frame")?;
            let starts = emit.iota((x.size(last) - length).floor_div(step) + 1)? * step;
            x.index_select(last, starts.unsqueeze(1)? + emit.iota(length)?)?
        }
    };
    Ok(weights.map_or(frames, |weights| frames * weights.cast(x.element())))
}
