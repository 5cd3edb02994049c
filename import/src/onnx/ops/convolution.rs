//! Convolutions.

use dynopt_dialects::Conv;

use super::activations::activate;
use super::prelude::*;
use super::stored_codes;
use super::windows::{halves, kernel_of, windows, windows_over};
use crate::layers::activations::silu;
use crate::layers::convolution::{Convolution, with_bias};
use crate::layers::detection::deformed_convolution;
use crate::layers::patches::sum_patches;
use crate::layers::pooling::Window;

pub const OPS: &[Entry] = &[
    op("Conv", |node| convolve(node, node.tensors()?, node.optional(2)?)),
    op("com.microsoft.FusedConv", |node| {
        let y = convolve(node, node.tensors()?, node.optional(2)?)?;
        let (y, parameters) =
            (node.optional(3)?.map_or(y, |term| y + term), node.or("activation_params", Vec::<f64>::new())?);
        node.attribute("activation")?
            .map_or(Ok(y), |name| activate(name, y, [0, 1].map(|at| parameters.get(at).copied())))
    }),
    op("ConvTranspose", transposed),
    op("DeformConv", |node| {
        let [x, filter, offsets] = node.tensors()?;
        let (windows, groups) = (windows(node, x, &kernel_of(filter))?, node.positive("group", Some(1))?);
        let offset_groups = node.positive("offset_group", Some(1))?;
        let y = deformed_convolution(x, filter, offsets, node.optional(4)?, &windows, [groups, offset_groups])?;
        Ok(node.optional(3)?.map_or(Ok(y), |bias| bias.along(1, y.rank()).map(|bias| y + bias))?.cast(x.element()))
    }),
    op("Col2Im", |node| {
        let (plane, kernel) = (node.known.sizes(node.tensor(1)?)?, node.known.sizes(node.tensor(2)?)?);
        sum_patches(node.input()?, &plane, &windows_over(node, &plane, &kernel)?)
    }),
    many("CausalConvWithState com.microsoft.CausalConvWithState", causal),
];

fn convolution<'e>(node: &Node<'e>, filter: Tensor<'e>, windows: &[Window]) -> Result<Convolution<'e>> {
    let (strides, dilations) = windows.iter().map(|window| (window.stride, window.dilation)).unzip();
    Convolution::new(filter, Conv { strides, dilations, groups: node.positive("group", Some(1))? })
}

pub fn convolve<'e>(node: &Node<'e>, [x, filter]: [Tensor<'e>; 2], bias: Option<Tensor<'e>>) -> Result<Tensor<'e>> {
    if let Some(y) = stored_codes::convolution(node, x, filter)? {
        return with_bias(y, bias);
    }
    let windows = windows(node, x, &kernel_of(filter))?;
    let padding: Vec<_> = windows.iter().map(|window| window.padding.clone()).collect();
    convolution(node, filter, &windows)?.apply(x, &padding, bias)
}

fn transposed<'e>(node: &Node<'e>) -> Result<Tensor<'e>> {
    let [x, filter] = node.tensors()?;
    let windows = windows(node, x, &kernel_of(filter))?;
    let extra: Vec<_> = node.each("output_padding", windows.len(), 0)?.into_iter().map(Expr::int).collect();
    let wanted = node.or("output_shape", Vec::<i64>::new())?;
    ensure!(wanted.is_empty() || wanted.len() >= windows.len(), "`output_shape` has too few sizes");
    let padding = |(axis, window): (usize, &Window)| {
        let size = x.size(axis + 2);
        let whole = (&size - 1) * window.stride + &extra[axis] + (&window.size - 1) * window.dilation + 1;
        if !wanted.is_empty() {
            let cut = whole - wanted[wanted.len() - windows.len() + axis];
            // A result that is longer than the whole is extended at its end.
            let [before, _] = halves(node, &cut.maximum(0))?;
            Ok([before.clone(), cut - before])
        } else if node.or("auto_pad", "NOTSET")?.starts_with("SAME") {
            halves(node, &(whole - size * window.stride).maximum(0))
        } else {
            Ok(window.padding.clone())
        }
    };
    let padding = windows.iter().enumerate().map(padding).collect::<Result<Vec<_>>>()?;
    convolution(node, filter, &windows)?.apply_transposed(x, &padding, &extra, node.optional(2)?)
}

/// A depthwise convolution that goes on from the inputs of an earlier call.
fn causal<'e>(node: &Node<'e>) -> Result<Vec<Tensor<'e>>> {
    let (emit, [x, filter], dilation) = (node.emit, node.tensors()?, node.positive("dilation", Some(1))?);
    let ([_, _, length], [channels, _, taps]) = (x.sizes()?, filter.sizes()?);
    let (Some(groups), history) = (channels.as_int(), (taps - 1) * dilation) else {
        bail!("the number of channels must be fixed")
    };
    let whole = node.optional(3)?.map_or_else(|| x.pad(2, &history, 0, 0), |past| emit.concat(&[past, x], 2))?;
    let convolution = Convolution::new(filter, Conv { strides: vec![1], dilations: vec![dilation], groups })?;
    // An empty input would be shorter than the filter.
    let spare = [Expr::int(0), emit.simplify(&(Expr::int(1) - &length).maximum(0))];
    let y = convolution.apply(whole, &[spare], node.optional(2)?)?.narrow(2, 0, &length)?;
    let y = match node.or("activation", "none")? {
        "none" => y,
        "silu" | "swish" => silu(y),
        other => bail!("there is no activation called {other}"),
    };
    Ok(vec![y, whole.narrow(2, length, history)?])
}
