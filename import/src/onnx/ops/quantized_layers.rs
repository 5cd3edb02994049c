//! Layers that read quantised tensors. A quantised input is three: its codes, its scale and its zero point.

use super::activations::{activate, softmax_axes};
use super::convolution::convolve;
use super::fused_attention::of_packed;
use super::pooling::{average, over_planes};
use super::prelude::*;
use super::products::{gemm, matmul};
use super::quantization::{dequantized, quantized, quantized_by_range};
use super::stored_codes::Columns;
use crate::onnx::node::{Codes, Quantized};

pub const OPS: &[Entry] = &[
    op("MatMulInteger", |node| integer_product(node, node.tensors()?, [node.optional(2)?, node.optional(3)?])),
    op("QLinearMatMul", |node| {
        let [a, a_scale, a_zero, b, b_scale, b_zero] = node.tensors()?;
        let sums = integer_product(node, [a, b], [Some(a_zero), Some(b_zero)])?;
        requantized(node, dequantized(sums, per_row(a_scale)?.widen() * b_scale.widen(), None), 6)
    }),
    op("com.microsoft.MatMulIntegerToFloat", |node| {
        let [a, b, a_scale, b_scale] = node.tensors()?;
        let sums = integer_product(node, [a, b], [node.optional(4)?, node.optional(5)?])?;
        Ok(with_bias(dequantized(sums, a_scale * b_scale, None), node.optional(6)?).cast(a_scale.element()))
    }),
    op("com.microsoft.DynamicQuantizeMatMul", |node| {
        let [a, a_scale, a_zero] = quantized_by_range(node.input()?)?;
        let sums = integer_product(node, [a, node.tensor(1)?], [Some(a_zero), node.optional(3)?])?;
        Ok(with_bias(dequantized(sums, a_scale * node.tensor(2)?, None), node.optional(4)?))
    }),
    many("com.microsoft.QAttention", |node| {
        let [a, b, bias, a_scale, b_scale] = node.tensors()?;
        let sums = integer_product(node, [a, b], [node.optional(6)?, node.optional(7)?])?;
        of_packed(node, dequantized(sums, a_scale * b_scale, None) + bias, [node.optional(5)?, node.optional(8)?, None])
    }),
    op("com.microsoft.QGemm", |node| {
        let [_, a_scale, _, b, b_scale, b_zero] = node.tensors()?;
        let columns = usize::from(!node.or("transB", false)?);
        let weight = dequantized(b, b_scale.along(columns, 2)?, Some(b_zero.along(columns, 2)?));
        let weight =
            node.known.with_source(weight, Quantized { codes: Codes::along(columns, b, Some(b_zero)), scale: b_scale });
        let bias = node
            .optional(6)?
            .map(|bias| Ok(dequantized(bias, a_scale * b_scale, None) * node.or::<f64>("alpha", 1.0)?));
        let y = gemm(node, [real(node, 0)?, weight], bias.transpose()?)?;
        if node.optional(7)?.is_some() { requantized(node, y, 7) } else { Ok(y) }
    }),
    op("ConvInteger", |node| {
        let sums = integer_convolution(node, node.tensors()?, [node.optional(2)?, node.optional(3)?], Element::F64)?;
        Ok(sums.cast(Element::I64).cast(Element::I32))
    }),
    op("QLinearConv", |node| {
        let [x, x_scale, x_zero, filter, filter_scale, filter_zero] = node.tensors()?;
        let sums = integer_convolution(node, [x, filter], [Some(x_zero), Some(filter_zero)], Element::F32)?;
        let sums = with_bias(sums, node.optional(8)?.map(|bias| bias.along(1, sums.rank())).transpose()?);
        requantized(node, sums * (x_scale * filter_scale).along(1, sums.rank())?, 6)
    }),
    op("com.microsoft.QLinearAdd com.microsoft.QLinearMul", |node| {
        let [a, b] = node.pair(real(node, 0)?, real(node, 3)?)?;
        requantized(node, if node.op() == "QLinearAdd" { a + b } else { a * b }, 6)
    }),
    op("com.microsoft.QLinearSigmoid com.microsoft.QLinearLeakyRelu", |node| {
        let name = node.op().trim_start_matches("QLinear");
        requantized(node, activate(name, real(node, 0)?, [node.attribute("alpha")?, None])?, 3)
    }),
    op("com.microsoft.QLinearSoftmax", |node| {
        requantized(node, real(node, 0)?.softmax(&softmax_axes(node, node.get("opset")?)?)?, 3)
    }),
    op("com.microsoft.QLinearAveragePool com.microsoft.QLinearGlobalAveragePool", |node| {
        let x = real(node, 0)?;
        let channel = if node.or("channels_last", false)? { x.axis(-1)? } else { 1 };
        let x = x.move_axis(channel, 1)?;
        let pooled = if node.op().contains("Global") { over_planes(x, Tensor::mean)? } else { average(node, x)? };
        requantized(node, pooled.move_axis(1, channel)?, 3)
    }),
    op("com.microsoft.QLinearConcat", |node| {
        let parts =
            (2..node.inputs.len().max(3)).step_by(3).map(|first| real(node, first)).collect::<Result<Vec<_>>>()?;
        let [scale, zero] = node.tensors()?;
        Ok(quantized(node.emit.concat(&parts, parts[0].axis(node.get("axis")?)?)?, scale, zero))
    }),
];

