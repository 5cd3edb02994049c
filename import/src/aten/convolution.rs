//! Convolutions of any rank, as padding and then `dyn.conv`.

use dynopt_dialects::Conv;

use super::prelude::*;

pub const OPS: &[Entry] = &[
    op("conv1d conv2d conv3d conv1d.padding conv2d.padding conv3d.padding", |call| convolve(call, false)),
    op("conv_transpose1d conv_transpose2d.input conv_transpose3d.input", |call| convolve(call, true)),
    op("convolution _convolution", |call| convolve(call, call.get("transposed")?)),
];

fn convolve<'e>(call: &Call<'e>, is_transposed: bool) -> Result<Tensor<'e>> {
    let (input, filter) = (call.input()?, call.tensor("weight")?.widen());
    let is_unbatched = input.rank() + 1 == filter.rank();
    let x = if is_unbatched { input.unsqueeze(0)? } else { input }.widen();
    ensure!(x.rank() > 2 && x.rank() == filter.rank(), "the weight {} does not fit {}", filter.ty(), input.ty());
    let rank = x.rank() - 2;
    let conv = geometry(call, rank)?;
    let mut y = if is_transposed {
        let extra = call.each("output_padding", rank, &[Expr::int(0)])?;
        transposed(x, filter, conv, &call.each("padding", rank, &[0])?, &extra)?
    } else {
        direct(call, x, filter, conv)?
    };
    if let Some(bias) = call.optional::<Tensor>("bias")? {
        y = y + bias.along(1, y.rank())?;
    }
    Ok(if is_unbatched { y.squeeze(0)? } else { y }.cast(input.element()))
}

pub fn geometry(call: &Call<'_>, rank: usize) -> Result<Conv> {
    let conv = Conv {
        strides: call.each("stride", rank, &[1])?,
        dilations: call.each("dilation", rank, &[1])?,
        groups: call.or("groups", 1)?,
    };
    let is_positive = conv.strides.iter().chain(&conv.dilations).chain([&conv.groups]).all(|&number| number > 0);
    ensure!(is_positive, "strides, dilations and groups must be positive");
    Ok(conv)
}

/// How far a filter's last tap is from its first, along a spatial axis.
pub fn reach(filter: Tensor<'_>, conv: &Conv, axis: usize) -> Expr {
    (filter.size(axis + 2) - 1) * conv.dilations[axis]
}

fn direct<'e>(call: &Call<'e>, mut x: Tensor<'e>, filter: Tensor<'e>, conv: Conv) -> Result<Tensor<'e>> {
    let rank = conv.strides.len();
    let totals: Vec<Expr> = match call.get("padding") {
        Ok("valid") => vec![Expr::int(0); rank],
        Ok("same") => (0..rank).map(|axis| reach(filter, &conv, axis)).collect(),
        _ => call.each("padding", rank, &[Expr::int(0)])?.iter().map(|each_side| each_side * 2).collect(),
    };
    for (axis, total) in totals.iter().enumerate() {
        x = x.pad(axis + 2, total.floor_div(2), total.ceil_div(2), 0)?;
    }
    call.emit.build(Kind::Conv(conv), &[x, filter])
}

/// A transposed convolution spreads the input out by the stride, and convolves that with the mirrored filter.
pub fn transposed<'e>(
    mut x: Tensor<'e>,
    filter: Tensor<'e>,
    conv: Conv,
    padding: &[i64],
    extra: &[Expr],
) -> Result<Tensor<'e>> {
    let rank = conv.strides.len();
    let groups = [Expr::int(conv.groups), filter.size(0).floor_div(conv.groups)];
    let mut mirrored = filter.reshape_axes(0..1, &groups)?.swap_axes(1, 2)?.merge_axes(0..2)?;
    for (spatial, &stride) in conv.strides.iter().enumerate() {
        let axis = spatial + 2;
        mirrored = mirrored.flip(axis)?;
        if stride > 1 {
            x = x.unsqueeze(axis + 1)?.pad(axis + 1, 0, stride - 1, 0)?.merge_axes(axis..axis + 2)?;
        }
        let margin = reach(filter, &conv, spatial) - Expr::int(padding[spatial]);
        x = x.pad(axis, &margin, &margin + (&extra[spatial] - (stride - 1)), 0)?;
    }
    x.emit.build(Kind::Conv(Conv { strides: vec![1; rank], ..conv }), &[x, mirrored])
}
