//! Gives matrix products, convolutions, attention and long concats their operands in forms that their kernels read well.

use std::collections::hash_map::Entry;
use std::collections::{HashMap, HashSet};

use dynopt_dialects::ir::{Block, Op, Value};
use dynopt_dialects::{
    AttentionOperands, Builder, Combiner, Function, GatherOperands, Kind, MapFn, Opcode, ProductOperands, Replacements,
    Result, ScatterOperands, rewrite, walk,
};
use dynopt_shapes::{Expr, Facts};

use super::anchors::pads_depthwise_input;
use super::chains::{has_windows, long_runs, readable_chain, with_axis_last, with_channels_last};
use super::grouping::MOST_RESHAPES;
use super::stages::in_stages;
use super::{Stored, chunks};
use crate::index::{is_dense, stride, view_chain, widened_source, widening_chain};
use crate::panels::{MOST_PACKED_AXES, Packed, has_few_columns, is_widened_unpack};
use crate::patterns::{as_transpose, broadcast_input, inverse, is_unit, permuted, swapping_last_two};
use crate::sink_transposes::displacement;
use crate::{Codes, Device, PassContext, remove_dead_code};

/// A concat tries each of its parts for each element, so a longer one is done in rounds.
const MOST_PARTS: usize = 32;

/// The ops whose kernels start by copying their operands, row by row, into scratch.
const COPY_THEIR_OPERANDS: [Opcode; 7] = [
    Opcode::Fourier,
    Opcode::Lu,
    Opcode::Qr,
    Opcode::Cholesky,
    Opcode::Substitute,
    Opcode::Orthogonalize,
    Opcode::SingularValues,
];

/// Returns the values that must be in memory for that.
pub(super) fn arrange<'c>(function: Function<'c>, context: &mut PassContext) -> Result<Stored<'c>> {
    let device = context.device;
    rewrite(function, &mut |builder, op| super::int8::expand(builder, op, device))?;
    rewrite(function, &mut |builder, op| plain_product(builder, op, device))?;
    let mut arranger = Arranger { device, stored: Stored::new(), transposed_masks: HashMap::new() };
    if !device.is_gpu() {
        rewrite(function, &mut matrix_by_vector)?;
        rewrite(function, &mut |builder, op| in_stages(builder, op, &mut arranger.stored))?;
    }
    let (mut replacements, mut on_tensor_cores) = (Replacements::default(), HashSet::new());
    rewrite(function, &mut |builder, op| {
        let in_chunks =
            device.has_tensor_cores().then(|| chunks::arrange(builder, op, context.products, &mut arranger.stored));
        let operands = match op.opcode() {
            _ if let Some(operands) = in_chunks.transpose()?.flatten() => {
                on_tensor_cores.insert(op);
                operands
            }
            _ if op.is_product() => arranger.product(builder, op)?,
            Some(Opcode::Concat) => arranger.concat(builder, op)?,
            Some(Opcode::Gather) => arranger.gather(builder, op)?,
            _ if op.is_attention() && !device.is_gpu() => arranger.attention(builder, op)?,
            _ => return Ok(None),
        };
        op.operands().into_iter().zip(&operands).for_each(|(old, &new)| replacements.record(old, new));
        op.set_operands(&operands);
        Ok(None)
    })?;
    replacements.finish(function);
    remove_dead_code(function, context)?;
    walk(function, &mut |op, scope| {
        if !on_tensor_cores.contains(&op) {
            arranger.store_operands(op, &scope.facts);
        }
        Ok(())
    })?;
    Ok(arranger.stored)
}

/// A product for which there is no kernel, as one for which there is.
fn plain_product<'c>(builder: &mut Builder<'c>, op: Op<'c>, device: Device) -> Result<Option<Value<'c>>> {
    let is_unpacked_wide = op.is(Opcode::WideMatmul) && Packed::of(op, device).is_none();
    if !(is_unpacked_wide || (op.is(Opcode::Matmul) && op.result().rank() > MOST_PACKED_AXES)) {
        return Ok(None);
    }
    let plain = |operand: Value<'c>| {
        let mut shape = operand.shape();
        if shape.len() > MOST_PACKED_AXES {
            let batch = Expr::product(&shape[..shape.len() - 2]);
            shape.splice(..shape.len() - 2, [batch]);
        }
        let flat = builder.reshape(operand, &shape)?;
        builder.cast(flat, op.result().element())
    };
    let operands = op.operands().into_iter().map(plain).collect::<Result<Vec<_>>>()?;
    let product = builder.build(Kind::Matmul, &operands)?;
    builder.reshape(product, &op.result().shape()).map(Some)
}

