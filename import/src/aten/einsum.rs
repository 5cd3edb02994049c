//! Contractions over labelled axes.

use super::prelude::*;
use crate::layers::einsum::{evaluate, tensordot};

pub const OPS: &[Entry] = &[
    op("einsum", einsum).views_of_list(),
    op("tensordot", |call| {
        let (a, b) = (call.input()?, call.tensor("other")?);
        let axes = |x: Tensor<'_>, name| call.get::<Vec<i64>>(name)?.iter().map(|&dim| x.axis(dim)).collect();
        let (a_axes, b_axes): (Result<Vec<_>>, Result<Vec<_>>) = (axes(a, "dims_self"), axes(b, "dims_other"));
        tensordot(a, b, &a_axes?, &b_axes?)
    }),
    op("inner", |call| {
        let (a, b) = (call.input()?, call.tensor("other")?);
        if a.rank() == 0 || b.rank() == 0 { Ok(a * b) } else { tensordot(a, b, &[a.rank() - 1], &[b.rank() - 1]) }
    }),
    op("bilinear", |call| {
        let operands = [call.tensor("input1")?, call.tensor("weight")?, call.tensor("input2")?];
        let product = evaluate("...i,oij,...j->...o", &operands)?;
        Ok(call.optional::<Tensor>("bias")?.map_or(product, |bias| product + bias))
    }),
    op("_trilinear", |call| {
        let spread = |x, axes| {
            let x = call.tensor(x)?;
            let axes: Vec<i64> = call.get(axes)?;
            x.keep(&axes.iter().map(|&dim| wrap_axis(dim, x.rank() + axes.len())).collect::<Result<Vec<_>>>()?)
        };
        let product = spread("i1", "expand1")? * spread("i2", "expand2")? * spread("i3", "expand3")?;
        product.sum(&product.axes(&call.get::<Vec<_>>("sumdim")?)?)
    }),
];

fn einsum<'e>(call: &Call<'e>) -> Result<Tensor<'e>> {
    // Narrow integers become i64 if PyTorch sums them.
    let element = call.result_element(0)?;
    let operands: Vec<_> = call.get::<Vec<Tensor>>("tensors")?.iter().map(|operand| operand.cast(element)).collect();
    evaluate(call.get("equation")?, &operands)
}
