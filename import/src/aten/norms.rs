//! Layer, RMS, group, instance and batch normalisation.

use super::prelude::*;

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

/// A tensor with mean 0 and variance 1 along some axes. The statistics keep those axes, with size 1.
pub struct Standardized<'e> {
    pub values: Tensor<'e>,
    mean: Tensor<'e>,
    variance: Tensor<'e>,
    inverse_deviation: Tensor<'e>,
}

fn epsilon<'e>(call: &Call<'e>) -> Result<Operand<'e>> {
    call.or("eps", Operand::from(1e-5))
}

pub fn standardize<'e>(call: &Call<'e>, x: Tensor<'e>, axes: &[usize]) -> Result<Standardized<'e>> {
    let x = x.widen();
    let mean = x.mean(axes)?.keep(axes)?;
    let centred = x - mean;
    let variance = (centred * centred).mean(axes)?.keep(axes)?;
    let inverse_deviation = (variance + epsilon(call)?).rsqrt();
    Ok(Standardized { values: centred * inverse_deviation, mean, variance, inverse_deviation })
}

/// Applies `weight` and `bias`, which run along the channels or else the last axes, and rounds to the input's type.
fn affine<'e>(call: &Call<'e>, mut x: Tensor<'e>, per_channel: bool) -> Result<Tensor<'e>> {
    for (name, function) in [("weight", MapFn::Mul), ("bias", MapFn::Add)] {
        if let Some(parameter) = call.optional::<Tensor>(name)? {
            x = x.zip(function, if per_channel { parameter.along(1, x.rank())? } else { parameter });
        }
    }
    Ok(x.cast(call.input()?.element()))
}

/// The main result, then as many of the others as the op gives, each in its recorded type.
fn with_statistics<'e>(call: &Call<'e>, main: Tensor<'e>, others: &[Tensor<'e>]) -> Result<Vec<Tensor<'e>>> {
    let mut results = vec![main];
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
    let standard = standardize(call, call.input()?, &normalized_axes(call)?)?;
    with_statistics(call, affine(call, standard.values, false)?, &[standard.mean, standard.inverse_deviation])
}

fn rms_norm<'e>(call: &Call<'e>) -> Result<Vec<Tensor<'e>>> {
    let (x, axes) = (call.input()?.widen(), normalized_axes(call)?);
    let machine_epsilon = if x.element() == Element::F64 { f64::EPSILON } else { f32::EPSILON.into() };
    let scale = ((x * x).mean(&axes)?.keep(&axes)? + call.or("eps", Operand::from(machine_epsilon))?).rsqrt();
    with_statistics(call, affine(call, x * scale, false)?, &[scale])
}

fn group_norm<'e>(call: &Call<'e>) -> Result<Vec<Tensor<'e>>> {
    let (x, groups) = (call.input()?, call.get::<i64>(if call.has("group") { "group" } else { "num_groups" })?);
    ensure!(groups > 0, "the number of groups must be positive");
    let grouped = x.reshape_axes(1..2, &[groups.into(), x.size(1).floor_div(groups)])?;
    let standard = standardize(call, grouped.merge_axes(2..grouped.rank())?, &[2])?;
    let statistics = [standard.mean.squeeze(2)?, standard.inverse_deviation.squeeze(2)?];
    with_statistics(call, affine(call, standard.values.reshape(&x.shape())?, true)?, &statistics)
}

/// One factor and one term for each channel, so that frozen statistics fold into constants.
fn by_running_statistics<'e>(call: &Call<'e>) -> Result<(Tensor<'e>, [Tensor<'e>; 2])> {
    let x = call.input()?;
    let vector = |name| Ok(call.optional::<Tensor>(name)?.map(|vector| vector.cast(opmath(x.element()))));
    let (Some(mean), Some(variance)) = (vector("running_mean")?, vector("running_var")?) else {
        bail!("outside training, the running mean and variance are needed")
    };
    let inverse_deviation = 1.0 / (variance + epsilon(call)?).sqrt();
    let scale = vector("weight")?.map_or(inverse_deviation, |weight| weight * inverse_deviation);
    let shift = vector("bias")?.map_or_else(|| -(mean * scale), |bias| bias - mean * scale);
    let y = x.widen() * scale.along(1, x.rank())? + shift.along(1, x.rank())?;
    Ok((y.cast(x.element()), [mean, inverse_deviation]))
}

/// The running mean and variance after this batch, if the op has them. Unless it is `_functional`, they are stored.
fn update_running<'e>(call: &Call<'e>, standard: &Standardized<'e>, count: &Expr) -> Result<Vec<Tensor<'e>>> {
    let unbiased = standard.variance * count / (count - 1);
    let mut updated = Vec::new();
    for (name, statistic) in [("running_mean", standard.mean), ("running_var", unbiased)] {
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
    if !call.get::<bool>("use_input_stats")? {
        return Ok(by_running_statistics(call)?.0);
    }
    let x = call.input()?;
    let axes: Vec<_> = (2..x.rank()).collect();
    let standard = standardize(call, x, &axes)?;
    update_running(call, &standard, &x.count_along(&axes))?;
    affine(call, standard.values, true)
}

fn batch_norm<'e>(call: &Call<'e>) -> Result<Vec<Tensor<'e>>> {
    let x = call.input()?;
    ensure!(x.rank() >= 2, "the input needs a batch axis and a channel axis");
    // The `_batch_norm_` ops also give a workspace, which is empty on the CPU.
    let workspace = if call.name().starts_with("_batch_norm_") { vec![call.emit.iota(0)?] } else { Vec::new() };
    if !call.or("training", call.name().contains("with_update"))? {
        let (y, statistics) = by_running_statistics(call)?;
        let unchanged = [call.tensor("running_mean")?, call.tensor("running_var")?];
        return with_statistics(call, y, &[&statistics[..], &workspace, &unchanged].concat());
    }
    let axes: Vec<_> = (0..x.rank()).filter(|&axis| axis != 1).collect();
    let standard = standardize(call, x, &axes)?;
    let statistics = vec![standard.mean.flatten()?, standard.inverse_deviation.flatten()?];
    let updated = update_running(call, &standard, &x.count_along(&axes))?;
    with_statistics(call, affine(call, standard.values, true)?, &[statistics, workspace, updated].concat())
}