/// A product with few columns or one row, whose right operand is not stored as panels, as a sum. The product's kernel would
/// leave most lanes empty, or copy the matrix to use it once.
fn matrix_by_vector<'c>(builder: &mut Builder<'c>, op: Op<'c>) -> Result<Option<Value<'c>>> {
    if !(op.is(Opcode::Matmul) && op.result().element().is_float()) {
        return Ok(None);
    }
    let (ProductOperands { lhs, rhs }, shape) = (ProductOperands::of(op.operands()), op.result().shape());
    let (last, swapped) = (shape.len() - 1, swapping_last_two(shape.len()));
    let is_packed = |value: &Value<'c>| {
        value.producer().is_some_and(|op| op.is(Opcode::Unpack) || is_widened_unpack(op) || op.is(Opcode::Dequantize))
    };
    if view_chain(rhs).iter().any(is_packed) {
        return Ok(None);
    }
    if !is_unit(&shape[last]) && has_few_columns(op, builder.facts()) {
        return by_columns(builder, lhs, rhs).map(Some);
    }
    // Each is summed along its last axis, or else along the one before.
    let (mut matrix, mut vector, mut axis) = match &shape[last - 1..] {
        [_, columns] if is_unit(columns) => (lhs, rhs, last),
        [rows, _] if is_unit(rows) => (rhs, lhs, last - 1),
        _ => return Ok(None),
    };
    if has_windows(&view_chain(lhs)) {
        return Ok(None);
    }
    match as_transpose(matrix) {
        Some((stored, order)) if order == swapped => (matrix, axis) = (stored, swapped[axis]),
        _ => vector = builder.reshape(vector, &permuted(&vector.shape(), &swapped))?,
    }
    let factors = [matrix, builder.broadcast(vector, &matrix.shape())?];
    let terms = builder.map(MapFn::Mul, &factors)?;
    let sums = builder.reduce(Combiner::Add, terms, &[axis])?;
    builder.reshape(sums, &shape).map(Some)
}

/// A sum over `[rows, columns, depth]`.
fn by_columns<'c>(builder: &mut Builder<'c>, lhs: Value<'c>, rhs: Value<'c>) -> Result<Value<'c>> {
    let (last, columns) = (lhs.rank() - 1, builder.transpose(rhs, &swapping_last_two(rhs.rank()))?);
    let with_axis = |value: Value<'c>, axis: usize, size: Expr| {
        let mut shape = value.shape();
        shape.insert(axis, size);
        shape
    };
    let all = with_axis(lhs, last, rhs.shape().swap_remove(last));
    let mut factors = Vec::new();
    for (operand, lacking) in [(lhs, last), (columns, last - 1)] {
        let thin = builder.reshape(operand, &with_axis(operand, lacking, Expr::int(1)))?;
        factors.push(builder.broadcast(thin, &all)?);
    }
    let terms = builder.map(MapFn::Mul, &factors)?;
    builder.reduce(Combiner::Add, terms, &[last + 1])
}

struct Arranger<'c> {
    device: Device,
    stored: Stored<'c>,
    /// Layers share a mask, and so its transpose.
    transposed_masks: HashMap<(Option<Block<'c>>, Value<'c>), Value<'c>>,
}

