//! Quantising and dequantising.

use dynopt_dialects::{Array, Kind};

use super::indexing::gather;
use super::prelude::*;
use crate::onnx::file::data_type::{Code, DataType};
use crate::onnx::node::{Codes, Grouping, Quantized};

pub const OPS: &[Entry] = &[
    values("QuantizeLinear com.microsoft.QuantizeLinear", |node| Ok(vec![quantize_linear(node)?])),
    op("DequantizeLinear com.microsoft.DequantizeLinear", dequantize_linear),
    many("DynamicQuantizeLinear", |node| Ok(quantized_by_range(node.input()?)?.into())),
    op("com.microsoft.MatMulNBits", block_product),
    op("com.microsoft.GatherBlockQuantized", block_gather),
];

/// An input that may be of a coded type.
fn codes<'e>(node: &Node<'e>, input: usize) -> Result<Tensor<'e>> {
    if let Value::Coded(codes, _) = node.value(input) { Ok(*codes) } else { node.tensor(input) }
}

fn optional_codes<'e>(node: &Node<'e>, input: usize) -> Result<Option<Tensor<'e>>> {
    if matches!(node.value(input), Value::Absent) { Ok(None) } else { codes(node, input).map(Some) }
}

/// Scales or zero points, for the whole of `x`, for each position along an axis or for each block, ready to broadcast.
fn spread<'e>(node: &Node<'e>, parameter: Tensor<'e>, x: Tensor<'e>) -> Result<Tensor<'e>> {
    match node.or("block_size", 0)? {
        _ if parameter.count().as_int() == Some(1) => parameter.reshape(&[]),
        0 => parameter.along(node.axis(x, 1)?, x.rank()),
        block => over_blocks(parameter, node.axis(x, 1)?, block, x),
    }
}

fn over_blocks<'e>(parameter: Tensor<'e>, axis: usize, block: i64, x: Tensor<'e>) -> Result<Tensor<'e>> {
    parameter.repeated(axis, block, false)?.narrow(axis, 0, x.size(axis))
}

/// In f32.
pub fn dequantized<'e>(codes: Tensor<'e>, scale: Tensor<'e>, zero: Option<Tensor<'e>>) -> Tensor<'e> {
    let real = |x: Tensor<'e>| x.cast(Element::F32);
    zero.map_or(real(codes), |zero| real(codes) - real(zero)) * real(scale)
}

/// Rounded and clamped, if the type is an integer's.
pub fn saturated(x: Tensor<'_>, element: Element) -> Tensor<'_> {
    if !x.element().is_float() || !element.is_integer() {
        return x.cast(element);
    }
    let [least, greatest] = [Combiner::Max, Combiner::Min].map(|combiner| combiner.identity(element).f64_at(0));
    let wide = if element.bytes() < 4 { x } else { x.cast(Element::F64) };
    wide.map(MapFn::Round).clamp(least, greatest).cast(element)
}

/// In the type of the zero point.
pub fn quantized<'e>(x: Tensor<'e>, scale: Tensor<'e>, zero: Tensor<'e>) -> Tensor<'e> {
    saturated((x.to_float() / scale).widen().map(MapFn::Round) + zero.cast(Element::F32), zero.element())
}

/// The codes, the scale and the zero point that spread a tensor's range, with 0 in it, over a byte.
pub fn quantized_by_range(x: Tensor<'_>) -> Result<[Tensor<'_>; 3]> {
    let least = x.reduce(Combiner::Min, &x.all_axes())?.minimum(0);
    let greatest = x.reduce(Combiner::Max, &x.all_axes())?.maximum(0);
    let scale = greatest.eq(least).select(1, (greatest - least) / 255);
    let zero = saturated(-least / scale, Element::U8);
    Ok([quantized(x, scale, zero), scale, zero])
}

fn dequantize_linear<'e>(node: &Node<'e>) -> Result<Tensor<'e>> {
    let (x, scale, zero) = (codes(node, 0)?, node.tensor(1)?, optional_codes(node, 2)?);
    let zeros = zero.map(|zero| spread(node, zero, x)).transpose()?;
    let y = dequantized(x, spread(node, scale, x)?, zeros).cast(node.element("output_dtype", scale.element())?);
    // With one scale, the axis need not exist.
    let axis = node.axis(x, 1).unwrap_or(0);
    let grouping = match node.or("block_size", 0)? {
        0_i64 => Grouping::Along(axis),
        length => Grouping::Blocks { axis, length: length as usize },
    };
    let is_narrow = matches!(node.value(0), Value::Coded(_, data_type) if data_type.code().map(Code::bits) <= Some(4));
    let codes = Codes { values: x, bits: if is_narrow { 4 } else { 8 }, zero, grouping };
    Ok(node.known.with_source(y, Quantized { codes, scale }))
}

fn quantize_linear<'e>(node: &Node<'e>) -> Result<Value<'e>> {
    let [x, scale] = node.tensors()?;
    let named = DataType(node.or("output_dtype", 0)?);
    let coded = if let Value::Coded(_, data_type) = node.value(2) { *data_type } else { named };
    let zero = match (optional_codes(node, 2)?, coded.code()) {
        (Some(zero), _) => spread(node, zero, x)?,
        (None, Some(code)) => node.emit.tensor(0, code.holder()),
        (None, None) => node.emit.tensor(0, node.element("output_dtype", Element::U8)?),
    };
    let precision = node.element("precision", scale.element())?;
    let y = quantized(x.cast(precision), spread(node, scale.cast(precision), x)?, zero);
    match coded.code() {
        None => Ok(Value::Tensor(y)),
        Some(Code::Integer { bits, is_signed }) => {
            let least = if is_signed { -(1 << (bits - 1)) } else { 0 };
            Ok(Value::Coded(y.clamp(least, least + (1 << bits) - 1), coded))
        }
        Some(Code::Float { .. }) => Err(unsupported(format!("quantising to {coded} is not supported"))),
    }
}

