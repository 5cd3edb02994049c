//! Undoes fusion, so that IR that was saved after it, or grouped by hand, can go through the whole pipeline.

use dynopt_dialects::{Function, Result};

use crate::PassContext;

pub fn unfuse(function: Function<'_>, _: &mut PassContext) -> Result<()> {
    let groups: Vec<_> = function.op().descendants().into_iter().filter(|op| op.name() == "dyn.group").collect();
    for group in groups {
        let body = group.blocks()[0];
        for (argument, operand) in body.arguments().into_iter().zip(group.operands()) {
            argument.replace_uses_with(operand);
        }
        group.result().replace_uses_with(body.yielded()[0]);
        body.ops().into_iter().filter(|op| op.name() != "dyn.yield").for_each(|op| op.move_before(group));
        group.erase();
    }
    function.update_signature();
    Ok(())
}