/// Each method but the last gives an op's new operands.
impl<'c> Arranger<'c> {
    fn product(&mut self, builder: &mut Builder<'c>, op: Op<'c>) -> Result<Vec<Value<'c>>> {
        let ProductOperands { mut lhs, mut rhs } = ProductOperands::of(op.operands());
        if !op.is(Opcode::Winograd)
            && let Some((windows, image)) = with_channels_last(builder, lhs)?
        {
            lhs = windows;
            self.stored.insert(image);
        }
        let is_packed = Packed::of(op, self.device).is_some() || Codes::packed(op, self.device).is_some();
        // A plain product's tasks pack their own panels.
        let is_unpacked = !self.device.is_gpu() && !is_packed && !op.is(Opcode::Matmul);
        if let Some(format) = self.device.format_for(op).filter(|_| is_unpacked) {
            rhs = Packed::build(builder, rhs, format)?.unpack(builder, rhs)?;
        }
        Ok(vec![lhs, rhs])
    }

    fn concat(&mut self, builder: &mut Builder<'c>, op: Op<'c>) -> Result<Vec<Value<'c>>> {
        let (kind, mut parts) = (Kind::of(op)?, op.operands());
        while parts.len() > MOST_PARTS {
            parts = parts.chunks(MOST_PARTS).map(|some| builder.build(kind.clone(), some)).collect::<Result<_>>()?;
            self.stored.extend(&parts);
        }
        Ok(parts)
    }

    /// An earlier gather is stored with its axes where its source has them, and not with the picked one first.
    fn gather(&mut self, builder: &mut Builder<'c>, op: Op<'c>) -> Result<Vec<Value<'c>>> {
        let mut operands = op.operands();
        if let Some((picked, own)) = as_transpose(op.input())
            && let Some((_, order)) = displacement(op.input()).filter(|(_, order)| *order != own)
            && op.input().users().len() == 1
        {
            let between = builder.transpose(picked, &permuted(&own, &inverse(&order)))?;
            self.stored.insert(between);
            operands[0] = builder.transpose(between, &order)?;
        }
        Ok(operands)
    }

    fn attention(&mut self, builder: &mut Builder<'c>, op: Op<'c>) -> Result<Vec<Value<'c>>> {
        let (mut operands, has_mask) = (op.operands(), op.attention_operands().is_some_and(|all| all.mask.is_some()));
        if let Some(mask) = operands.last_mut().filter(|mask| has_mask && !suits_queries(**mask, builder.facts())) {
            *mask = match self.transposed_masks.entry((op.block(), *mask)) {
                Entry::Occupied(known) => *known.get(),
                Entry::Vacant(new) => {
                    let (restored, transposed) = transpose_twice(builder, *mask)?;
                    self.stored.insert(transposed);
                    *new.insert(restored)
                }
            };
        }
        Ok(operands)
    }

    /// Finds the buffers behind the operands of an op that reads them many times.
    fn store_operands(&mut self, op: Op<'c>, facts: &Facts) {
        let stored = &mut self.stored;
        let store_dense = |operand: Value<'c>, stored: &mut Stored<'c>| {
            stored.insert(deepest(operand, stored, |chain| is_dense(chain, operand.rank() - 1, facts)));
        };
        if op.is_product() {
            let (ProductOperands { lhs, rhs }, packed) =
                (ProductOperands::of(op.operands()), Packed::of(op, self.device));
            let group = Expr::int(packed.map_or(1, |packed| packed.format.group as i64));
            let reads_well = |chain: &[Value<'c>]| {
                let runs = long_runs(chain, facts).filter(|_| !op.is(Opcode::Winograd));
                runs.is_some_and(|runs| facts.divides(&group, &runs.length))
            };
            stored.insert(deepest(lhs, stored, reads_well));
            match (packed, Codes::packed(op, self.device)) {
                (Some(packed), _) => drop(stored.insert(packed.panels)),
                (_, Some((codes, _))) => stored.extend(codes.operands.into_vec()),
                _ if self.device.is_gpu() => store_dense(rhs, stored),
                _ => {
                    let is_dense =
                        |chain: &[Value<'c>]| [1, 2].iter().any(|last| is_dense(chain, rhs.rank() - last, facts));
                    stored.insert(deepest(rhs, stored, is_dense));
                }
            }
        } else if let Some(AttentionOperands { query, key, value, mask }) = op.attention_operands() {
            store_dense(query, stored);
            for rows in [key, value] {
                match halves_behind(rows, stored, facts).filter(|_| !self.device.is_gpu()) {
                    Some(halves) => drop(stored.insert(halves)),
                    None => store_dense(rows, stored),
                }
            }
            stored.extend(mask.map(|mask| deepest(mask, stored, |_| true)));
        } else if op.opcode().is_some_and(|opcode| COPY_THEIR_OPERANDS.contains(&opcode)) {
            // A transpose does better in a kernel of its own.
            let is_crosswise = |operand: &Value<'c>| {
                let (chain, last) = (readable_chain(*operand), operand.rank() - 1);
                let suits = |axis: usize| matches!(stride(&chain, axis, facts), Some(-2..=2));
                // A transform of columns can read them as it would read rows.
                let reads_across = op.kind() == Some(Kind::Fourier { rows: false }) && suits(last - 1);
                !is_unit(&operand.shape()[last]) && !suits(last) && !reads_across
            };
            stored.extend(op.operands().into_iter().filter(is_crosswise));
        } else if op.is(Opcode::Gather) && !self.device.is_gpu() && samples_across_planes(op, facts) {
            stored.insert(op.input());
        } else if op.is(Opcode::Scatter) && !self.device.is_gpu() {
            // A scatter finds its indices one by one, where a scan's epilogue finds them in vectors.
            stored.extend(ScatterOperands::of(op.operands()).indices.into_iter().filter(|&index| follows_scan(index)));
        } else if op.is(Opcode::DepthwiseConv) && !self.device.is_gpu() {
            let behind_pad = |value: &Value<'c>| value.producer().filter(|&op| pads_depthwise_input(op)).map(Op::input);
            let unpadded = |operand| std::iter::successors(Some(operand), behind_pad).last();
            op.operands().into_iter().filter_map(unpadded).for_each(|operand| store_dense(operand, stored));
        }
    }
}

