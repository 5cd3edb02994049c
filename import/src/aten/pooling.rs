//! Pooling over the last axes, as padding, windows and a reduction.

use super::prelude::*;

pub const OPS: &[Entry] = &[
    many("max_pool1d max_pool1d_with_indices", |call| max_pool(call, 1)),
    many("max_pool2d max_pool2d_with_indices", |call| max_pool(call, 2)),
    many("max_pool3d max_pool3d_with_indices", |call| max_pool(call, 3)),
    op("adaptive_avg_pool2d", |call| adaptive_average(call, 2)),
];

/// The windows of the last `rank` axes, which `rank` new last axes run through.
fn windows<'e>(call: &Call<'e>, mut x: Tensor<'e>, rank: usize, fill: Tensor<'e>) -> Result<Tensor<'e>> {
    let kernel: Vec<i64> = call.each("kernel_size", rank, &[])?;
    let (strides, dilations) = (call.each("stride", rank, &kernel)?, call.each("dilation", rank, &[1])?);
    let (padding, first) = (call.each::<i64>("padding", rank, &[0])?, x.axis(-(rank as i64))?);
    for spatial in 0..rank {
        let (size, stride, before) = (x.size(first + spatial), strides[spatial], padding[spatial]);
        ensure!(stride > 0, "the stride must be positive");
        let span = (kernel[spatial] - 1) * dilations[spatial] + 1;
        let mut after = Expr::int(before);
        if call.or("ceil_mode", false)? {
            // The last window may overhang, but must start before the padding does.
            let last = (&size + (2 * before - span))
                .ceil_div(stride)
                .minimum((&size + (before - 1)).floor_div(stride));
            after = last * stride + (span - before) - size;
        }
        x = x.pad(first + spatial, before, after, fill)?;
    }
    (0..rank).try_fold(x, |x, spatial| {
        x.windows(first + spatial, kernel[spatial], strides[spatial], dilations[spatial])
    })
}

fn max_pool<'e>(call: &Call<'e>, rank: usize) -> Result<Vec<Tensor<'e>>> {
    let (emit, x) = (call.emit, call.input()?);
    let inner: Vec<_> = (x.rank()..x.rank() + rank).collect();
    let values = windows(call, x, rank, emit.constant(Combiner::Max.identity(x.element())))?;
    let best = values.reduce(Combiner::Max, &inner)?;
    if call.result_count() < 2 {
        return Ok(vec![best]);
    }
    let plane = &x.shape()[x.rank() - rank..];
    let positions = emit.iota(Expr::product(plane))?.reshape(plane)?;
    let positions = windows(call, positions, rank, emit.tensor(i64::MAX, Element::I64))?;
    // PyTorch keeps the first of equal numbers, but the last NaN.
    let first_best =
        values.eq(best.keep(&inner)?).select(positions, i64::MAX).reduce(Combiner::Min, &inner)?;
    let last_nan = values.is_nan().select(positions, -1).reduce(Combiner::Max, &inner)?;
    Ok(vec![best, best.is_nan().select(last_nan, first_best)])
}

fn adaptive_average<'e>(call: &Call<'e>, rank: usize) -> Result<Tensor<'e>> {
    let (x, sizes) = (call.input()?, call.each::<i64>("output_size", rank, &[])?);
    ensure!(sizes.iter().all(|&size| size == 1), "only an output size of 1 is supported");
    let axes: Vec<_> = (x.axis(-(rank as i64))?..x.rank()).collect();
    x.mean(&axes)?.keep(&axes)
}
