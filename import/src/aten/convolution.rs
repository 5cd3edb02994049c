//! Convolutions of any rank, and their gradients.

use dynopt_dialects::Conv;

use super::prelude::*;
use crate::layers::convolution::{Convolution, Padding};

pub const OPS: &[Entry] = &[
    op("conv1d conv2d conv3d conv1d.padding conv2d.padding conv3d.padding", |call| convolve(call, false)),
    op("conv_transpose1d conv_transpose2d.input conv_transpose3d.input", |call| convolve(call, true)),
    op("convolution _convolution", |call| convolve(call, call.get("transposed")?)),
    many("convolution_backward", |call| {
        let (layer, x) = (layer(call)?, call.tensor("input")?);
        Ok(layer.gradients(x, call.input()?, &padding(call, &layer)?, call.get("transposed")?)?.into())
    }),
];

fn layer<'e>(call: &Call<'e>) -> Result<Convolution<'e>> {
    let filter = call.tensor("weight")?;
    let rank = filter.rank().saturating_sub(2);
    let (strides, dilations) = (call.each("stride", rank, &[1])?, call.each("dilation", rank, &[1])?);
    Convolution::new(filter, Conv { strides, dilations, groups: call.or("groups", 1)? })
}

fn padding(call: &Call<'_>, layer: &Convolution<'_>) -> Result<Vec<Padding>> {
    let each_side = match call.get("padding") {
        Ok("same") => return Ok(layer.same_padding()),
        Ok("valid") => vec![Expr::int(0); layer.rank()],
        _ => call.each("padding", layer.rank(), &[Expr::int(0)])?,
    };
    Ok(each_side.into_iter().map(|amount| [amount.clone(), amount]).collect())
}

fn convolve<'e>(call: &Call<'e>, is_transposed: bool) -> Result<Tensor<'e>> {
    let (input, layer, bias) = (call.input()?, layer(call)?, call.optional("bias")?);
    let is_unbatched = input.rank() == layer.rank() + 1;
    let (x, padding) = (if is_unbatched { input.unsqueeze(0)? } else { input }, padding(call, &layer)?);
    let y = if is_transposed {
        layer.apply_transposed(x, &padding, &call.each("output_padding", layer.rank(), &[Expr::int(0)])?, bias)?
    } else {
        layer.apply(x, &padding, bias)?
    };
    if is_unbatched { y.squeeze(0) } else { Ok(y) }
}
