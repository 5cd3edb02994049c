//! Writes a `dyn.int8_matmul` that has no integer kernel as ops on floats.

use dynopt_dialects::ir::{Op, Value};
use dynopt_dialects::{Builder, Combiner, Element, GREATEST_CODE, Kind, MapFn, ProductOperands, Result};
use dynopt_shapes::Expr;

use crate::{Codes, Device};

pub(super) fn expand<'c>(builder: &mut Builder<'c>, op: Op<'c>, device: Device) -> Result<Option<Value<'c>>> {
    let Some(Kind::Int8Matmul { block }) = op.kind() else { return Ok(None) };
    if device.has_int8_products() && Codes::packed(op, device).is_some_and(|(codes, _)| codes.block == block) {
        return Ok(None);
    }
    let ProductOperands { lhs, rhs } = ProductOperands::of(op.operands());
    let lhs = round_blocks(builder, lhs, block as i64)?;
    builder.build(Kind::Matmul, &[lhs, rhs]).map(Some)
}

fn round_blocks<'c>(builder: &mut Builder<'c>, rows: Value<'c>, block: i64) -> Result<Value<'c>> {
    let mut shape = rows.shape();
    let (depth, axis) = (shape.pop().expect("a matrix has columns"), shape.len());
    let mut padded = rows;
    if !builder.facts().divides(&block.into(), &depth) {
        let zero = builder.full(Element::F32, &[], 0.0)?;
        padded = builder.build(Kind::Pad { axis, before: 0.into(), after: (-&depth).modulo(block) }, &[rows, zero])?;
    }
    let count = Expr::product(&shape) * depth.ceil_div(block);
    let blocks = builder.reshape(padded, &[count.clone(), block.into()])?;

    let magnitudes = builder.map(MapFn::Abs, &[blocks])?;
    let peaks = builder.reduce(Combiner::Max, magnitudes, &[1])?;
    let peaks = builder.reshape(peaks, &[count, 1.into()])?;
    let mut everywhere = |number: f32| builder.full(Element::F32, &peaks.shape(), number.into());
    let (share, least, one) = (everywhere(GREATEST_CODE.recip())?, everywhere(f32::MIN_POSITIVE)?, everywhere(1.0)?);
    let scales = builder.map(MapFn::Mul, &[peaks, share])?;
    let scales = builder.map(MapFn::Max, &[scales, least])?;
    let inverses = builder.map(MapFn::Div, &[one, scales])?;

    let (scales, inverses) =
        (builder.broadcast(scales, &blocks.shape())?, builder.broadcast(inverses, &blocks.shape())?);
    let steps = builder.map(MapFn::Mul, &[blocks, inverses])?;
    let codes = builder.map(MapFn::Round, &[steps])?;
    let rounded = builder.map(MapFn::Mul, &[codes, scales])?;
    let rounded = builder.reshape(rounded, &padded.shape())?;
    builder.slice(rounded, axis, 0.into(), depth)
}