/// The first `count` codes in each row of bytes, of which the first in a byte has its lowest bits.
fn unpacked<'e>(bytes: Tensor<'e>, bits: i64, count: &Expr) -> Result<Tensor<'e>> {
    ensure!(
        bytes.element() == Element::U8 && matches!(bits, 2 | 4 | 8),
        "codes must be bytes with 2, 4 or 8 bits each"
    );
    let (last, shifts) = (bytes.axis(-1)?, (bytes.emit.iota(8 / bits)? * bits).cast(Element::U8));
    (bytes.unsqueeze(last + 1)?.zip(MapFn::Shr, shifts) & ((1 << bits) - 1))
        .merge_axes(last..last + 2)?
        .narrow(last, 0, count)
}

/// Stored 4-bit zero points as a weight with one in each byte, which is how a product's kernel reads them.
fn stored_zeros<'e>(node: &Node<'e>, zeros: Tensor<'e>, bits: i64, scales: Tensor<'e>) -> Result<Option<Tensor<'e>>> {
    let stored =
        node.stored.contents(zeros).filter(|_| matches!(zeros.value.definition(), Some((Kind::Weight { .. }, _))));
    let (Some(packed), Some(shape)) = (stored, scales.value.ty().static_shape()) else {
        return Ok(None);
    };
    let (blocks, row) = (shape[1], shape[1].div_ceil(2));
    if bits != 4 || packed.element() != Element::U8 || row == 0 || Some(packed.count()) != shape[0].checked_mul(row) {
        return Ok(None);
    }
    let nibbles = |bytes: &[u8]| bytes.iter().flat_map(|byte| [byte & 15, byte >> 4]).take(blocks).collect::<Vec<_>>();
    let array = Array::new(Element::U8, shape, packed.bytes().chunks(row).flat_map(nibbles).collect());
    // A stored array's bytes stay where they are, so their address names it.
    let name = format!("zero_points_{blocks}");
    node.stored.weight(node.emit, packed.bytes().as_ptr().addr(), &name, || Ok(array)).map(Some)
}

fn block_product<'e>(node: &Node<'e>) -> Result<Tensor<'e>> {
    let ([x, packed, scales], bits) = (node.tensors()?, node.positive("bits", Some(4))?);
    ensure!(matches!(bits, 2 | 4 | 8), "codes must have 2, 4 or 8 bits");
    if node.optional(4)?.is_some() {
        return Err(unsupported("`g_idx` is not supported".to_owned()));
    }
    let (depth, width, block) =
        (node.positive("K", None)?, node.positive("N", None)?, node.positive("block_size", None)?);
    let by_column = |x: Tensor<'e>| x.reshape(&[width.into(), x.count().floor_div(width)]);
    let (packed, scales, given) = (by_column(packed)?, by_column(scales)?, node.optional(3)?);
    let zeros = match given {
        Some(zeros) if zeros.element().is_float() => Some(by_column(zeros)?),
        Some(zeros) => Some(match stored_zeros(node, zeros, bits, scales)? {
            Some(stored) => stored,
            None => unpacked(by_column(zeros)?, bits, &scales.size(1))?,
        }),
        None => None,
    };
    let has_kernel = matches!((bits, block), (4 | 8, 16 | 32 | 64 | 128 | 256));
    let weight = if has_kernel && zeros.is_none_or(|zeros| zeros.element() == Element::U8) {
        let operands: Vec<_> = [packed, scales].into_iter().chain(zeros).collect();
        let kind = Kind::Dequantize { bits: bits as usize, block: block as usize, depth: depth.into() };
        node.emit.build(kind, &operands)?
    } else {
        let codes = unpacked(packed, bits, &depth.into())?;
        let zeros = zeros.map_or_else(|| node.emit.full(&scales.shape(), 1 << (bits - 1), Element::U8), Ok)?;
        dequantized(codes, over_blocks(scales, 1, block, codes)?, Some(over_blocks(zeros, 1, block, codes)?))
    };
    let product = x.cast(Element::F32).matmul(weight.transpose_matrices()?)?;
    Ok(node.optional(5)?.map_or(product, |bias| product + bias).cast(x.element()))
}

fn block_gather<'e>(node: &Node<'e>) -> Result<Tensor<'e>> {
    let (mut table, mut zeros, scales) = (codes(node, 0)?, optional_codes(node, 3)?, node.tensor(2)?);
    let (axis, block) = (table.axis(node.or("quantize_axis", 1)?)?, node.positive("block_size", Some(128))?);
    if let Value::Tensor(bytes) = *node.value(0) {
        let (bits, last) = (node.positive("bits", Some(4))?, bytes.rank() - 1);
        table = unpacked(bytes, bits, &(bytes.size(last) * (8 / bits)))?;
        zeros = Some(match zeros {
            Some(zeros) => unpacked(zeros, bits, &scales.size(last))?,
            None => node.emit.full(&scales.shape(), 1 << (bits - 1), Element::U8)?,
        });
    }
    let zeros = zeros.map(|zeros| over_blocks(zeros, axis, block, table)).transpose()?;
    let (rows, index) = (table.axis(node.or("gather_axis", 0)?)?, node.tensor(1)?);
    let pick = |x| gather(node, x, rows, index);
    let picked =
        dequantized(pick(table)?, pick(over_blocks(scales, axis, block, table)?)?, zeros.map(pick).transpose()?);
    Ok(picked.cast(scales.element()))
}
