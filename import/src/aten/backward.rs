//! The gradients of embeddings, norms and softmax. A result that the mask leaves out is dead code.

use super::prelude::*;
use crate::layers::normalization::Saved;

pub const OPS: &[Entry] = &[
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

fn normalization<'e>(call: &Call<'e>, shape: &[Expr], inner: &[usize], shared: &[usize]) -> Result<[Tensor<'e>; 3]> {
    let (input, mean, inverse_deviation) = (call.tensor("input")?, call.tensor("mean")?, call.tensor("rstd")?);
    let saved = Saved { input, mean, inverse_deviation, weight: call.optional("weight")? };
    saved.gradients(call.tensor("grad_out")?, shape, inner, shared)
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
