//! Loss functions.

use std::f64::consts::TAU;

use super::distances::pairwise_distance;
use super::pointwise::working;
use super::prelude::*;
use super::special::x_log_y;
use crate::layers::activations::log_sigmoid;
use crate::layers::losses::{class_axis, class_losses, with_class_weights};

pub const OPS: &[Entry] = &[
    op("mse_loss", |call| of_error(call, |error| error * error)),
    op("l1_loss", |call| of_error(call, |error| error)),
    op("smooth_l1_loss", |call| {
        let beta = call.or("beta", 1.0)?;
        of_error(call, |error| error.lt(beta).select(0.5 * error * error / beta, error - 0.5 * beta))
    }),
    op("huber_loss", |call| {
        let delta = call.or("delta", 1.0)?;
        of_error(call, |error| error.lt(delta).select(0.5 * error * error, (error - 0.5 * delta) * delta))
    }),
    op("soft_margin_loss", |call| {
        let [x, target] = working(call, ["self", "target"])?;
        reduced(call, (-x * target).exp().log1p())
    }),
    op("binary_cross_entropy", |call| {
        let [x, target] = working(call, ["self", "target"])?;
        call.emit.require(x.ge(0) & x.le(1) & target.ge(0) & target.le(1), "probabilities must be from 0 to 1")?;
        weighted(call, (target - 1) * (-x).log1p().maximum(-100) - target * x.log().maximum(-100))
    }),
    op("binary_cross_entropy_with_logits", |call| {
        let [x, target] = working(call, ["self", "target"])?;
        let emphasis = call.optional::<Tensor>("pos_weight")?.map(|weight| (weight.widen() - 1) * target + 1);
        weighted(call, (1.0 - target) * x - emphasis.map_or(log_sigmoid(x), |emphasis| log_sigmoid(x) * emphasis))
    }),
    op("kl_div", |call| {
        let [x, target] = working(call, ["self", "target"])?;
        let is_log = call.or("log_target", false)?;
        reduced(call, if is_log { target.exp() * (target - x) } else { x_log_y(target, target) - target * x })
    }),
    op("poisson_nll_loss", poisson),
    op("margin_ranking_loss", |call| {
        let (first, second, target) = (call.input()?.widen(), call.tensor("input2")?, call.tensor("target")?);
        reduced(call, (-target * (first - second) + call.or("margin", 0.0)?).maximum(0))
    }),
    op("hinge_embedding_loss", |call| {
        let [x, target] = working(call, ["self", "target"])?;
        let apart = (call.or("margin", 1.0)? - x).maximum(0);
        reduced(call, target.ne(1).select(apart, 0) + target.ne(-1).select(x, 0))
    }),
    op("cosine_embedding_loss", cosine_embedding),
    op("triplet_margin_loss", triplet_margin),
    op("multi_margin_loss", multi_margin),
    many("multilabel_margin_loss multilabel_margin_loss_forward", multilabel_margin),
    many("nll_loss nll_loss2d nll_loss_nd nll_loss_forward nll_loss2d_forward", |call| {
        negative_log_likelihood(call, call.input()?.widen(), 0.0)
    }),
    op("cross_entropy_loss", cross_entropy),
];

#[derive(PartialEq)]
enum Reduction {
    None,
    Mean,
    Sum,
}

fn reduction(call: &Call<'_>) -> Result<Reduction> {
    Ok(match call.or::<i64>("reduction", 1)? {
        0 => Reduction::None,
        1 => Reduction::Mean,
        2 => Reduction::Sum,
        other => bail!("there is no reduction {other}"),
    })
}

/// Applies `reduction`, in which the mean is the sum over `total`.
fn reduced_over<'e>(call: &Call<'e>, losses: Tensor<'e>, total: Operand<'e>) -> Result<Tensor<'e>> {
    let loss = match reduction(call)? {
        Reduction::None => losses,
        Reduction::Mean => losses.sum(&losses.all_axes())? / total,
        Reduction::Sum => losses.sum(&losses.all_axes())?,
    };
    Ok(loss.cast(call.result_element(0)?))
}

fn reduced<'e>(call: &Call<'e>, losses: Tensor<'e>) -> Result<Tensor<'e>> {
    reduced_over(call, losses, losses.count().into())
}

fn weighted<'e>(call: &Call<'e>, losses: Tensor<'e>) -> Result<Tensor<'e>> {
    reduced(call, call.optional::<Tensor>("weight")?.map_or(losses, |weight| losses * weight))
}

/// A loss that depends only on the distance from the target.
fn of_error<'e>(call: &Call<'e>, loss: impl FnOnce(Tensor<'e>) -> Tensor<'e>) -> Result<Tensor<'e>> {
    let [x, target] = working(call, ["self", "target"])?;
    reduced(call, loss((x - target).abs()))
}

fn poisson<'e>(call: &Call<'e>) -> Result<Tensor<'e>> {
    let [x, target] = working(call, ["input", "target"])?;
    let losses =
        if call.get("log_input")? { x.exp() - target * x } else { x - target * (x + call.get::<f64>("eps")?).log() };
    let stirling = target * target.log() - target + 0.5 * (target * TAU).log();
    reduced(call, if call.get("full")? { losses + target.le(1).select(0, stirling) } else { losses })
}

