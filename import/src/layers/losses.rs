//! The loss of a classifier.

use super::prelude::*;

pub fn class_axis(scores: Tensor<'_>) -> usize {
    usize::from(scores.rank() > 1)
}

/// Log-probabilities times the weights of their classes.
pub fn with_class_weights<'e>(logs: Tensor<'e>, weight: Option<Tensor<'e>>) -> Result<Tensor<'e>> {
    weight.map_or(Ok(logs), |weight| Ok(logs * weight.along(class_axis(logs), logs.rank())?))
}

/// The negative log likelihood of each target, and the total weight of those that are not `ignored`.
pub fn class_losses<'e>(
    logs: Tensor<'e>,
    target: Tensor<'e>,
    weight: Option<Tensor<'e>>,
    ignored: Operand<'e>,
    smoothing: f64,
) -> Result<[Tensor<'e>; 2]> {
    let axis = class_axis(logs);
    let mut shape = logs.shape();
    ensure!(axis < shape.len(), "the input needs an axis of classes");
    let class_count = shape.remove(axis);
    let target = target.cast(Element::I64).reshape(&shape)?;
    let counts = target.ne(ignored);
    let (classes, logs) = (counts.select(target, 0), with_class_weights(logs, weight)?);
    let mut losses = -logs.take_along(axis, classes.unsqueeze(axis)?)?.squeeze(axis)?;
    if smoothing > 0.0 {
        losses = losses * (1.0 - smoothing) - logs.sum(&[axis])? * smoothing / class_count;
    }
    let weights = match weight {
        Some(weight) => counts.select(weight.widen().gather(&[classes], false)?, 0),
        None => counts.cast(logs.element()),
    };
    Ok([counts.select(losses, 0), weights.sum(&weights.all_axes())?])
}
