//! Normalisation.

use dynopt_dialects::Array;

use super::prelude::*;
use crate::layers::activations::silu;
use crate::layers::arithmetic::power;
use crate::layers::normalization::{Affine, Centred, Standardized, by_given_statistics, by_root_mean_square};

pub const OPS: &[Entry] = &[
    many("LayerNormalization", |node| {
        let (x, stash) = (node.input()?, node.element("stash_type", Element::F32)?);
        let standard = Standardized::new(x, &last_axes(node)?, &epsilon(node, 1e-5)?)?;
        let y = affine(node, 1)?.along_last_axes(standard.values);
        Ok(vec![y.cast(x.element()), standard.mean.cast(stash), standard.inverse_deviation.cast(stash)])
    }),
    many("RMSNormalization SimplifiedLayerNormalization", |node| {
        let [x, gain] = node.tensors()?;
        let [y, factor] = by_root_mean_square(x, &last_axes(node)?, &epsilon(node, 1e-5)?)?;
        Ok(vec![(y * gain).cast(gain.element()), factor])
    }),
    many("com.microsoft.SkipLayerNormalization", |node| {
        let sum = with_skip(node, 4)?;
        let standard = Standardized::new(sum, &[sum.axis(-1)?], &epsilon(node, 1e-12)?)?;
        let y = affine(node, 2)?.along_last_axes(standard.values).cast(sum.element());
        Ok(vec![y, standard.mean, standard.inverse_deviation, sum])
    }),
    many("com.microsoft.SkipSimplifiedLayerNormalization", |node| {
        let sum = with_skip(node, 3)?;
        let [y, factor] = by_root_mean_square(sum, &[sum.axis(-1)?], &epsilon(node, 1e-12)?)?;
        let mean = node.emit.full(&factor.shape(), 0, factor.element())?;
        Ok(vec![(y * node.tensor(2)?).cast(sum.element()), mean, factor, sum])
    }),
    many("com.microsoft.EmbedLayerNormalization", embed),
    op("InstanceNormalization", |node| {
        let x = node.input()?;
        if let Some((image, groups)) = before_grouping(x) {
            return group_norm(node, image, groups)?.reshape(&x.shape());
        }
        let standard = Standardized::new(x, &(2..x.rank()).collect::<Vec<_>>(), &epsilon(node, 1e-5)?)?;
        Ok(affine(node, 1)?.along_channels(standard.values)?.cast(x.element()))
    }),
    op("GroupNormalization", |node| group_norm(node, node.input()?, node.positive("num_groups", None)?)),
    op("com.microsoft.GroupNorm", |node| {
        let x = node.input()?;
        let channel = if node.or("channels_last", true)? { x.axis(-1)? } else { 1 };
        let y = group_norm(node, x.move_axis(channel, 1)?, node.positive("groups", None)?)?.move_axis(1, channel)?;
        Ok(if node.get("activation")? { silu(y) } else { y })
    }),
    many("BatchNormalization", batch_norm),
    op("MeanVarianceNormalization", |node| {
        let (x, dims) = (node.input()?, node.or::<Vec<i64>>("axes", vec![0, 2, 3])?);
        let axes = if dims.is_empty() { x.all_axes() } else { x.axes(&dims)? };
        let centred = Centred::new(x, &axes)?;
        let deviation = centred.variance(0.0)?.sqrt().keep(&axes)? + epsilon(node, 1e-9)?;
        Ok(((x.widen() - centred.rounded_mean.keep(&axes)?) / deviation.cast(x.widen().element())).cast(x.element()))
    }),
    op("LpNormalization", |node| {
        let (x, order) = (node.input()?, node.positive("p", Some(2))? as f64);
        let (wide, axes) = (x.cast(Element::F64), [node.axis(x, -1)?]);
        let norm = power(power(wide.abs(), &order.into()).sum(&axes)?, &(1.0 / order).into()).keep(&axes)?;
        Ok(norm.eq(0).select(0, wide / norm).cast(x.element()))
    }),
    op("LRN", |node| {
        let (x, size) = (node.input()?.widen(), node.positive("size", None)?);
        let sums = (x * x).pad(x.axis(1)?, (size - 1) / 2, size / 2, 0)?.windows(1, size, 1, 1)?.sum(&[x.rank()])?;
        let base = sums * (node.or("alpha", 1e-4)? / size as f64) + node.or::<f64>("bias", 1.0)?;
        Ok((x / power(base, &node.or::<f64>("beta", 0.75)?.into())).cast(node.input()?.element()))
    }),
];

fn epsilon<'e>(node: &Node<'e>, default: f32) -> Result<Operand<'e>> {
    node.or::<f64>("epsilon", default.into()).map(Operand::from)
}

fn affine<'e>(node: &Node<'e>, first_input: usize) -> Result<Affine<'e>> {
    Ok(Affine { weight: node.optional(first_input)?, bias: node.optional(first_input + 1)? })
}