/// Whether a few elementwise ops make a value of a scan's result.
fn follows_scan(value: Value<'_>) -> bool {
    const MOST_OPS: usize = 4;
    let mut values = vec![value];
    (0..MOST_OPS).any(|_| {
        let ops = values.iter().filter_map(|value| value.producer()).filter(|op| op.is_elementwise());
        values = ops.flat_map(Op::operands).collect();
        values.iter().any(|value| value.made_by(Opcode::Scan).is_some())
    })
}

/// Whether a gather is one of several that blend an image's pixels, whose channels are not side by side. After a transposed
/// copy, they load whole vectors.
fn samples_across_planes(gather: Op<'_>, facts: &Facts) -> bool {
    const CORNERS: usize = 4;
    const FEW_CHANNELS: i64 = 7;
    let GatherOperands { source, indices } = GatherOperands::of(gather.operands());
    let last = source.rank() - 1;
    (2..=last).contains(&indices.len())
        && as_transpose(source).is_some()
        && source.users().iter().filter(|user| user.is(Opcode::Gather)).count() >= CORNERS
        && !facts.holds_quickly(&source.shape()[last].at_most(FEW_CHANNELS))
        && !is_dense(&readable_chain(source), last, facts)
}

/// The value furthest behind `operand` that, if stored, lets it be read well.
fn deepest<'c>(operand: Value<'c>, stored: &Stored<'c>, reads_well: impl Fn(&[Value<'c>]) -> bool) -> Value<'c> {
    let chain = readable_chain(operand);
    let end = chain.iter().position(|value| stored.contains(value)).unwrap_or(chain.len() - 1);
    chain[(1..=end).rev().find(|&last| reads_well(&chain[..=last])).unwrap_or(0)]
}

/// The half floats from which an attention can read keys or values, with no widened copy.
fn halves_behind<'c>(operand: Value<'c>, stored: &Stored<'c>, facts: &Facts) -> Option<Value<'c>> {
    let (wide, chain) = (view_chain(operand), widening_chain(operand));
    let source = widened_source(wide[wide.len() - 1]).filter(|_| !wide.iter().any(|value| stored.contains(value)))?;
    let ends = chain.iter().position(|&value| value == source)?..chain.len();
    let end = ends.clone().find(|&end| stored.contains(&chain[end])).unwrap_or(chain.len() - 1);
    let reads_well = |&end: &usize| {
        let reshapes = chain[..end].iter().filter(|view| view.made_by(Opcode::Reshape).is_some()).count();
        reshapes <= MOST_RESHAPES && is_dense(&chain[..=end], operand.rank() - 1, facts)
    };
    (ends.start..=end).rev().find(reads_well).map(|end| chain[end])
}

/// The attention kernel has one query in each lane.
fn suits_queries(mask: Value<'_>, facts: &Facts) -> bool {
    matches!(stride(&readable_chain(mask), mask.rank() - 2, facts), Some(0 | 1))
}

/// The same mask, by way of its transpose, which is returned too. A broadcast stays outside.
fn transpose_twice<'c>(builder: &mut Builder<'c>, mask: Value<'c>) -> Result<(Value<'c>, Value<'c>)> {
    let small = broadcast_input(mask).filter(|input| input.rank() >= 2).unwrap_or(mask);
    let (restored, between) = with_axis_last(builder, small, small.rank() - 2)?;
    Ok((builder.broadcast(restored, &mask.shape())?, between))
}
