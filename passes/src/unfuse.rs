//! Undoes fusion, so that IR that was saved after it, or grouped by hand, can go through the whole pipeline.

use std::collections::HashSet;

use dynopt_dialects::ir::Op;
use dynopt_dialects::{Function, Opcode, Origin, Result, split_origins};

use crate::PassContext;

pub fn unfuse(function: Function<'_>, _: &mut PassContext) -> Result<()> {
    crate::memory::forget_deferrals(function);
    let groups: Vec<_> = function.op().descendants().into_iter().filter(|op| op.is(Opcode::Group)).collect();
    for group in groups {
        let body = group.blocks()[0];
        for (argument, operand) in body.arguments().into_iter().zip(group.operands()) {
            argument.replace_uses_with(operand);
        }
        // A group that was written by hand, or that only copies, has origins of its own.
        let inner: HashSet<_> = body.ops().into_iter().flat_map(Op::origins).collect();
        let own = split_origins(group.location())
            .into_iter()
            .filter(|&own| Origin::of(own).is_some_and(|own| !inner.contains(&own)));
        body.yielded()[0].producer().inspect(|heir| heir.add_origins(own));
        group.results().into_iter().zip(body.yielded()).for_each(|(result, value)| result.replace_uses_with(value));
        body.ops().into_iter().filter(|op| !op.is(Opcode::Yield)).for_each(|op| op.move_before(group));
        group.erase();
    }
    function.update_signature();
    Ok(())
}
