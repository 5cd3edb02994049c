//! Matrix products and linear algebra.

use super::activations::activate;
use super::prelude::*;
use super::stored_codes;
use crate::layers::einsum;
use crate::layers::elimination::Lu;

pub const OPS: &[Entry] = &[
    op("MatMul", |node| matmul(node, node.input()?, node.tensor(1)?)),
    op("Gemm", |node| gemm(node, node.tensors()?, node.optional(2)?)),
    op("com.microsoft.FusedGemm", |node| {
        let parameters = [node.attribute("activation_alpha")?, node.attribute("activation_beta")?];
        activate(node.get("activation")?, gemm(node, node.tensors()?, node.optional(2)?)?, parameters)
    }),
    op("com.microsoft.FusedMatMul com.microsoft.TransposeMatMul", |node| {
        let operand = |input, batch_flag, flag| {
            let mut x = node.tensor(input)?;
            if node.or(batch_flag, false)? {
                x = x.move_axis(0, x.axis(-2)?)?;
            }
            if node.or(flag, false)? && x.rank() > 1 { x.transpose_matrices() } else { Ok(x) }
        };
        let product = matmul(node, operand(0, "transBatchA", "transA")?, operand(1, "transBatchB", "transB")?)?;
        Ok(scaled(product, node.or("alpha", 1.0)?))
    }),
    op("GroupedMatMul", grouped),
    op("Einsum", |node| {
        let operands = node.all()?;
        let wide: Vec<_> = operands.iter().map(|operand| operand.widen()).collect();
        Ok(einsum::evaluate(node.get("equation")?, &wide)?.cast(operands[0].element()))
    }),
    op("Det", |node| {
        let x = node.input()?;
        node.emit.assert(&x.size(x.axis(-1)?).equals(x.size(x.axis(-2)?)), "a determinant needs a square matrix")?;
        Ok(Lu::of(x.cast(Element::F64))?.determinant()?.cast(x.element()))
    }),
];

pub fn matmul<'e>(node: &Node<'e>, a: Tensor<'e>, b: Tensor<'e>) -> Result<Tensor<'e>> {
    if let Some(product) = stored_codes::product(node, a, b)? {
        return Ok(product);
    }
    let (left, right) = (a.shape(), b.shape());
    let ([left_batch @ .., _, _], [right_batch @ .., _, _]) = (&left[..], &right[..]) else { return a.matmul(b) };
    let batch = node.broadcasts.common_shape(left_batch, right_batch)?;
    let stretched = |x: Tensor<'e>| node.broadcasts.stretched(x, &[&batch, &x.shape()[x.rank() - 2..]].concat());
    stretched(a)?.matmul(stretched(b)?)
}

fn scaled(x: Tensor<'_>, factor: f64) -> Tensor<'_> {
    if factor == 1.0 { x } else { x * factor }
}

pub fn gemm<'e>(node: &Node<'e>, [a, b]: [Tensor<'e>; 2], term: Option<Tensor<'e>>) -> Result<Tensor<'e>> {
    b.sizes::<2>()?;
    let operand = |x: Tensor<'e>, flag| {
        if node.or(flag, false)? && x.rank() > 1 { x.widen().transpose_matrices() } else { Ok(x.widen()) }
    };
    let (mut result, beta) = (matmul(node, operand(a, "transA")?, operand(b, "transB")?)?, node.or("beta", 1.0)?);
    let in_range =
        |x: Tensor<'e>, factor: f64| if factor == 1.0 || x.element().is_float() { x } else { x.cast(Element::F64) };
    result = scaled(in_range(result, node.or("alpha", 1.0)?), node.or("alpha", 1.0)?);
    if let Some(term) = term.filter(|_| beta != 0.0) {
        let [product, term] = node.pair(result, scaled(in_range(term.widen(), beta), beta))?;
        let element = crate::tensor::promote(product.element(), term.element());
        result = product.cast(element) + term.cast(element);
    }
    Ok(result.cast(a.element()))
}

/// Each group multiplies only the rows that chose it, so no weights are copied for a row.
fn grouped<'e>(node: &Node<'e>) -> Result<Tensor<'e>> {
    let (emit, [x, weights, groups]) = (node.emit, node.tensors()?);
    let weights = if node.or("transB", false)? { weights.transpose_matrices()? } else { weights };
    let ([rows, choices], [count, _, width]) = (groups.sizes()?, weights.sizes()?);
    let (groups, bias) = (groups.flatten()?, node.optional(3)?);
    emit.require(groups.ge(0) & groups.lt(&count), "a group of GroupedMatMul is out of range")?;
    let zeros = emit.full(&[groups.count(), width.clone()], 0, x.element())?;
    let filled = emit.repeat(&count, &[zeros], |group, results| {
        let slots = crate::layers::selection::true_positions(groups.eq(group))?;
        let (chosen, own) = (x.gather(&[slots.quotient(&choices)], false)?, weights.gather(&[group], false)?);
        let mut product = chosen.widen().matmul(own.widen())?;
        if let Some(bias) = bias {
            product = product + bias.gather(&[group], false)?.widen();
        }
        Ok(vec![results[0].scatter(&[slots], product, None, false)?])
    })?;
    filled[0].reshape(&[rows, choices, width])
}
