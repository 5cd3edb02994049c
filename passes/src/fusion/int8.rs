//! Writes a `dyn.int8_matmul` that has no integer kernel as ops on floats, or for tensor cores as a product of two
//! dequantised operands.

use dynopt_dialects::ir::{Op, Value};
use dynopt_dialects::{Builder, Combiner, Element, Kind, MapFn, ProductOperands, Result, Rounding};
use dynopt_shapes::Expr;

use crate::patterns::swapping_last_two;
use crate::tensor_cores::takes_codes;
use crate::{Codes, Device};

pub(super) fn expand<'c>(builder: &mut Builder<'c>, op: Op<'c>, device: Device) -> Result<Option<Value<'c>>> {
    let Some(Kind::Int8Matmul { block, unscaled }) = op.kind() else { return Ok(None) };
    if device.has_int8_products() && Codes::packed(op, device).is_some_and(|(codes, _)| codes.block == block) {
        return Ok(None);
    }
    let ProductOperands { lhs, rhs } = ProductOperands::of(op.operands());
    let rounded = round_blocks(builder, lhs, block as i64, Rounding::of(unscaled))?;
    let operands = match Codes::of(op).filter(|_| device.has_tensor_cores() && takes_codes(op)) {
        Some(right) => rounded.beside_codes(builder, right)?,
        None => [rounded.as_floats(builder, lhs)?, rhs],
    };
    builder.build(Kind::Matmul, &operands).map(Some)
}

/// A left operand, padded to whole blocks, with a block in each row.
struct Rounded<'c> {
    /// Whole numbers, in f32.
    codes: Value<'c>,
    scales: Value<'c>,
    /// That of the padded operand.
    shape: Vec<Expr>,
}

impl<'c> Rounded<'c> {
    fn as_floats(&self, builder: &mut Builder<'c>, like: Value<'c>) -> Result<Value<'c>> {
        let scales = builder.broadcast(self.scales, &self.codes.shape())?;
        let rounded = builder.map(MapFn::Mul, &[self.codes, scales])?;
        let (rounded, axis) = (builder.reshape(rounded, &self.shape)?, like.rank() - 1);
        builder.slice(rounded, axis, 0.into(), like.shape().swap_remove(axis))
    }

    /// Both operands, with their padding, which on the left is zeros.
    fn beside_codes(&self, builder: &mut Builder<'c>, right: Codes<'c>) -> Result<[Value<'c>; 2]> {
        let ((depth, rows), block) = (self.shape.split_last().expect("a matrix has columns"), right.block);
        let middle = builder.full(Element::F32, &self.codes.shape(), 128.0)?;
        let codes = builder.map(MapFn::Add, &[self.codes, middle])?;
        let codes = builder.cast(codes, Element::U8)?;
        // A code cannot be NaN, so an infinite scale must become one.
        let spoiler = builder.map(MapFn::Sub, &[self.scales, self.scales])?;
        let scales = builder.map(MapFn::Add, &[self.scales, spoiler])?;
        let blocks = builder.facts().simplify(&depth.floor_div(block as i64));
        let left = [builder.reshape(codes, &self.shape)?, builder.reshape(scales, &[rows, &[blocks]].concat())?];
        let left = builder.build(Kind::Dequantize { bits: 8, block, depth: depth.clone() }, &left)?;
        let columns = Kind::Dequantize { bits: right.bits, block, depth: depth.clone() };
        let columns = builder.build(columns, &right.operands.into_vec())?;
        Ok([left, builder.transpose(columns, &swapping_last_two(columns.rank()))?])
    }
}

fn round_blocks<'c>(builder: &mut Builder<'c>, rows: Value<'c>, block: i64, rounding: Rounding) -> Result<Rounded<'c>> {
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
    let (share, least, one) = (everywhere(rounding.share)?, everywhere(rounding.least)?, everywhere(1.0)?);
    let scales = builder.map(MapFn::Mul, &[peaks, share])?;
    let scales = builder.map(MapFn::Max, &[scales, least])?;
    let inverses = builder.map(MapFn::Div, &[one, scales])?;

    let inverses = builder.broadcast(inverses, &blocks.shape())?;
    let mut steps = builder.map(MapFn::Mul, &[blocks, inverses])?;
    for (limit, function) in rounding.limits.into_iter().flatten().zip([MapFn::Max, MapFn::Min]) {
        let limit = builder.full(Element::F32, &steps.shape(), limit.into())?;
        steps = builder.map(function, &[steps, limit])?;
    }
    Ok(Rounded { codes: builder.map(MapFn::Round, &[steps])?, scales, shape: padded.shape() })
}
