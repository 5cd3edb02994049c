//! Splits a function into kernels. Afterwards its blocks hold only `dyn.group`s, weights and constants, reshapes
//! (which rename a buffer), checks and control flow.
//!
//! A group computes one buffer. Views are copied into every group that reads through them. Any other op joins the
//! one group that uses it, unless that would compute it many times over. A group has at most one *anchor* (matrix
//! product, attention, scan, sort or scatter), or any number of reductions.

mod grouping;
mod operands;
mod outline;
mod results;
mod rows;

use std::collections::HashSet;

use dynopt_dialects::ir::{Block, Op, Value};
use dynopt_dialects::{Diagnostic, Function, Result, Scope};

use crate::{PassContext, remove_dead_code};

pub use rows::ROW_AXES;

/// The values that get a buffer.
type Stored<'c> = HashSet<Value<'c>>;

pub fn fuse(function: Function<'_>, context: &mut PassContext) -> Result<()> {
    for op in function.op().descendants() {
        let advice = match op.name() {
            "dyn.conv" => "dyn.conv must be expanded before fusion: run --expand-conv first",
            "dyn.group" => "this function is fused already",
            _ => continue,
        };
        return Err(Diagnostic::error(advice).at(op.location()));
    }
    function.op().descendants().into_iter().for_each(bring_in_free_operands);
    remove_dead_code(function, context)?;
    let mut stored = operands::arrange(function, context)?;
    fuse_block(function, function.body(), Scope::at_entry(function)?, &mut stored)?;
    remove_dead_code(function, context)?;
    results::give_own_buffers(function)
}

/// Copies views and constants into the branch or loop that uses them, so that they can join its groups.
fn bring_in_free_operands<'c>(op: Op<'c>) {
    let block = op.block().expect("an op of a function is in a block");
    let nearby = |operand: Value<'c>| operand.producer().is_none_or(|producer| producer.block() == Some(block));
    let bring_in = |operand| match Value::producer(operand) {
        Some(producer) if !nearby(operand) && producer.kind().is_some_and(|kind| grouping::is_free(&kind)) => {
            let copy = block.insert_copy(Some(op), producer);
            bring_in_free_operands(copy);
            copy.result()
        }
        _ => operand,
    };
    op.set_operands(&op.operands().into_iter().map(bring_in).collect::<Vec<_>>());
}

fn fuse_block<'c>(function: Function<'c>, block: Block<'c>, mut scope: Scope, stored: &mut Stored<'c>) -> Result<()> {
    let mut ops = Vec::new();
    for op in block.ops() {
        for (region, inner) in op.blocks().into_iter().enumerate() {
            let never_taken =
                || Diagnostic::error("a branch is never taken: run --infer-shapes first").at(op.location());
            fuse_block(function, inner, scope.enter(op, region).ok_or_else(never_taken)?, stored)?;
        }
        ops.push((op, scope.clone()));
        scope.advance(op)?;
    }
    for group in grouping::find_groups(&ops, stored) {
        outline::outline(function, &group, &scope, stored);
    }
    Ok(())
}
