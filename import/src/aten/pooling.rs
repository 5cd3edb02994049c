//! Pooling over the last axes, as windows and a reduction.

use super::prelude::*;

pub const OPS: &[Entry] = &[
    many(
        "max_pool1d max_pool2d max_pool3d max_pool1d_with_indices max_pool2d_with_indices max_pool3d_with_indices",
        |call| {
            let sliding = Sliding::of(call)?;
            greatest(call, |x, fill| sliding.windows(x, fill))
        },
    ),
    op("avg_pool1d avg_pool2d avg_pool3d", |call| {
        let (x, sliding) = (call.input()?, Sliding::of(call)?);
        let windows = sliding.windows(x.widen(), call.emit.tensor(0, x.element()))?;
        let sums = windows.sum(&(x.rank()..windows.rank()).collect::<Vec<_>>())?;
        Ok(sums.quotient(sliding.divisors(call, x, sums)?.cast(sums.element())).cast(x.element()))
    }),
    op(
        "adaptive_avg_pool1d adaptive_avg_pool2d adaptive_avg_pool3d _adaptive_avg_pool2d _adaptive_avg_pool3d",
        adaptive_average,
    ),
    many("adaptive_max_pool1d adaptive_max_pool2d adaptive_max_pool3d", |call| {
        greatest(call, |x, fill| {
            adaptive_sizes(call, x)?.into_iter().try_fold(x, |x, (axis, count)| adaptive_windows(x, axis, &count, fill))
        })
    }),
    many("fractional_max_pool2d fractional_max_pool3d", |call| greatest(call, |x, _| fractional_windows(call, x))),
    op("max_unpool2d max_unpool3d", |call| {
        let plane = call.each("output_size", spatial_rank(call)?, &[])?;
        spread_by_indices(call.input()?, call.tensor("indices")?, &plane, None)
    }),
    op(
        "max_pool2d_with_indices_backward max_pool3d_with_indices_backward
        adaptive_max_pool2d_backward adaptive_max_pool3d_backward
        fractional_max_pool2d_backward fractional_max_pool3d_backward",
        |call| {
            let x = call.tensor("self")?;
            let plane = &x.shape()[first_spatial_axis(call, x)?..];
            spread_by_indices(call.tensor("grad_output")?, call.tensor("indices")?, plane, Some(Combiner::Add))
        },
    ),
    op("avg_pool2d_backward avg_pool3d_backward", average_backward),
    op("_adaptive_avg_pool2d_backward _adaptive_avg_pool3d_backward", adaptive_average_backward),
];

/// The number of axes that an op such as `avg_pool2d` works on.
pub fn spatial_rank(call: &Call<'_>) -> Result<usize> {
    let Some(rank) = (1..=3).find(|rank| call.name().contains(&format!("{rank}d"))) else {
        bail!("the op's name does not say how many axes it works on")
    };
    Ok(rank)
}

pub fn first_spatial_axis(call: &Call<'_>, x: Tensor<'_>) -> Result<usize> {
    x.axis(-(spatial_rank(call)? as i64))
}

/// How windows of one size slide along each spatial axis.
struct Sliding(Vec<Slide>);

struct Slide {
    size: Expr,
    stride: i64,
    dilation: i64,
    before: i64,
    after: Expr,
}

impl Sliding {
    fn of(call: &Call<'_>) -> Result<Self> {
        let rank = spatial_rank(call)?;
        let sizes: Vec<Expr> = call.each("kernel_size", rank, &[])?;
        let (strides, dilations) = (call.each("stride", rank, &sizes)?, call.each("dilation", rank, &[1])?);
        let (padding, overhangs) = (call.each("padding", rank, &[0])?, call.or("ceil_mode", false)?);
        let slide = |axis: usize| {
            let (size, dilation, before) = (sizes[axis].clone(), dilations[axis], padding[axis]);
            let stride = Self::constant_stride(call, axis, &strides[axis], &size)?;
            ensure!(before >= 0, "the padding must not be negative");
            // With `ceil_mode` the last window may overhang, but must start before the padding does.
            let after = if overhangs { ((&size - 1) * dilation).minimum(before + stride - 1) } else { before.into() };
            Ok(Slide { size, stride, dilation, before, after })
        };
        (0..rank).map(slide).collect::<Result<_>>().map(Self)
    }

