//! Splits a function into kernels. Afterwards its blocks hold only `dyn.group`s, weights and constants, reshapes
//! (which rename a buffer), checks and control flow.
//!
//! First each group gets one result. Views are copied into every group that reads through them. Any other op joins the
//! one group that uses it, unless that would compute it many times over. Then groups that can share their loops are
//! merged. A group has at most one *anchor* (an op with a kernel of its own, such as a matrix product), or any number
//! of reductions.

mod anchors;
mod chains;
mod chunks;
mod grouping;
mod int8;
mod merging;
mod operands;
mod outline;
mod results;
mod rows;
mod stages;
mod updates;

use std::collections::HashSet;

use dynopt_dialects::ir::{Block, Op, Value};
use dynopt_dialects::{Diagnostic, Function, Opcode, Result, Role, Scope};

use crate::tensor_cores::pad_before_widening;
use crate::{PassContext, remove_dead_code};

pub use anchors::pads_depthwise_input;

/// The values that get a buffer.
type Stored<'c> = HashSet<Value<'c>>;

pub fn fuse(function: Function<'_>, context: &mut PassContext) -> Result<()> {
    for op in function.op().descendants() {
        let refuse = |why: &str| Err(Diagnostic::error(why).at(op.location()));
        if op.role() == Some(Role::Composite) {
            return refuse(&format!(
                "{} must be expanded before fusion: run --expand-{} first",
                op.name(),
                op.mnemonic()
            ));
        } else if op.is(Opcode::Group) {
            return refuse("this function is fused already");
        }
    }
    if context.device.has_tensor_cores() {
        pad_before_widening(function)?;
    }
    function.op().descendants().into_iter().for_each(bring_in_free_operands);
    remove_dead_code(function, context)?;
    let mut stored = operands::arrange(function, context)?;
    updates::read_before_writing(function, &mut stored);
    fuse_block(function, function.body(), Scope::at_entry(function)?, &mut stored, context)?;
    remove_dead_code(function, context)?;
    results::give_own_buffers(function)
}

/// Copies views and constants into the branch or loop that uses them, so that they can join its groups.
fn bring_in_free_operands<'c>(op: Op<'c>) {
    let block = op.block().expect("an op of a function is in a block");
    let nearby = |operand: Value<'c>| operand.producer().is_none_or(|producer| producer.block() == Some(block));
    let bring_in = |operand| match Value::producer(operand) {
        Some(producer) if !nearby(operand) && grouping::is_free(producer) => {
            let copy = block.insert_copy(Some(op), producer);
            bring_in_free_operands(copy);
            copy.result()
        }
        _ => operand,
    };
    op.set_operands(&op.operands().into_iter().map(bring_in).collect::<Vec<_>>());
}

fn fuse_block<'c>(
    function: Function<'c>,
    block: Block<'c>,
    mut scope: Scope,
    stored: &mut Stored<'c>,
    context: &PassContext,
) -> Result<()> {
    let (mut ops, limit) = (Vec::new(), &context.rewrite_limit);
    for op in block.ops() {
        for (region, inner) in op.blocks().into_iter().enumerate() {
            let never_taken =
                || Diagnostic::error("a branch is never taken: run --infer-shapes first").at(op.location());
            fuse_block(function, inner, scope.enter(op, region).ok_or_else(never_taken)?, stored, context)?;
        }
        ops.push((op, scope.clone()));
        scope.advance(op)?;
    }
    let groups = grouping::find_groups(&ops, stored, context.device, limit);
    for group in merging::merge(&ops, groups, limit).into_iter().rev() {
        outline::outline(function, &group, &scope, stored);
    }
    Ok(())
}
