//! Reading and writing at indices, and picking elements by their values.

use super::prelude::*;
use crate::layers::selection::{Distinct, coordinate_rows, first_in_order, order};

pub const OPS: &[Entry] = &[
    values("Gather", |node| {
        // A quantised table may be read before it is dequantised.
        let table = node.value(0);
        let x = if let Value::Coded(codes, _) = table { *codes } else { node.input()? };
        Ok(vec![table.refilled(&mut [gather(node, x, node.axis(x, 0)?, node.tensor(1)?)?].into_iter())])
    }),
    op("GatherElements", |node| {
        let [x, index] = node.tensors()?;
        x.gather(&x.indices_along(node.axis(x, 0)?, index)?, true)
    }),
    op("GatherND", |node| {
        let ([x, index], batch_axes) = (node.tensors()?, node.or("batch_dims", 0)?);
        let shape = &index.shape()[..index.axis(-1)?];
        let batch = (0..wrap_axis(batch_axes, index.rank())?).map(|axis| node.emit.positions(shape, axis));
        x.gather(&batch.chain(coordinates(index)?.into_iter().map(Ok)).collect::<Result<Vec<_>>>()?, true)
    }),
    op("Scatter ScatterElements", |node| {
        let [x, index, updates] = node.tensors()?;
        scatter(node, x, &x.indices_along(node.axis(x, 0)?, index)?, updates)
    }),
    op("ScatterND", |node| {
        let [x, index, updates] = node.tensors()?;
        scatter(node, x, &coordinates(index)?, updates)
    }),
    op("TensorScatter", update_cache),
    op("Compress", |node| {
        let [x, flags] = node.tensors()?;
        let (x, axis) = node.attribute("axis")?.map_or_else(|| Ok((x.flatten()?, 0)), |dim| Ok((x, x.axis(dim)?)))?;
        x.index_select(axis, node.known.true_positions(flags)?)
    }),
    op("NonZero", |node| {
        let x = node.input()?;
        coordinate_rows(node.known.true_positions(x)?, &x.shape())?.transpose_matrices()
    }),
    many("TopK", |node| {
        let count = node.attribute::<i64>("k")?.map_or_else(|| node.known.size(node.tensor(1)?), |k| Ok(k.into()))?;
        first_in_order(node.input()?, node.or("axis", -1)?, node.or("largest", true)?, Some(count))
    }),
    many("Unique", unique),
    op("ReverseSequence", |node| {
        let [x, lengths] = node.tensors()?;
        let (batch, time) = (node.or("batch_axis", 1)?, x.axis(node.or("time_axis", 0)?)?);
        let (times, lengths) = (node.emit.positions(&x.shape(), time)?, lengths.along(x.axis(batch)?, x.rank())?);
        x.take_along(time, times.lt(lengths).select(lengths - 1 - times, times).expand(&x.shape())?)
    }),
    op("Trilu com.microsoft.Trilu", |node| {
        let x = node.input()?;
        let (rows, columns) = crate::layers::elimination::coordinates(x)?;
        let offset = node.optional(1)?.map_or(Ok(0.into()), |offset| node.known.number(offset))?;
        let keeps = if node.or("upper", true)? { MapFn::Ge } else { MapFn::Le };
        Ok((columns - rows).zip(keeps, offset).select(x, node.emit.tensor(0, x.element())))
    }),
];

/// One index whose sign is known is a view.
pub fn gather<'e>(node: &Node<'e>, x: Tensor<'e>, axis: usize, index: Tensor<'e>) -> Result<Tensor<'e>> {
    ensure!(index.element().is_integer(), "indices must be integers");
    if index.count().as_int() == Some(1)
        && let Operand::Int(position) = node.known.number(index)?
    {
        let is_negative = node.emit.holds(&position.below(0));
        if is_negative || node.emit.holds(&position.at_least(0)) {
            let position = if is_negative { position + x.size(axis) } else { position };
            return x.narrow(axis, position, 1)?.reshape_axes(axis..axis + 1, &index.shape());
        }
    }
    x.take(axis, index, true)
}

/// One tensor for each position along the last axis.
fn coordinates(index: Tensor<'_>) -> Result<Vec<Tensor<'_>>> {
    let last = index.axis(-1)?;
    let Some(count @ 0..=32) = index.size(last).as_int() else {
        bail!("the last axis of the indices must have a fixed size, up to the rank")
    };
    (0..count).map(|position| index.at(last, position)).collect()
}

fn scatter<'e>(node: &Node<'e>, x: Tensor<'e>, indices: &[Tensor<'e>], updates: Tensor<'e>) -> Result<Tensor<'e>> {
    match node.or("reduction", "none")? {
        "none" => x.scatter(indices, updates, None, true),
        name @ ("add" | "mul" | "max" | "min") => x.scatter(indices, updates, name.parse().ok(), true),
        "mean" => {
            let wide = if x.element().is_float() { Element::F64 } else { Element::I64 };
            let (one, sums) =
                (node.emit.tensor(1, Element::I64), x.cast(wide).scatter(indices, updates, Some(Combiner::Add), true)?);
            let counts = one.expand(&x.shape())?.scatter(indices, one, Some(Combiner::Add), true)?;
            Ok(if wide.is_float() { sums / counts } else { sums.floor_div(counts) }.cast(x.element()))
        }
        other => bail!("there is no reduction called {other}"),
    }
}

fn update_cache<'e>(node: &Node<'e>) -> Result<Tensor<'e>> {
    let (emit, [cache, update]) = (node.emit, node.tensors()?);
    let axis = node.axis(cache, -2)?;
    ensure!(axis > 0, "the axis must not be that of the batch");
    let mut positions = emit.iota(update.size(axis))?;
    if let Some(starts) = node.optional(2)? {
        positions = positions + starts.unsqueeze(1)?;
    }
    match node.or("mode", "linear")? {
        "linear" => {}
        "circular" => positions = positions.modulo(cache.size(axis)),
        other => bail!("there is no mode called {other}"),
    }
    let indices = [emit.iota(cache.size(0))?.unsqueeze(1)?, positions];
    cache.move_axis(axis, 1)?.scatter(&indices, update.move_axis(axis, 1)?, None, false)?.move_axis(1, axis)
}

fn unique<'e>(node: &Node<'e>) -> Result<Vec<Tensor<'e>>> {
    let x = node.input()?;
    let (x, axis) = node.attribute("axis")?.map_or_else(|| Ok((x.flatten()?, 0)), |dim| Ok((x, x.axis(dim)?)))?;
    let Distinct { mut firsts, mut inverse, mut counts } = Distinct::of(x, axis, true)?;
    if !node.or("sorted", true)? {
        let by_appearance = order(firsts, false)?;
        (firsts, counts) = (firsts.gather(&[by_appearance], false)?, counts.gather(&[by_appearance], false)?);
        inverse = order(by_appearance, false)?.gather(&[inverse], false)?;
    }
    Ok(vec![x.index_select(axis, firsts)?, firsts, inverse, counts])
}
