//! Layer, RMS, group, instance and batch normalisation.

use super::prelude::*;
use crate::layers::normalization::{Affine, Standardized, by_given_statistics, by_root_mean_square};

pub const OPS: &[Entry] = &[
    many("layer_norm native_layer_norm", layer_norm),
    many("rms_norm _fused_rms_norm", rms_norm),
    many("group_norm native_group_norm", group_norm),
    op("instance_norm", instance_norm),
    many(
        "batch_norm native_batch_norm _native_batch_norm_legit _native_batch_norm_legit.no_stats
         _native_batch_norm_legit_no_training _native_batch_norm_legit_functional _batch_norm_no_update
         _batch_norm_with_update _batch_norm_with_update_functional",
        batch_norm,
    ),
    many("_weight_norm _weight_norm_interface", |call| {
        let (direction, dim) = (call.tensor("v")?, call.or("dim", 0)?);
        let axes: Vec<_> = (0..direction.rank()).filter(|&axis| axis as i64 != dim).collect();
        let v = direction.widen();
        let norm = (v * v).sum(&axes)?.sqrt().keep(&axes)?;
        Ok(vec![(v * (call.tensor("g")? / norm)).cast(direction.element()), norm])
    }),
];

pub fn epsilon<'e>(call: &Call<'e>) -> Result<Operand<'e>> {
    call.or("eps", Operand::from(1e-5))
}

fn affine<'e>(call: &Call<'e>) -> Result<Affine<'e>> {
    Ok(Affine { weight: call.optional("weight")?, bias: call.optional("bias")? })
}

/// The main result, then as many of the others as the op gives, each in its recorded type.
fn with_statistics<'e>(call: &Call<'e>, main: Tensor<'e>, others: &[Tensor<'e>]) -> Result<Vec<Tensor<'e>>> {
    let mut results = vec![main.cast(call.input()?.element())];
    for (result, other) in (1..call.result_count()).zip(others) {
        let other = if call.result_is_empty(result) { call.emit.iota(0)? } else { *other };
        results.push(other.cast(call.result_element(result)?));
    }
    Ok(results)
}

fn normalized_axes(call: &Call<'_>) -> Result<Vec<usize>> {
    let (x, sizes) = (call.input()?, call.get::<Vec<Expr>>("normalized_shape")?);
    let axes: Vec<_> = (x.axis(-(sizes.len() as i64))?..x.rank()).collect();
    for (&axis, size) in axes.iter().zip(&sizes) {
        call.emit.assert(&x.size(axis).equals(size), "the last axes must have the normalized shape")?;
    }
    Ok(axes)
}

fn layer_norm<'e>(call: &Call<'e>) -> Result<Vec<Tensor<'e>>> {
    let standard = Standardized::new(call.input()?, &normalized_axes(call)?, &epsilon(call)?)?;
    with_statistics(call, affine(call)?.along_last_axes(standard.values), &[standard.mean, standard.inverse_deviation])
}

fn rms_norm<'e>(call: &Call<'e>) -> Result<Vec<Tensor<'e>>> {
    let x = call.input()?;
    let machine_epsilon = if x.element() == Element::F64 { f64::EPSILON } else { f32::EPSILON.into() };
    let [y, scale] = by_root_mean_square(x, &normalized_axes(call)?, &call.or("eps", machine_epsilon.into())?)?;
    with_statistics(call, affine(call)?.along_last_axes(y), &[scale])
}

fn group_norm<'e>(call: &Call<'e>) -> Result<Vec<Tensor<'e>>> {
    let groups = call.get(if call.has("group") { "group" } else { "num_groups" })?;
    let standard = Standardized::by_groups(call.input()?, groups, &epsilon(call)?)?;
    with_statistics(call, affine(call)?.along_channels(standard.values)?, &[standard.mean, standard.inverse_deviation])
}

fn running_statistics<'e>(call: &Call<'e>) -> Result<[Tensor<'e>; 2]> {
    let (Some(mean), Some(variance)) = (call.optional("running_mean")?, call.optional("running_var")?) else {
        bail!("outside training, the running mean and variance are needed")
    };
    Ok([mean, variance])
}

fn by_running_statistics<'e>(call: &Call<'e>) -> Result<[Tensor<'e>; 3]> {
    by_given_statistics(call.input()?, running_statistics(call)?, affine(call)?, &epsilon(call)?)
}

/// The running mean and variance after this batch, if the op has them. Unless it is `_functional`, they are stored.
fn update_running<'e>(call: &Call<'e>, standard: &Standardized<'e>) -> Result<Vec<Tensor<'e>>> {
    let mut updated = Vec::new();
    for (name, statistic) in [("running_mean", standard.mean), ("running_var", standard.unbiased_variance()?)] {
        let Some(old) = call.optional::<Tensor>(name)? else { continue };
        let momentum = call.get::<f64>("momentum")?;
        let new = (old.widen() * (1.0 - momentum) + statistic.mean(&[0])?.flatten()? * momentum).cast(old.element());
        if !call.name().ends_with("_functional") {
            call.write(name, new)?;
        }
        updated.push(new);
    }
    Ok(updated)
}

fn instance_norm<'e>(call: &Call<'e>) -> Result<Tensor<'e>> {
    let x = call.input()?;
    if !call.get::<bool>("use_input_stats")? {
        return Ok(by_running_statistics(call)?[0].cast(x.element()));
    }
    let standard = Standardized::new(x, &(2..x.rank()).collect::<Vec<_>>(), &epsilon(call)?)?;
    update_running(call, &standard)?;
    Ok(affine(call)?.along_channels(standard.values)?.cast(x.element()))
}

fn batch_norm<'e>(call: &Call<'e>) -> Result<Vec<Tensor<'e>>> {
    let x = call.input()?;
    ensure!(x.rank() >= 2, "the input needs a batch axis and a channel axis");
    // The `_batch_norm_` ops also give a workspace, which is empty on the CPU.
    let workspace = if call.name().starts_with("_batch_norm_") { vec![call.emit.iota(0)?] } else { Vec::new() };
    if !call.or("training", call.name().contains("with_update"))? {
        let [y, statistics @ ..] = by_running_statistics(call)?;
        return with_statistics(call, y, &[&statistics[..], &workspace, &running_statistics(call)?].concat());
    }
    let axes: Vec<_> = (0..x.rank()).filter(|&axis| axis != 1).collect();
    let standard = Standardized::new(x, &axes, &epsilon(call)?)?;
    let statistics = vec![standard.mean.flatten()?, standard.inverse_deviation.flatten()?];
    let others = [statistics, workspace, update_running(call, &standard)?].concat();
    with_statistics(call, affine(call)?.along_channels(standard.values)?, &others)
}
