//! Turns a set of ops into a `dyn.group`.

use std::collections::{HashMap, HashSet};

use dynopt_dialects::ir::{Op, Value};
use dynopt_dialects::{Builder, Function, Kind, Scope, join_origins};
use melior::ir::Location;

use super::Stored;
use super::grouping::is_free;
use super::merging::Merged;
use crate::ROW_AXES;

/// Puts the group in its root's place, and leaves the original ops for dead-code removal.
pub(super) fn outline<'c>(function: Function<'c>, merged: &Merged<'c>, scope: &Scope, stored: &mut Stored<'c>) {
    let (Merged { group, results, .. }, root) = (merged, merged.group.ops[0]);
    let mut builder = Builder::before(function, root, scope.clone());
    builder.location = location(&group.ops);
    let outlined = builder.create(&Kind::Group, &[], &results.iter().map(|result| result.ty()).collect::<Vec<_>>());
    let body = outlined.blocks()[0];
    let mut inputs = Vec::new();
    let mut inside: HashMap<Value<'c>, Value<'c>> = HashMap::new();
    let (mut ordered, mut remaining) = (Vec::new(), group.ops.iter().copied().collect());
    results.iter().filter_map(|result| result.producer()).for_each(|op| add_in_order(op, &mut remaining, &mut ordered));
    for op in ordered {
        let mut bring_in = |operand: Value<'c>| {
            *inside.entry(operand).or_insert_with(|| {
                inputs.push(operand);
                body.add_argument(operand.mlir_type(), operand.location())
            })
        };
        let operands: Vec<_> = op.operands().into_iter().map(&mut bring_in).collect();
        let copy = body.insert_copy(None, op);
        copy.set_operands(&operands);
        if group.is_per_row(op) {
            copy.set(ROW_AXES, &());
        }
        inside.insert(op.result(), copy.result());
    }
    body.end_with(&results.iter().map(|result| inside[result]).collect::<Vec<_>>(), root.location());
    outlined.set_operands(&inputs);
    let row_axes: Vec<_> = results.iter().filter_map(|result| Some(*merged.row_axes.get(result)? as i64)).collect();
    match row_axes[..] {
        [] => {}
        [only] => outlined.set(ROW_AXES, &only),
        _ => outlined.set(ROW_AXES, &row_axes),
    }
    for (old, new) in results.iter().zip(outlined.results()) {
        new.set_mlir_type(old.mlir_type());
        old.replace_uses_with(new);
        stored.insert(new);
    }
    merged.early_reshapes.iter().for_each(|reshape| reshape.move_before(root));
}

/// Operands first, depth first. Equal groups then read alike wherever their ops stood, and can share a kernel.
fn add_in_order<'c>(op: Op<'c>, remaining: &mut HashSet<Op<'c>>, ordered: &mut Vec<Op<'c>>) {
    if remaining.remove(&op) {
        for producer in op.operands().into_iter().filter_map(Value::producer) {
            add_in_order(producer, remaining, ordered);
        }
        ordered.push(op);
    }
}

/// A group is known first by the op that does most of its work. Views and constants, which many groups share, keep
/// their origins to themselves.
fn location<'c>(ops: &[Op<'c>]) -> Location<'c> {
    let working: Vec<_> = ops.iter().filter(|op| !is_free(**op)).collect();
    let heavy = ops.iter().find(|op| op.is_anchor() || op.is_reduction());
    let main = heavy.or(working.first().copied()).unwrap_or(&ops[0]);
    join_origins(main.location(), working.iter().rev().map(|op| op.location()))
}
