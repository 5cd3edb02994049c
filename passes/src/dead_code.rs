//! Removes ops whose results nobody needs. Checks, communication, loops and custom ops with effects always stay.

use std::collections::{BTreeSet, HashMap, VecDeque};

use dynopt_dialects::ir::Op;
use dynopt_dialects::{Function, Opcode, Result, walk};
use dynopt_shapes::Constraint;

use crate::PassContext;
use crate::dims::mentioned_dims;

pub fn remove_dead_code(function: Function<'_>, context: &mut PassContext) -> Result<()> {
    let ops = function.op().descendants();
    let optional_calls = optional_calls(function, &ops)?;
    let (mut needed_dims, mut has_lost_weight) = (BTreeSet::new(), false);
    for op in ops.into_iter().rev() {
        let is_removable = || match optional_calls.get(&op) {
            Some(defined) => defined.iter().all(|dim| !needed_dims.contains(dim)),
            None => op.is_pure() || op.is(Opcode::Group),
        };
        if op.results().iter().all(|result| !result.is_used()) && is_removable() {
            has_lost_weight |= op.is(Opcode::Weight);
            op.erase();
        } else if !optional_calls.is_empty() {
            needed_dims.extend(mentioned_dims(op));
        }
    }
    // With many ranks, a look at every function costs too much to take each time.
    if has_lost_weight || function.rank().is_none() {
        drop_unused_weights(function, context);
    }
    Ok(())
}

/// The custom ops that run only for their results, each with the dims that it defines. One without results can only
/// be there for its effects, and one that defines a constrained dim is a check.
fn optional_calls<'c>(function: Function<'c>, ops: &[Op<'c>]) -> Result<HashMap<Op<'c>, Vec<String>>> {
    let is_candidate = |op: &Op<'c>| op.is(Opcode::Custom) && !op.has("effects") && !op.results().is_empty();
    let mut calls = HashMap::new();
    if ops.iter().any(is_candidate) {
        walk(function, &mut |op, scope| {
            let defined = scope.dims_defined_by(op);
            if is_candidate(&op) && defined.iter().all(|dim| scope.declared(dim) == Constraint::default()) {
                calls.insert(op, defined);
            }
            Ok(())
        })?;
    }
    Ok(calls)
}

/// Keeps the memory of a compile near the size of the model while passes replace weights.
fn drop_unused_weights(function: Function<'_>, context: &mut PassContext) {
    let module = function.module();
    let mut unused: BTreeSet<_> = context.weights.keys().cloned().collect();
    // A pass has rewritten the first ranks and not yet the last, so those between seldom have other weights.
    let mut functions = VecDeque::from(Function::all(module));
    while !unused.is_empty() && !functions.is_empty() {
        for function in [functions.pop_front(), functions.pop_back()].into_iter().flatten() {
            let weights = function.op().descendants().into_iter().filter(|op| op.is(Opcode::Weight));
            let states =
                (0..function.inputs().len()).filter_map(|input| function.input_attribute(input, Function::STATE));
            for key in weights.filter_map(|op| op.get::<String>("key")).chain(states) {
                unused.remove(&key);
            }
        }
    }
    context.weights.retain(|key, _| !unused.contains(key));
}
