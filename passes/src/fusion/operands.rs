//! Gives matrix products, convolutions, attention and long concats their operands in forms that their kernels read well.

use std::collections::HashMap;
use std::collections::hash_map::Entry;

use dynopt_dialects::ir::{Op, Value};
use dynopt_dialects::{Builder, Element, Function, Kind, MapFn, Replacements, Result, rewrite};
use dynopt_shapes::Facts;

use super::Stored;
use super::grouping::MOST_RESHAPES;
use super::rows::reads_windows;
use crate::index::{Index, Indexing, Variation, view_chain};
use crate::panels::{Runs, pack, pairs_of, panel_width, panels_of, unpack};
use crate::{PassContext, remove_dead_code};

/// Shorter runs of a convolution's window are not worth a visit of the matrix kernel each.
const SHORTEST_RUN: i64 = 8;

/// A concat tries each of its parts for each element, so a longer one is done in rounds.
const MOST_PARTS: usize = 32;

/// Returns the values that must be in memory for that.
pub(super) fn arrange<'c>(function: Function<'c>, context: &mut PassContext) -> Result<Stored<'c>> {
    let unit = context.vector_unit;
    widen_unpaired(function, context)?;
    let mut stored = Stored::new();
    let mut transposed_masks = HashMap::new();
    let mut replacements = Replacements::default();
    rewrite(function, &mut |builder, op| {
        let mut operands = op.operands();
        if matches!(op.name(), "dyn.matmul" | "dyn.wide_matmul")
            && let Some((left, between)) = with_channels_last(builder, operands[0])?
        {
            operands[0] = left;
            stored.insert(between);
        }
        if let Some(kind @ Kind::Concat { .. }) = op.kind() {
            while operands.len() > MOST_PARTS {
                operands = operands
                    .chunks(MOST_PARTS)
                    .map(|parts| builder.build(kind.clone(), parts))
                    .collect::<Result<_>>()?;
                stored.extend(&operands);
            }
        }
        match op.kind().filter(|_| !unit.is_gpu) {
            Some(Kind::Matmul | Kind::Winograd { .. }) if panels_of(operands[1], unit, builder.facts()).is_none() => {
                let columns = operands[1].shape().pop().expect("a matrix has columns");
                let panels = pack(builder, operands[1], panel_width(unit, op.result().element(), &columns))?;
                operands[1] = unpack(builder, panels, &columns)?;
            }
            // Its vectors run along the channels.
            Some(Kind::Map(MapFn::Mul)) if let Some(filter) = depthwise_filter(op, operands[1]) => {
                let (filter, between) = with_axis_last(builder, filter, 0)?;
                operands[1] = builder.broadcast(filter, &op.result().shape())?;
                stored.insert(between);
            }
            Some(Kind::Attention(_)) if operands.len() == 4 && !suits_queries(operands[3], builder.facts()) => {
                let key = (op.block(), operands[3]);
                if let Entry::Vacant(new) = transposed_masks.entry(key) {
                    new.insert(transpose_twice(builder, operands[3])?);
                }
                operands[3] = transposed_masks[&key].0;
            }
            _ => {}
        }
        op.operands().into_iter().zip(&operands).for_each(|(old, &new)| replacements.record(old, new));
        op.set_operands(&operands);
        Ok(None)
    })?;
    replacements.finish(function);
    remove_dead_code(function, context)?;

    stored.extend(transposed_masks.into_values().map(|(_, between)| between));
    dynopt_dialects::walk(function, &mut |op, scope| {
        let (operands, facts) = (op.operands(), &scope.facts);
        match op.kind() {
            Some(Kind::Matmul) => {
                stored.insert(deepest(operands[0], &stored, |chain| has_long_runs(chain, facts)));
                let last = operands[1].rank() - 1;
                let unpacked = || deepest(operands[1], &stored, |chain| is_dense(chain, last, facts));
                stored.insert(panels_of(operands[1], unit, facts).unwrap_or_else(unpacked));
            }
            Some(Kind::WideMatmul) => {
                stored.insert(deepest(operands[0], &stored, |chain| {
                    has_long_runs(chain, facts) && has_even_runs(chain, facts)
                }));
                stored.extend(pairs_of(operands[1], unit, facts));
            }
            Some(Kind::Winograd { .. }) => {
                stored.extend(panels_of(operands[1], unit, facts).into_iter().chain([operands[0]]))
            }
            Some(Kind::Attention(_)) => {
                for &operand in &operands[..3] {
                    let last = operand.rank() - 1;
                    stored.insert(deepest(operand, &stored, |chain| is_dense(chain, last, facts)));
                }
                stored.extend(operands.get(3).map(|&mask| deepest(mask, &stored, |_| true)));
            }
            _ => {}
        }
        Ok(())
    })?;
    Ok(stored)
}

/// A product of bf16 matrices has a kernel of its own only where the right one is packed in pairs.
fn widen_unpaired(function: Function<'_>, context: &PassContext) -> Result<()> {
    rewrite(function, &mut |builder, op| {
        if op.name() != "dyn.wide_matmul" || pairs_of(op.operand(1), context.vector_unit, builder.facts()).is_some() {
            return Ok(None);
        }
        let operands = [builder.cast(op.operand(0), Element::F32)?, builder.cast(op.operand(1), Element::F32)?];
        builder.build(Kind::Matmul, &operands).map(Some)
    })
    .map(drop)
}

