//! When a group may write over an operand.

use dynopt_dialects::Kind;
use dynopt_dialects::ir::{Op, Value};

/// Whether the group reads each element of this operand only to compute the same element of its result.
pub(super) fn may_overwrite(group: Op<'_>, operand: usize) -> bool {
    let body = group.blocks()[0];
    let (argument, result) = (body.arguments()[operand], body.yielded()[0]);
    if argument.element().bytes() != result.element().bytes() {
        return false;
    }
    if let Some((Kind::Scatter { .. }, operands)) = result.definition() {
        return operands[1] == argument && argument.users().len() == 1;
    }
    let mut reached: Vec<Value<'_>> = vec![argument];
    for op in body.ops().into_iter().filter(|op| op.name() != "dyn.yield") {
        if op.operands().iter().any(|operand| reached.contains(operand)) {
            if !op.kind().is_some_and(|kind| kind.is_elementwise() || matches!(kind, Kind::Reshape(_))) {
                return false;
            }
            reached.push(op.result());
        }
    }
    reached.contains(&result)
}