    /// A stride may be dynamic only if it never matters, because one window covers the whole axis.
    fn constant_stride(call: &Call<'_>, axis: usize, stride: &Expr, size: &Expr) -> Result<i64> {
        if let Some(stride) = call.emit.simplify(stride).as_int() {
            ensure!((1..=i32::MAX.into()).contains(&stride), "the stride must be positive, and fit in 32 bits");
            return Ok(stride);
        }
        let x = call.tensor("self")?;
        let is_padded = call.or::<Vec<i64>>("padding", Vec::new())?.iter().any(|&amount| amount != 0);
        let covers_axis = call.emit.equal(size, x.size(first_spatial_axis(call, x)? + axis));
        ensure!(covers_axis && !is_padded && !call.or("ceil_mode", false)?, "the stride must be a constant");
        Ok(1)
    }

    /// The spatial axes count the windows, and as many new last axes run through each.
    fn windows<'e>(&self, mut x: Tensor<'e>, fill: Tensor<'e>) -> Result<Tensor<'e>> {
        let axes = || (x.rank().saturating_sub(self.0.len())..).zip(&self.0);
        let axes: Vec<_> = axes().collect();
        for &(axis, slide) in &axes {
            x = x.pad(axis, slide.before, &slide.after, fill)?;
        }
        axes.iter().try_fold(x, |x, (axis, slide)| x.windows(*axis, &slide.size, slide.stride, slide.dilation))
    }

    /// The number by which average pooling divides the sum of each window.
    fn divisors<'e>(&self, call: &Call<'e>, x: Tensor<'e>, pooled: Tensor<'e>) -> Result<Tensor<'e>> {
        let emit = call.emit;
        if let Some(divisor) = call.optional::<i64>("divisor_override")? {
            return Ok(emit.tensor(divisor, Element::I64));
        }
        let (first, mut divisors) = (first_spatial_axis(call, x)?, emit.tensor(1, Element::I64));
        for (axis, slide) in (first..).zip(&self.0) {
            let counted = if call.or("count_include_pad", true)? { slide.before } else { 0 };
            if counted == slide.before && emit.equal(&slide.after, counted) {
                divisors = divisors * &slide.size;
                continue;
            }
            let starts = emit.positions(&pooled.shape()[first..], axis - first)? * slide.stride - slide.before;
            divisors = divisors * ((starts + &slide.size).minimum(x.size(axis) + counted) - starts.maximum(-counted));
        }
        Ok(divisors)
    }
}

/// The row-major position of each element in its plane.
fn plane_positions<'e>(call: &Call<'e>, x: Tensor<'e>) -> Result<Tensor<'e>> {
    let plane = &x.shape()[first_spatial_axis(call, x)?..];
    call.emit.iota(Expr::product(plane))?.reshape(plane)
}

/// The greatest element of each window and, if it is asked for, its position.
fn greatest<'e>(
    call: &Call<'e>,
    windows: impl Fn(Tensor<'e>, Tensor<'e>) -> Result<Tensor<'e>>,
) -> Result<Vec<Tensor<'e>>> {
    let (emit, x) = (call.emit, call.input()?);
    let values = windows(x, emit.constant(Combiner::Max.identity(x.element())))?;
    let inner: Vec<_> = (x.rank()..values.rank()).collect();
    let best = values.reduce(Combiner::Max, &inner)?;
    if call.result_count() < 2 {
        return Ok(vec![best]);
    }
    let positions = windows(plane_positions(call, x)?, emit.tensor(i64::MAX, Element::I64))?;
    // PyTorch keeps the first of equal numbers, but the last NaN.
    let first_best = values.eq(best.keep(&inner)?).select(positions, i64::MAX).reduce(Combiner::Min, &inner)?;
    let last_nan = values.is_nan().select(positions, -1).reduce(Combiner::Max, &inner)?;
    Ok(vec![best, best.is_nan().select(last_nan, first_best)])
}

/// Each spatial axis, and the number of windows along it.
fn adaptive_sizes(call: &Call<'_>, x: Tensor<'_>) -> Result<Vec<(usize, Expr)>> {
    Ok((first_spatial_axis(call, x)?..).zip(call.each("output_size", spatial_rank(call)?, &[])?).collect())
}

/// Where each of `count` windows that cover `size` elements starts, and how long it is.
fn adaptive_spans<'e>(x: Tensor<'e>, size: &Expr, count: &Expr) -> Result<(Tensor<'e>, Tensor<'e>)> {
    let scaled = x.emit.iota(count)? * size;
    let starts = scaled.quotient(count);
    Ok((starts, (scaled + (size + count - 1)).quotient(count) - starts))
}