fn has_even_runs(chain: &[Value<'_>], facts: &Facts) -> bool {
    Runs::of(chain, facts).is_some_and(|runs| facts.divides(&2.into(), &runs.length))
}

/// As much of a view chain as one group may hold.
fn readable_chain(value: Value<'_>) -> Vec<Value<'_>> {
    let mut chain = view_chain(value);
    let is_reshape = |link: &usize| chain[*link].producer().is_some_and(|op| op.name() == "dyn.reshape");
    let end = (0..chain.len()).filter(is_reshape).nth(MOST_RESHAPES).map_or(chain.len(), |link| link + 1);
    chain.truncate(end);
    chain
}

/// The value furthest behind `operand` that, if stored, lets it be read well.
fn deepest<'c>(operand: Value<'c>, stored: &Stored<'c>, reads_well: impl Fn(&[Value<'c>]) -> bool) -> Value<'c> {
    let chain = readable_chain(operand);
    let end = chain.iter().position(|value| stored.contains(value)).unwrap_or(chain.len() - 1);
    chain[(1..=end).rev().find(|&last| reads_well(&chain[..=last])).unwrap_or(0)]
}

fn has_windows(chain: &[Value<'_>]) -> bool {
    chain.iter().any(|view| view.producer().is_some_and(|op| op.name() == "dyn.window"))
}

fn has_long_runs(chain: &[Value<'_>], facts: &Facts) -> bool {
    Runs::of(chain, facts).is_some_and(|runs| {
        let is_long = runs.length.as_int().is_none_or(|length| length >= SHORTEST_RUN);
        runs.count.as_int() == Some(1) || (is_long && has_windows(&chain[..chain.len() - 1]))
    })
}

/// The windows of a convolution over an image whose channels are not its last axis, by way of a transposed image,
/// which is returned too. That is a much smaller copy than one of the windows.
fn with_channels_last<'c>(builder: &mut Builder<'c>, windows: Value<'c>) -> Result<Option<(Value<'c>, Value<'c>)>> {
    let chain = readable_chain(windows);
    let (&image, views) = chain.split_last().expect("a chain is not empty");
    let mut before_windows = (1..chain.len()).filter(|&last| !has_windows(&chain[last..]));
    if views.len() < 2
        || !has_windows(views)
        || before_windows.any(|last| has_long_runs(&chain[..=last], builder.facts()))
    {
        return Ok(None);
    }
    let (unmerged, indexing) = (views[1].shape(), Indexing(builder.facts()));
    let position = unmerged.iter().enumerate().map(|(axis, size)| Index::variable(axis, size)).collect();
    let position = views[1..].iter().fold(position, |position: Vec<_>, &view| indexing.through(view, &position));
    let moves = |index: &Index| index.terms.iter().any(|(atom, _)| atom.mentions(unmerged.len() - 1));
    let Some(channels) = position.iter().position(moves).filter(|&axis| axis + 1 < image.rank()) else {
        return Ok(None);
    };

    let (mut shown, between) = with_axis_last(builder, image, channels)?;
    for view in views.iter().rev() {
        shown = builder.build(view.definition().expect("a view is a dyn op").0, &[shown])?;
    }
    Ok(Some((shown, between)))
}

/// The same value by way of one that has `axis` last, which is returned too.
fn with_axis_last<'c>(builder: &mut Builder<'c>, value: Value<'c>, axis: usize) -> Result<(Value<'c>, Value<'c>)> {
    let (mut there, mut back): (Vec<_>, Vec<_>) = ((0..value.rank()).collect(), (0..value.rank()).collect());
    there[axis..].rotate_left(1);
    back[axis..].rotate_right(1);
    let between = builder.transpose(value, &there)?;
    Ok((builder.transpose(between, &back)?, between))
}

/// For a factor that is the filter of a depthwise convolution, `[channels, kernel...]`: the filter.
fn depthwise_filter<'c>(product: Op<'c>, factor: Value<'c>) -> Option<Value<'c>> {
    let (Kind::Broadcast(_), operands) = factor.definition()? else { return None };
    let [sum] = product.result().users()[..] else { return None };
    let Kind::Reduce { axes, .. } = sum.kind()? else { return None };
    (reads_windows(sum) && operands[0].rank() == axes.len() + 1).then_some(operands[0])
}

/// The distance in memory between neighbours along an axis.
fn stride(chain: &[Value<'_>], axis: usize, facts: &Facts) -> Option<i64> {
    let position: Vec<_> =
        chain[0].shape().iter().enumerate().map(|(axis, size)| Index::variable(axis, size)).collect();
    let address = Indexing(facts).address(chain, &position);
    let moving = address.terms.iter().filter(|(atom, _)| atom.mentions(axis)).cloned().collect();
    let variation = |variable| if variable == axis { Variation::Consecutive } else { Variation::Uniform };
    // No divisor is a multiple of so many lanes, so any division of the axis counts as irregular.
    Indexing(facts).lane_stride(&Index { terms: moving, ..address }, 1 << 62, &variation)?.as_int()
}

fn is_dense(chain: &[Value<'_>], axis: usize, facts: &Facts) -> bool {
    chain[0].shape()[axis].as_int() == Some(1) || stride(chain, axis, facts) == Some(1)
}

/// The attention kernel has one query in each lane.
fn suits_queries(mask: Value<'_>, facts: &Facts) -> bool {
    matches!(stride(&readable_chain(mask), mask.rank() - 2, facts), Some(0 | 1))
}

/// The same mask, by way of its transpose, which is returned too. A broadcast stays outside.
fn transpose_twice<'c>(builder: &mut Builder<'c>, mask: Value<'c>) -> Result<(Value<'c>, Value<'c>)> {
    let small = match mask.definition() {
        Some((Kind::Broadcast(_), operands)) if operands[0].rank() >= 2 => operands[0],
        _ => mask,
    };
    let (restored, between) = with_axis_last(builder, small, small.rank() - 2)?;
    Ok((builder.broadcast(restored, &mask.shape())?, between))
}