fn cosine_embedding<'e>(call: &Call<'e>) -> Result<Tensor<'e>> {
    const EPSILON: f64 = 1e-12;
    let (a, b, target) = (call.input()?.widen(), call.tensor("input2")?.widen(), call.tensor("target")?);
    let dot = |a: Tensor<'e>, b: Tensor<'e>| (a * b).to_float().sum(&[target.rank()]);
    let cosine = dot(a, b)? / ((dot(a, a)? + EPSILON) * (dot(b, b)? + EPSILON)).sqrt();
    let apart = (cosine - call.or("margin", 0.0)?).maximum(0);
    reduced(call, target.eq(1).select(1.0 - cosine, target.eq(-1).select(apart, 0)))
}

fn triplet_margin<'e>(call: &Call<'e>) -> Result<Tensor<'e>> {
    let (anchor, positive, negative) = (call.input()?, call.tensor("positive")?, call.tensor("negative")?);
    let mut far = pairwise_distance(call, anchor, negative)?;
    if call.or("swap", false)? {
        far = far.minimum(pairwise_distance(call, positive, negative)?);
    }
    reduced(call, (call.or("margin", 1.0)? + pairwise_distance(call, anchor, positive)? - far).maximum(0).widen())
}

fn multi_margin<'e>(call: &Call<'e>) -> Result<Tensor<'e>> {
    let x = call.input()?.at_least_1d()?.widen();
    let classes = x.rank() - 1;
    let target = call.tensor("target")?.reshape(&x.shape()[..classes])?.unsqueeze(classes)?;
    let shortfall = call.or("margin", 1.0)? - x.take_along(classes, target)? + x;
    let mut terms = if call.or("p", 1.0)? == 1.0 { shortfall } else { shortfall * shortfall };
    if let Some(weight) = call.optional::<Tensor>("weight")? {
        terms = terms * weight.flatten()?.gather(&[target], false)?;
    }
    let counts = shortfall.gt(0) & call.emit.iota(x.size(classes))?.ne(target);
    let losses = counts.select(terms, 0).mean(&[classes])?;
    reduced(call, losses.reshape(&call.tensor("target")?.shape())?)
}

/// Each row of the target lists classes, up to its first negative number.
fn multilabel_margin<'e>(call: &Call<'e>) -> Result<Vec<Tensor<'e>>> {
    let (x, target) = (call.input()?.at_least_1d()?.widen(), call.tensor("target")?.at_least_1d()?);
    let last = x.rank() - 1;
    let is_listed = target.ge(0).scan(Combiner::And, last)?;
    let classes = is_listed.select(target, 0);
    let none = call.emit.full(&x.shape(), false, Element::Bool)?;
    let is_target = none.scatter(&none.indices_along(last, classes)?, is_listed, Some(Combiner::Or), false)?;
    let shortfall = 1.0 - x.take_along(last, classes)?.unsqueeze(last + 1)? + x.unsqueeze(last)?;
    let counts = shortfall.gt(0) & is_listed.unsqueeze(last + 1)? & !is_target.unsqueeze(last)?;
    let losses = counts.select(shortfall, 0).sum(&[last, last + 1])? / x.size(last);
    let is_target = is_target.cast(call.input()?.element()).reshape(&call.tensor("target")?.shape())?;
    Ok(vec![reduced(call, losses)?, is_target])
}

/// The loss, and the total weight of the targets that are not ignored.
fn negative_log_likelihood<'e>(call: &Call<'e>, logs: Tensor<'e>, smoothing: f64) -> Result<Vec<Tensor<'e>>> {
    let (target, ignored) = (call.tensor("target")?, call.or("ignore_index", Operand::from(-100))?);
    let [losses, total] = class_losses(logs, target, call.optional("weight")?, ignored, smoothing)?;
    let loss = reduced_over(call, losses, total.into())?;
    let is_totalled = reduction(call)? != Reduction::None || logs.rank() == 1;
    Ok(vec![loss, if is_totalled { total } else { call.emit.tensor(0, total.element()) }.cast(loss.element())])
}

fn cross_entropy<'e>(call: &Call<'e>) -> Result<Tensor<'e>> {
    let (x, target, smoothing) = (call.input()?, call.tensor("target")?.widen(), call.or("label_smoothing", 0.0)?);
    let axis = class_axis(x);
    let logs = x.widen().log_softmax(&[axis])?;
    if !target.element().is_float() {
        return Ok(negative_log_likelihood(call, logs, smoothing)?[0]);
    }
    let uniform = call.emit.tensor(smoothing, target.element()) / x.size(axis);
    let losses =
        -(with_class_weights(logs, call.optional("weight")?)? * (target * (1.0 - smoothing) + uniform)).sum(&[axis])?;
    // With no classes PyTorch counts no samples, so the mean is NaN.
    reduced_over(call, losses, (losses.count() * x.size(axis).minimum(1)).into())
}
