//! Moves transposes towards the results, so that those after one convolution and before the next cancel.
//!
//! Only a transpose that changes the last axis starts to move. Any other is read as fast as its input.

use std::collections::{HashMap, HashSet};

use dynopt_dialects::ir::{Op, Value};
use dynopt_dialects::{Function, Kind, Opcode, Result, rewrite};

use crate::patterns::{as_transpose, axes_of_runs, behind_views, broadcast_input, inverse, is_unit, permuted};
use crate::simplify::{Simplifier, simplify};
use crate::{PassContext, pads_depthwise_input};

pub fn sink_transposes(function: Function<'_>, context: &mut PassContext) -> Result<()> {
    let mut sinker = Sinker { awaiting: awaiting_transposes(function), moving: HashSet::new() };
    let changed = rewrite(function, &mut |builder, op| sinker.pass(&mut Simplifier(builder), op))?;
    if changed { simplify(function, context) } else { Ok(()) }
}

/// For each value that leads to a transpose through ops that keep the axes, the order of that transpose.
fn awaiting_transposes(function: Function<'_>) -> HashMap<Value<'_>, Vec<usize>> {
    let mut awaiting = HashMap::new();
    for op in function.op().descendants().into_iter().rev() {
        let order = match op.kind() {
            Some(Kind::Transpose(order)) => Some(order),
            Some(kind) if keeps_axes(&kind) => awaiting.get(&op.result()).cloned(),
            _ => None,
        };
        awaiting.extend(
            order.into_iter().flat_map(|order| op.operands().into_iter().map(move |input| (input, order.clone()))),
        );
    }
    awaiting
}

fn keeps_axes(kind: &Kind) -> bool {
    kind.is_elementwise() || matches!(kind, Kind::Pad { .. } | Kind::Slice { .. } | Kind::Concat { .. })
}

/// The input of a transpose, and the order that gives its result from the layout in which that input is best computed.
/// For a gather along one axis, that is the layout of the source, with the indices' axes in place of that axis.
pub(crate) fn displacement(value: Value<'_>) -> Option<(Value<'_>, Vec<usize>)> {
    let (input, order) = as_transpose(value)?;
    let gather = input.made_by(Opcode::Gather).filter(|gather| gather.operand_count() == 2);
    let Some((gather, (_, source_order))) = gather.and_then(|gather| Some((gather, as_transpose(gather.input())?)))
    else {
        return Some((input, order));
    };
    let added = gather.operand(1).rank();
    let mut best: Vec<_> = (0..input.rank()).collect();
    best.sort_by_key(|&axis| source_order[(axis + 1).saturating_sub(added)]);
    Some((input, permuted(&inverse(&best), &order)))
}

struct Sinker<'c> {
    awaiting: HashMap<Value<'c>, Vec<usize>>,
    /// The transposes that this pass has made.
    moving: HashSet<Value<'c>>,
}

impl<'c> Sinker<'c> {
    /// The order of the transpose that computes a value, if it should move on.
    fn moving_order(&self, value: Value<'c>) -> Option<Vec<usize>> {
        let (input, order) = displacement(value)?;
        let shape = permuted(&value.shape(), &inverse(&order));
        let long_axes = || order.iter().filter(|&&axis| !is_unit(&shape[axis]));
        let changes_last_axis = long_axes().next_back() != long_axes().max();
        // A weight can be stored transposed.
        let is_weight = matches!(behind_views(input).0.definition(), Some((Kind::Weight { .. }, _)));
        // A scan's kernel writes the transpose itself.
        let stays = is_weight || input.made_by(Opcode::Scan).is_some();
        (self.moving.contains(&value) || (changes_last_axis && !stays)).then_some(order)
    }

    /// Rebuilds an op on operands that are not transposed, and transposes its result instead.
    fn pass(&mut self, emit: &mut Simplifier<'_, 'c>, op: Op<'c>) -> Result<Option<Value<'c>>> {
        let mut operands = op.operands();
        let Some(order) = operands.iter().find_map(|&operand| self.moving_order(operand)) else {
            return Ok(None);
        };
        let kind = match op.kind() {
            // That convolution then adds the zeros itself.
            _ if pads_depthwise_input(op) => return Ok(None),
            Some(Kind::Transpose(second)) => return emit.transpose(op.input(), &second).map(Some),
            Some(kind) => kind,
            None => return Ok(None),
        };
        let Some((kind, result_order)) = before_transpose(kind, op, &order, emit) else { return Ok(None) };
        let undo = inverse(&order);
        let turns_freely = |&operand: &Value<'c>| {
            operand.rank() == 0
                || broadcast_input(operand).is_some()
                || displacement(operand).is_some_and(|(_, other)| other == order)
        };
        // Turning another operand costs as much as it saves, unless a later transpose then cancels.
        if !operands.iter().all(turns_freely) && self.awaiting.get(&op.result()) != Some(&undo) {
            return Ok(None);
        }
        for operand in operands.iter_mut().filter(|operand| operand.rank() > 0) {
            *operand = emit.transpose(*operand, &undo)?;
        }
        let result = emit.build(kind, &operands)?;
        let transposed = emit.transpose(result, &result_order)?;
        self.moving.insert(transposed);
        Ok(Some(transposed))
    }
}

/// The op that does the same before a transpose, and the transpose that must then follow it.
fn before_transpose(
    mut kind: Kind,
    op: Op<'_>,
    order: &[usize],
    emit: &Simplifier<'_, '_>,
) -> Option<(Kind, Vec<usize>)> {
    let mut result_order = order.to_vec();
    match &mut kind {
        Kind::Map(_) | Kind::Cast(_) | Kind::Bitcast(_) => {}
        Kind::Pad { axis, .. } | Kind::Slice { axis, .. } | Kind::Concat { axis } => *axis = order[*axis],
        Kind::Window { axis, .. } => {
            *axis = order[*axis];
            result_order.push(order.len());
        }
        Kind::Reduce { axes, .. } => {
            *axes = permuted(order, axes);
            axes.sort_unstable();
            let renumbered = |&axis: &usize| axis - axes.iter().filter(|&&folded| folded < axis).count();
            result_order = order.iter().filter(|axis| !axes.contains(axis)).map(renumbered).collect();
        }
        // Axes that stay neighbours in the transpose can be merged and split before it.
        Kind::Reshape(shape) => {
            let input_shape = permuted(&op.input().shape(), &inverse(order));
            let long_axes: Vec<_> = order.iter().copied().filter(|&axis| !is_unit(&input_shape[axis])).collect();
            let are_neighbours = |&a: &usize, &b: &usize| a < b && input_shape[a + 1..b].iter().all(is_unit);
            let runs: Vec<_> = long_axes.chunk_by(are_neighbours).collect();
            let sizes: Vec<_> = runs.iter().map(|run| permuted(&input_shape, run)).collect();
            let mut placed: Vec<_> = runs.iter().zip(axes_of_runs(&sizes, shape, emit.facts())?).collect();
            placed.sort_by_key(|(run, _)| run[0]);
            let new_axes: Vec<_> = placed.into_iter().flat_map(|(_, axes)| axes).collect();
            *shape = permuted(shape, &new_axes);
            result_order = inverse(&new_axes);
        }
        _ => return None,
    }
    Some((kind, result_order))
}
