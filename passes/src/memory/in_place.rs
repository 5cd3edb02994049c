//! When a group may write a result over an operand.

use std::collections::HashSet;

use dynopt_dialects::ir::Op;
use dynopt_dialects::{Opcode, ScatterOperands};

use super::buffer_of;
use crate::ROW_AXES;

/// Whether the group reads each element of this operand only to compute the same element of its results.
pub(super) fn may_overwrite(group: Op<'_>, result: usize, operand: usize) -> bool {
    let body = group.blocks()[0];
    let (argument, results) = (body.arguments()[operand], body.yielded());
    // A row group may write its results one after another.
    let writes_in_turns = results.len() > 1 && group.has(ROW_AXES);
    if writes_in_turns || argument.element().bytes() != results[result].element().bytes() {
        return false;
    }
    if let Some(scatter) = results[result].made_by(Opcode::Scatter) {
        let base = ScatterOperands::of(scatter.operands()).base;
        let mut names = std::iter::successors(Some(base), |name| name.made_by(Opcode::Reshape).map(Op::input));
        return buffer_of(base) == argument && names.all(|name| name.users().len() == 1);
    }
    let mut reached = HashSet::from([argument]);
    for op in body.ops().into_iter().filter(|op| op.is_pure()) {
        if op.operands().iter().any(|operand| reached.contains(operand)) {
            if !(op.is_elementwise() || op.is(Opcode::Reshape)) {
                return false;
            }
            reached.insert(op.result());
        }
    }
    reached.contains(&results[result])
}