/// `axis` counts the windows, and a new last axis runs through each. The shorter ones are filled up.
fn adaptive_windows<'e>(x: Tensor<'e>, axis: usize, count: &Expr, fill: Tensor<'e>) -> Result<Tensor<'e>> {
    let (emit, size) = (x.emit, x.size(axis));
    emit.assert(&size.above(0), "adaptive pooling needs an axis that is not empty")?;
    let windows = if let Some(length) = emit.facts().exact_div(&size, count) {
        x.reshape_axes(axis..axis + 1, &[count.clone(), length])?
    } else {
        let (starts, lengths) = adaptive_spans(x, &size, count)?;
        let offsets = emit.iota(size.floor_div(count.maximum(1)) + 2)?;
        let picked = x.index_select(axis, (starts.unsqueeze(1)? + offsets).minimum(size - 1))?;
        let trailing: Vec<_> = (2..x.rank() - axis + 1).collect();
        offsets.lt(lengths.unsqueeze(1)?).keep(&trailing)?.select(picked, fill.cast(x.element()))
    };
    windows.move_axis(axis + 1, x.rank())
}

fn adaptive_average<'e>(call: &Call<'e>) -> Result<Tensor<'e>> {
    let (input, sizes) = (call.input()?, adaptive_sizes(call, call.input()?)?);
    if sizes.iter().all(|(_, count)| count.as_int() == Some(1)) {
        let axes: Vec<_> = sizes.iter().map(|&(axis, _)| axis).collect();
        return input.mean(&axes)?.keep(&axes);
    }
    let (mut x, rank) = (input.widen(), input.rank());
    for (axis, count) in sizes {
        let (_, lengths) = adaptive_spans(x, &x.size(axis), &count)?;
        let sums = adaptive_windows(x, axis, &count, call.emit.tensor(0, x.element()))?.sum(&[rank])?;
        x = sums / lengths.along(axis, rank)?;
    }
    Ok(x.cast(input.element()))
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

/// Planes of zeros, with each value at the position in its plane that `indices` gives.
fn spread_by_indices<'e>(
    values: Tensor<'e>,
    indices: Tensor<'e>,
    plane: &[Expr],
    combiner: Option<Combiner>,
) -> Result<Tensor<'e>> {
    let first = values.axis(-(plane.len() as i64))?;
    let flat = |x: Tensor<'e>| x.merge_axes(first..x.rank());
    let zeros = values.emit.full(&[&values.shape()[..first], plane].concat(), 0, values.element())?;
    let base = flat(zeros)?;
    base.scatter(&base.indices_along(first, flat(indices)?)?, flat(values)?, combiner, false)?.reshape(&zeros.shape())
}

/// Adds each window's share to all of its elements.
fn average_backward<'e>(call: &Call<'e>) -> Result<Tensor<'e>> {
    let (x, gradient, sliding) = (call.tensor("self")?, call.tensor("grad_output")?.widen(), Sliding::of(call)?);
    let (first, positions) = (first_spatial_axis(call, x)?, plane_positions(call, x)?);
    let shares = gradient.quotient(sliding.divisors(call, x, gradient)?.cast(gradient.element()));
    // What falls on the padding goes to a spare element.
    let area = positions.count();
    let targets = sliding.windows(positions, call.emit.tensor(&area, Element::I64))?;
    let shape = [&x.shape()[..first], &targets.shape()].concat();
    let shares = shares.keep(&(x.rank()..shape.len()).collect::<Vec<_>>())?.expand(&shape)?;
    let flat = |x: Tensor<'e>| x.merge_axes(first..shape.len());
    let sums = spread_by_indices(flat(shares)?, flat(targets.expand(&shape)?)?, &[&area + 1], Some(Combiner::Add))?;
    Ok(sums.narrow(first, 0, area)?.reshape(&x.shape())?.cast(x.element()))
}

fn adaptive_average_backward<'e>(call: &Call<'e>) -> Result<Tensor<'e>> {
    let (x, mut gradient) = (call.tensor("self")?, call.tensor("grad_output")?.widen());
    let last = x.axis(-1)?;
    for axis in first_spatial_axis(call, x)?..=last {
        let (starts, lengths) = adaptive_spans(x, &x.size(axis), &gradient.size(axis))?;
        let offsets = call.emit.iota(x.size(axis))?.unsqueeze(1)? - starts;
        let shares = (gradient.move_axis(axis, last)? / lengths).unsqueeze(last)?;
        let sums = (offsets.ge(0) & offsets.lt(lengths)).select(shares, 0).sum(&[last + 1])?;
        gradient = sums.move_axis(last, axis)?;
    }
    Ok(gradient.cast(x.element()))
}
