//! The gradient ops of the core set, apart from those of pooling. A result that the mask leaves out is dead code.

use dynopt_dialects::Conv;

use super::convolution::{geometry, reach, transposed};
use super::prelude::*;

pub const OPS: &[Entry] = &[
    many("convolution_backward", convolution),
    op("embedding_dense_backward", embedding),
    many("native_layer_norm_backward", layer_norm),
    many("native_group_norm_backward", group_norm),
    op("_softmax_backward_data", |call| {
        let (gradient, y, axes) = softmax_arguments(call)?;
        Ok((y * (gradient - (gradient * y).sum(&axes)?.keep(&axes)?)).cast(call.result_element(0)?))
    }),
    op("_log_softmax_backward_data", |call| {
        let (gradient, y, axes) = softmax_arguments(call)?;
        Ok((gradient - y.exp() * gradient.sum(&axes)?.keep(&axes)?).cast(call.result_element(0)?))
    }),
    op("native_dropout_backward", |call| Ok(call.input()? * call.tensor("mask")? * call.get::<f64>("scale")?)),
];

fn softmax_arguments<'e>(call: &Call<'e>) -> Result<(Tensor<'e>, Tensor<'e>, Vec<usize>)> {
    let y = call.tensor("output")?.widen();
    Ok((call.input()?.widen(), y, y.axes(&[call.get("dim")?])?))
}

/// A transposed convolution is the gradient of a direct one, so both have a `wide` side, which the direct one reads,
/// and a `narrow` side, which it writes.
fn convolution<'e>(call: &Call<'e>) -> Result<Vec<Tensor<'e>>> {
    let (emit, x, gradient, filter) =
        (call.emit, call.tensor("input")?, call.input()?.widen(), call.tensor("weight")?.widen());
    ensure!(x.rank() > 2 && x.rank() == filter.rank(), "the weight {} does not fit {}", filter.ty(), x.ty());
    let (rank, is_transposed) = (x.rank() - 2, call.get("transposed")?);
    let (conv, padding) = (geometry(call, rank)?, call.each::<i64>("padding", rank, &[0])?);
    let (mut wide, narrow) = if is_transposed { (gradient, x.widen()) } else { (x.widen(), gradient) };
    let mut unread = Vec::new();
    for (spatial, &amount) in padding.iter().enumerate() {
        wide = wide.pad(spatial + 2, amount, amount, 0)?;
        let last_read = (narrow.size(spatial + 2) - 1) * conv.strides[spatial] + reach(filter, &conv, spatial);
        unread.push(wide.size(spatial + 2) - 1 - last_read);
    }
    let cut_like = |y: Tensor<'e>, like: Tensor<'e>| {
        Ok((2..rank + 2).try_fold(y, |y, axis| y.narrow(axis, 0, like.size(axis)))?.cast(x.element()))
    };
    let of_input = match is_transposed {
        true => emit.build(Kind::Conv(conv.clone()), &[wide, filter])?,
        false => transposed(narrow, filter, conv.clone(), &padding, &unread)?,
    };
    // The batch takes the place of the channels that are summed over.
    let groups = [Expr::int(conv.groups), filter.size(1)];
    let by_channel = wide.reshape_axes(1..2, &groups)?.swap_axes(0, 2)?.merge_axes(1..3)?;
    let exchanged = Conv { strides: conv.dilations, dilations: conv.strides, groups: conv.groups };
    let of_filter = emit.build(Kind::Conv(exchanged), &[by_channel, narrow.swap_axes(0, 1)?])?.swap_axes(0, 1)?;
    let of_bias = gradient.sum(&(0..rank + 2).filter(|&axis| axis != 1).collect::<Vec<_>>())?;
    Ok(vec![cut_like(of_input, x)?, cut_like(of_filter, filter)?, of_bias.cast(x.element())])
}

fn embedding<'e>(call: &Call<'e>) -> Result<Tensor<'e>> {
    let (emit, input, rows) = (call.emit, call.input()?, call.tensor("indices")?.flatten()?);
    let (mut gradient, count) = (input.widen().merge_axes(0..input.axis(-1)?)?, call.get::<Expr>("num_weights")?);
    if call.get("scale_grad_by_freq")? {
        let none = emit.full(std::slice::from_ref(&count), 0, Element::I64)?;
        let uses = none.scatter(&[rows], emit.tensor(1, Element::I64), Some(Combiner::Add), false)?;
        gradient = gradient / uses.gather(&[rows], false)?.unsqueeze(1)?;
    }
    let updates = rows.ne(call.operand("padding_idx")?).unsqueeze(1)?.select(gradient, 0);
    let zeros = emit.full(&[count, gradient.size(1)], 0, gradient.element())?;
    Ok(zeros.scatter(&[rows], updates, Some(Combiner::Add), false)?.cast(input.element()))
}

/// The gradients of the input, the weight and the bias of a norm over the `inner` axes. All is reshaped to `shape`,
/// and the parameters run along the axes that are not `shared`.
fn normalization<'e>(call: &Call<'e>, shape: &[Expr], inner: &[usize], shared: &[usize]) -> Result<[Tensor<'e>; 3]> {
    let without = |axes: &[usize]| {
        let size = |(axis, size): (usize, &Expr)| if axes.contains(&axis) { Expr::int(1) } else { size.clone() };
        shape.iter().enumerate().map(size).collect::<Vec<_>>()
    };
    let argument = |name, shape: &[Expr]| call.tensor(name)?.widen().reshape(shape);
    let (input, gradient, scale) =
        (call.tensor("input")?, argument("grad_out", shape)?, argument("rstd", &without(inner))?);
    let standard = (argument("input", shape)? - argument("mean", &without(inner))?) * scale;
    let weighted = if call.has("weight") { gradient * argument("weight", &without(shared))? } else { gradient };
    let mean = |x: Tensor<'e>| x.mean(inner)?.keep(inner);
    let of_input = (weighted - mean(weighted)? - standard * mean(weighted * standard)?) * scale;
    let element = call.or("weight", input)?.element();
    Ok([
        of_input.reshape(&input.shape())?.cast(input.element()),
        (gradient * standard).sum(shared)?.cast(element),
        gradient.sum(shared)?.cast(element),
    ])
}

fn layer_norm<'e>(call: &Call<'e>) -> Result<Vec<Tensor<'e>>> {
    let (x, sizes) = (call.tensor("input")?, call.get::<Vec<Operand>>("normalized_shape")?);
    let axes = x.all_axes();
    let (outer, inner) = axes.split_at(x.axis(-(sizes.len() as i64))?);
    Ok(normalization(call, &x.shape(), inner, outer)?.into())
}

fn group_norm<'e>(call: &Call<'e>) -> Result<Vec<Tensor<'e>>> {
    let groups = call.get::<i64>("group")?;
    ensure!(groups > 0, "the number of groups must be positive");
    let shape = [call.get("N")?, groups.into(), call.get::<Expr>("C")?.floor_div(groups), call.get("HxW")?];
    let [of_input, of_weight, of_bias] = normalization(call, &shape, &[2, 3], &[0, 3])?;
    Ok(vec![of_input, of_weight.flatten()?, of_bias.flatten()?])
}
