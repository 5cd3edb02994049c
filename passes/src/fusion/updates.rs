//! Lets a scatter in a loop, or into state, run in place. It can write over its base only once nothing else will read that, so parts
//! of the base are read first, into buffers of their own.

use std::collections::HashSet;

use dynopt_dialects::ir::{Block, Op, Value};
use dynopt_dialects::{Function, Opcode, ScatterOperands};

use super::Stored;
use crate::memory::buffer_of;

const MOST_OPS_TO_REDUCTION: usize = 4;

pub(super) fn read_before_writing<'c>(function: Function<'c>, stored: &mut Stored<'c>) {
    for outermost in function.body().ops() {
        visit(outermost, false, stored);
    }
    let results = function.results();
    for (result, _) in function.updates() {
        let base_of = |value: &Value<'c>| {
            Some(buffer_of(ScatterOperands::of(buffer_of(*value).made_by(Opcode::Scatter)?.operands()).base))
        };
        std::iter::successors(base_of(&results[result]), base_of)
            .for_each(|base| store_parts_of(base, stored, &feeds_only_anchors));
    }
}

fn visit<'c>(op: Op<'c>, is_in_loop: bool, stored: &mut Stored<'c>) {
    let is_in_loop = is_in_loop || op.is(Opcode::While);
    if is_in_loop && op.is(Opcode::Scatter) {
        store_parts_of(buffer_of(ScatterOperands::of(op.operands()).base), stored, &|part| {
            is_only_reduced(part, MOST_OPS_TO_REDUCTION)
        });
    }
    for block in op.blocks() {
        if is_in_loop {
            delay_scatters(block);
        }
        block.ops().into_iter().for_each(|inner| visit(inner, is_in_loop, stored));
    }
}

/// Whether each element is read at most once, on its way to a reduction. That has a kernel of its own, before the scatter.
fn is_only_reduced(value: Value<'_>, ops_left: usize) -> bool {
    let passes_on = |op: Op<'_>| ops_left > 0 && (op.is_elementwise() || op.is(Opcode::Slice));
    matches!(value.users()[..], [user] if user.is(Opcode::Reduce) || (passes_on(user) && is_only_reduced(user.result(), ops_left - 1)))
}

/// An op that reads all of the tensor costs as much as a copy of it, and so may as well be fused.
fn store_parts_of<'c>(tensor: Value<'c>, stored: &mut Stored<'c>, is_read_in_time: &dyn Fn(Value<'c>) -> bool) {
    for user in tensor.users() {
        if user.is(Opcode::Gather) || (user.is(Opcode::Slice) && !is_read_in_time(user.result())) {
            stored.insert(user.result());
        } else if user.is_view() {
            store_parts_of(user.result(), stored, is_read_in_time);
        }
    }
}

/// An anchor keeps its place, so it can read one layer's part of a cache before the next layer writes its own.
fn feeds_only_anchors(value: Value<'_>) -> bool {
    let passes_on = |op: Op<'_>| (op.is_view() || op.is(Opcode::Cast)) && feeds_only_anchors(op.result());
    value.users().into_iter().all(|user| (user.is_anchor() && !user.is(Opcode::Scatter)) || passes_on(user))
}

/// Moves each scatter, with the pure ops that depend on it, as late as it can.
fn delay_scatters(block: Block<'_>) {
    let (mut delayed, mut pending) = (Vec::<Op>::new(), HashSet::new());
    for op in block.ops() {
        let depends = op.operands().iter().any(|operand| pending.contains(operand));
        if op.is_pure() && (depends || op.is(Opcode::Scatter)) {
            delayed.push(op);
            pending.insert(op.result());
        } else if depends || !op.blocks().is_empty() || op.is(Opcode::Yield) {
            delayed.drain(..).for_each(|earlier| earlier.move_before(op));
            pending.clear();
        }
    }
}
