//! Removes ops whose results nobody needs. Checks, custom ops and loops always stay.

use std::collections::BTreeSet;

use dynopt_dialects::ir::Op;
use dynopt_dialects::{Function, Kind, Result};

use crate::PassContext;

pub fn remove_dead_code(function: Function<'_>, context: &mut PassContext) -> Result<()> {
    for op in function.op().descendants().into_iter().rev() {
        if op.results().iter().all(|result| !result.is_used()) && is_removable(op) {
            op.erase();
        }
    }
    drop_unused_weights(function, context);
    Ok(())
}

fn is_removable(op: Op<'_>) -> bool {
    op.kind().is_some_and(|kind| kind.is_pure() || kind == Kind::Group)
}

/// Keeps the memory of a compile near the size of the model while passes replace weights.
fn drop_unused_weights(function: Function<'_>, context: &mut PassContext) {
    let module = function.op().block().expect("a function is in a module").parent();
    let mut used = BTreeSet::<String>::new();
    for function in Function::all(module) {
        let weights = function.op().descendants().into_iter().filter(|op| op.name() == "dyn.weight");
        used.extend(weights.filter_map(|op| op.get("key")));
        used.extend((0..function.inputs().len()).filter_map(|input| function.input_attribute(input, Function::STATE)));
    }
    context.weights.retain(|key, _| used.contains(key));
}
