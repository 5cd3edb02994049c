//! Pooling ops, and their gradients.

use super::prelude::*;
use crate::layers::pooling::{self, Divisor, Sliding, Window};

pub const OPS: &[Entry] = &[
    many(
        "max_pool1d max_pool2d max_pool3d max_pool1d_with_indices max_pool2d_with_indices max_pool3d_with_indices",
        |call| sliding(call)?.max(call.input()?, call.result_count() > 1),
    ),
    op("avg_pool1d avg_pool2d avg_pool3d", |call| sliding(call)?.average(call.input()?, divisor(call)?)),
    op(
        "adaptive_avg_pool1d adaptive_avg_pool2d adaptive_avg_pool3d _adaptive_avg_pool2d _adaptive_avg_pool3d",
        |call| pooling::adaptive_average(call.input()?, &output_size(call)?),
    ),
    many("adaptive_max_pool1d adaptive_max_pool2d adaptive_max_pool3d", |call| {
        pooling::adaptive_max(call.input()?, &output_size(call)?, call.result_count() > 1)
    }),
    many("fractional_max_pool2d fractional_max_pool3d", |call| {
        let x = call.input()?;
        let windows = fractional_windows(call, x)?;
        let best = windows.reduce(Combiner::Max, &(x.rank()..windows.rank()).collect::<Vec<_>>())?;
        pooling::with_positions(x, best, spatial_rank(call)?, call.result_count() > 1, |x, _| {
            fractional_windows(call, x)
        })
    }),
    op("max_unpool2d max_unpool3d", |call| {
        pooling::unpool(call.input()?, call.tensor("indices")?, &output_size(call)?, None)
    }),
    op(
        "max_pool2d_with_indices_backward max_pool3d_with_indices_backward
        adaptive_max_pool2d_backward adaptive_max_pool3d_backward
        fractional_max_pool2d_backward fractional_max_pool3d_backward",
        |call| {
            let x = call.tensor("self")?;
            let plane = &x.shape()[first_spatial_axis(call, x)?..];
            pooling::unpool(call.tensor("grad_output")?, call.tensor("indices")?, plane, Some(Combiner::Add))
        },
    ),
    op("avg_pool2d_backward avg_pool3d_backward", |call| {
        sliding(call)?.average_gradient(call.tensor("self")?, call.tensor("grad_output")?, divisor(call)?)
    }),
    op("_adaptive_avg_pool2d_backward _adaptive_avg_pool3d_backward", |call| {
        pooling::adaptive_average_gradient(call.tensor("self")?, call.tensor("grad_output")?, spatial_rank(call)?)
    }),
];

/// The number of axes that an op such as `avg_pool2d` works on.
pub fn spatial_rank(call: &Call<'_>) -> Result<usize> {
    let Some(rank) = (1..=3).find(|rank| call.name().contains(&format!("{rank}d"))) else {
        bail!("the op's name does not say how many axes it works on")
    };
    Ok(rank)
}

pub fn first_spatial_axis(call: &Call<'_>, x: Tensor<'_>) -> Result<usize> {
    pooling::first_axis(x, spatial_rank(call)?)
}

fn output_size(call: &Call<'_>) -> Result<Vec<Expr>> {
    call.each("output_size", spatial_rank(call)?, &[])
}

fn divisor(call: &Call<'_>) -> Result<Divisor> {
    let counted = if call.or("count_include_pad", true)? { Divisor::ElementsAndPadding } else { Divisor::Elements };
    Ok(call.optional("divisor_override")?.map_or(counted, Divisor::Fixed))
}

fn sliding(call: &Call<'_>) -> Result<Sliding> {
    let (x, rank) = (call.tensor("self")?, spatial_rank(call)?);
    let sizes: Vec<Expr> = call.each("kernel_size", rank, &[])?;
    let (strides, dilations) = (call.each("stride", rank, &sizes)?, call.each("dilation", rank, &[1])?);
    let (padding, ceil_mode) = (call.each("padding", rank, &[0])?, call.or("ceil_mode", false)?);
    let window = |axis: usize| {
        let stride = call.emit.simplify(&strides[axis]).as_int();
        if stride.is_none() {
            // The stride does not matter if one window covers the whole axis.
            let covers_axis = call.emit.equal(&sizes[axis], x.size(first_spatial_axis(call, x)? + axis));
            ensure!(covers_axis && padding[axis] == 0 && !ceil_mode, "the stride must be a constant");
        }
        let (size, stride) = (sizes[axis].clone(), stride.unwrap_or(1));
        Ok(Window { size, stride, dilation: dilations[axis], padding: [padding[axis]; 2].map(Expr::int) })
    };
    Sliding::new((0..rank).map(window).collect::<Result<_>>()?, ceil_mode)
}

/// Windows at pseudo-random intervals, which `random_samples` gives for each plane and spatial axis.
fn fractional_windows<'e>(call: &Call<'e>, x: Tensor<'e>) -> Result<Tensor<'e>> {
    let (emit, input, rank) = (call.emit, call.input()?, spatial_rank(call)?);
    let (first, kernel) = (first_spatial_axis(call, input)?, call.each::<Expr>("kernel_size", rank, &[])?);
    let mut samples = call.tensor("random_samples")?.widen();
    samples = if first == 1 { samples.at(0, 0)? } else { samples.narrow(0, 0, input.size(0))? };
    let shape = [&input.shape()[..first], &call.each("output_size", rank, &[])?, &kernel].concat();
    let mut indices = (0..first).map(|axis| emit.positions(&shape, axis)).collect::<Result<Vec<_>>>()?;
    for (spatial, axis) in (first..input.rank()).enumerate() {
        // The 2D op takes the sample for the width first.
        let which = if rank == 2 { 1 - spatial } else { spatial };
        let sample = samples.at(first, which as i64)?.keep(&(first..shape.len()).collect::<Vec<_>>())?;
        let (turns, last, room) =
            (emit.positions(&shape, axis)?, &shape[axis] - 1, input.size(axis) - &kernel[spatial]);
        let step = emit.tensor(&room, sample.element()) / &last;
        let starts = ((turns + sample) * step).cast(Element::I64) - (sample * step).cast(Element::I64);
        indices.push(turns.eq(last).select(room, starts) + emit.positions(&shape, axis + rank)?);
    }
    x.expand(&input.shape())?.gather(&indices, false)
}
