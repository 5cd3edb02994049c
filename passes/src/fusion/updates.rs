//! Lets a scatter in a loop run in place. It can write over its base only once nothing else will read that, so parts
//! of the base are read first, into buffers of their own.

use std::collections::HashSet;

use dynopt_dialects::ir::{Block, Op, Value};
use dynopt_dialects::{Function, Opcode, ScatterOperands};

use super::Stored;
use crate::memory::buffer_of;

pub(super) fn read_before_writing<'c>(function: Function<'c>, stored: &mut Stored<'c>) {
    for outermost in function.body().ops() {
        visit(outermost, false, stored);
    }
}

fn visit<'c>(op: Op<'c>, is_in_loop: bool, stored: &mut Stored<'c>) {
    let is_in_loop = is_in_loop || op.is(Opcode::While);
    if is_in_loop && op.is(Opcode::Scatter) {
        store_parts_of(buffer_of(ScatterOperands::of(op.operands()).base), stored);
    }
    for block in op.blocks() {
        if is_in_loop {
            delay_scatters(block);
        }
        block.ops().into_iter().for_each(|inner| visit(inner, is_in_loop, stored));
    }
}

/// An op that reads all of the tensor costs as much as a copy of it, and so may as well be fused.
fn store_parts_of<'c>(tensor: Value<'c>, stored: &mut Stored<'c>) {
    for user in tensor.users() {
        if user.is(Opcode::Slice) || user.is(Opcode::Gather) {
            stored.insert(user.result());
        } else if user.is_view() {
            store_parts_of(user.result(), stored);
        }
    }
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