fn last_axes(node: &Node<'_>) -> Result<Vec<usize>> {
    let x = node.input()?;
    Ok((node.axis(x, -1)?..x.rank()).collect())
}

fn with_skip<'e>(node: &Node<'e>, bias: usize) -> Result<Tensor<'e>> {
    let x = node.input()?;
    let [x, skip] = node.pair(node.optional(bias)?.map_or(x, |bias| x + bias), node.tensor(1)?)?;
    Ok(x + skip)
}

/// Exporters write a group norm as the instance norm of a reshape. Its merged axes would hide the channels from the
/// kernels, so this gives what was reshaped, and the number of groups.
fn before_grouping(x: Tensor<'_>) -> Option<(Tensor<'_>, i64)> {
    let image = x.emit.wrap(x.value.made_by(dynopt_dialects::Opcode::Reshape)?.input());
    let (channels, groups) = (image.size(1).as_int()?, x.size(1).as_int().filter(|&groups| groups > 0)?);
    let has_samples = x.rank() > 2 && image.rank() > 2 && x.emit.equal(&image.size(0), x.size(0));
    (has_samples && channels % groups == 0).then_some((image, groups))
}

/// Before opset 21, the gain and the bias have one element for each group.
fn group_norm<'e>(node: &Node<'e>, x: Tensor<'e>, groups: i64) -> Result<Tensor<'e>> {
    let standard = Standardized::by_groups(x, groups, &epsilon(node, 1e-5)?)?;
    let each_channel = |input| {
        let parameter = node.tensor(input)?;
        let is_by_group = parameter.count().as_int() == Some(groups);
        // Exporters put ones and zeros here, and apply the real ones afterwards.
        let is_uniform = |all: &Array| (0..all.count()).all(|at| all.bits_at(at) == all.bits_at(0));
        match node.stored.contents(parameter) {
            _ if !is_by_group => Ok(parameter),
            Some(all) if is_uniform(&all) => node.emit.full(&[x.size(1)], all.f64_at(0), all.element()),
            _ => parameter.repeated(0, x.size(1).floor_div(groups), false),
        }
    };
    let affine = Affine { weight: Some(each_channel(1)?), bias: Some(each_channel(2)?) };
    Ok(affine.along_channels(standard.values)?.cast(x.element()))
}

fn batch_norm<'e>(node: &Node<'e>) -> Result<Vec<Tensor<'e>>> {
    let ([input, _, _, mean, variance], epsilon) = (node.tensors()?, epsilon(node, 1e-5)?);
    // Without `spatial`, each element of a sample has statistics of its own.
    let x = if input.rank() < 2 || !node.or("spatial", true)? { input.merge_axes(1..input.rank())? } else { input };
    let finished = |y: Tensor<'e>| y.cast(input.element()).reshape(&input.shape());
    if !node.or("training_mode", false)? {
        return Ok(vec![finished(by_given_statistics(x, [mean, variance], affine(node, 1)?, &epsilon)?[0])?]);
    }
    let axes: Vec<_> = (0..x.rank()).filter(|&axis| axis != 1).collect();
    let (standard, momentum) = (Standardized::new(x, &axes, &epsilon)?, node.or("momentum", 0.9)?);
    let blend =
        |old: Tensor<'e>, new: Tensor<'e>| (old.widen() * momentum + new * (1.0 - momentum)).cast(old.element());
    Ok(vec![
        finished(affine(node, 1)?.along_channels(standard.values)?)?,
        blend(mean, standard.mean.flatten()?),
        blend(variance, Centred::new(x, &axes)?.variance(0.0)?),
    ])
}

/// BERT's embeddings. The second result is the length of each row of the mask.
fn embed<'e>(node: &Node<'e>) -> Result<Vec<Tensor<'e>>> {
    let (emit, ids) = (node.emit, node.input()?);
    let [batch, length] = ids.sizes()?;
    let positions = match node.optional(8)? {
        Some(listed) => node.tensor(3)?.gather(&[listed], false)?,
        None => node.tensor(3)?.narrow(0, 0, length)?,
    };
    let [words, positions] = node.pair(node.tensor(2)?.gather(&[ids], false)?, positions)?;
    let mut sum = words + positions;
    if let Some(segments) = node.optional(1)? {
        sum = sum + node.tensor(4)?.gather(&[segments], false)?;
    }
    let standard = Standardized::new(sum, &[2], &epsilon(node, 1e-12)?)?;
    let lengths = match node.optional(7)? {
        Some(mask) => mask.eq(1).cast(Element::I32).sum(&[1])?,
        None => emit.full(&[batch], 0, Element::I32)?,
    };
    Ok(vec![affine(node, 5)?.along_last_axes(standard.values).cast(sum.element()), lengths, sum])
}
