//! The losses of a classifier.

use super::activations::log_softmax;
use super::prelude::*;
use crate::layers::losses::class_losses;

pub const OPS: &[Entry] = &[
    op("NegativeLogLikelihoodLoss", |node| loss(node, node.input()?.widen())),
    many("SoftmaxCrossEntropyLoss", |node| {
        let scores = node.input()?;
        let logs = log_softmax(scores, &[scores.axis(1)?])?;
        Ok(vec![loss(node, logs)?, logs.cast(scores.element())])
    }),
];

fn loss<'e>(node: &Node<'e>, logs: Tensor<'e>) -> Result<Tensor<'e>> {
    let ignored = node.or("ignore_index", i64::MIN)?.into();
    let [losses, total] = class_losses(logs, node.tensor(1)?, node.optional(2)?, ignored, 0.0)?;
    let loss = match node.or("reduction", "mean")? {
        "none" => losses,
        "sum" => losses.sum(&losses.all_axes())?,
        "mean" => losses.sum(&losses.all_axes())? / total,
        other => bail!("there is no reduction called {other}"),
    };
    Ok(loss.cast(node.input()?.element()))
}