/// The value of the three inputs from this one on.
fn real<'e>(node: &Node<'e>, first: usize) -> Result<Tensor<'e>> {
    let (codes, scale, zero) = (node.tensor(first)?, node.tensor(first + 1)?, node.optional(first + 2)?);
    let last = codes.rank().saturating_sub(1);
    Ok(node
        .known
        .with_source(dequantized(codes, scale, zero), Quantized { codes: Codes::along(last, codes, zero), scale }))
}

/// Quantises by the scale in this input, and the zero point in the next.
fn requantized<'e>(node: &Node<'e>, y: Tensor<'e>, scale: usize) -> Result<Tensor<'e>> {
    let zero = node.optional(scale + 1)?.unwrap_or(node.emit.tensor(0, node.input()?.element()));
    Ok(quantized(y, per_row(node.tensor(scale)?)?.cast(Element::F32), per_row(zero)?))
}

fn with_bias<'e>(y: Tensor<'e>, bias: Option<Tensor<'e>>) -> Tensor<'e> {
    bias.map_or(y, |bias| y + bias)
}

/// A vector of parameters of a left operand has one for each row.
fn per_row(parameter: Tensor<'_>) -> Result<Tensor<'_>> {
    match parameter.rank() {
        _ if parameter.count().as_int() == Some(1) => parameter.reshape(&[]),
        1 => parameter.unsqueeze(1),
        _ => Ok(parameter),
    }
}

fn centred<'e>(codes: Tensor<'e>, zero: Option<Tensor<'e>>, element: Element) -> Tensor<'e> {
    zero.map_or(codes.cast(element), |zero| codes.cast(element) - zero.cast(element))
}

/// The exact product in i32. Without a stored weight it is computed in f32, if no sum can be too large for that.
fn integer_product<'e>(
    node: &Node<'e>,
    [a, b]: [Tensor<'e>; 2],
    [a_zero, b_zero]: [Option<Tensor<'e>>; 2],
) -> Result<Tensor<'e>> {
    const EXACT_IN_F32: i64 = 1 << 24;
    ensure!([a, b].iter().all(|codes| matches!(codes.element(), Element::U8 | Element::I8)), "the codes must be bytes");
    let a_zero = a_zero.map(per_row).transpose()?;
    if let Some(columns) = Columns::of_matrix(node, b, b_zero) {
        return columns.multiply(a, a_zero);
    }
    let largest = a.size(a.axis(-1)?) * (255 * 255);
    let element = if node.emit.holds(&largest.at_most(EXACT_IN_F32)) { Element::F32 } else { Element::I32 };
    Ok(matmul(node, centred(a, a_zero, element), centred(b, b_zero, element))?.cast(Element::I32))
}

/// In i32 if the filter is a stored one that the 8-bit kernels can read, and otherwise in `element`. With f32, the
/// sums may be rounded.
fn integer_convolution<'e>(
    node: &Node<'e>,
    [x, filter]: [Tensor<'e>; 2],
    [x_zero, filter_zero]: [Option<Tensor<'e>>; 2],
    element: Element,
) -> Result<Tensor<'e>> {
    if let Some(columns) = Columns::of_filter(node, Codes::along(0, filter, filter_zero)) {
        let columns = if element == Element::F32 { columns.inexact() } else { columns };
        return columns.convolve(x, x_zero, filter);
    }
    let filter_zero = filter_zero.map(|zero| zero.along(0, filter.rank())).transpose()?;
    convolve(node, [centred(x, x_zero, element), centred(filter, filter_zero, element)], None)
}
