//! Turns a set of ops into a `dyn.group`.

use std::collections::{HashMap, HashSet};

use dynopt_dialects::ir::{Op, Value};
use dynopt_dialects::{Builder, Function, Kind, Scope, join_origins};
use melior::ir::Location;

use super::grouping::{Group, is_free};
use super::{ROW_AXES, Stored};

/// Puts the group in its root's place, and leaves the original ops for dead-code removal.
pub(super) fn outline<'c>(function: Function<'c>, group: &Group<'c>, scope: &Scope, stored: &mut Stored<'c>) {
    let root = group.ops[0];
    let mut builder = Builder::before(function, root, scope.clone());
    builder.location = location(&group.ops);
    let outlined = builder.create(&Kind::Group, &[], &[root.result().ty()]);
    outlined.result().set_mlir_type(root.result().mlir_type());
    let body = outlined.blocks()[0];
    let mut inputs = Vec::new();
    let mut inside: HashMap<Value<'c>, Value<'c>> = HashMap::new();
    let mut ordered = Vec::new();
    add_in_order(root, &mut group.ops.iter().copied().collect(), &mut ordered);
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
    body.create(None, "dyn.yield", root.location(), &[inside[&root.result()]], &[], &[], 0);
    outlined.set_operands(&inputs);
    if let Some(axes) = group.row_axes {
        outlined.set(ROW_AXES, &(axes as i64));
    }
    root.result().replace_uses_with(outlined.result());
    stored.insert(outlined.result());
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
    let working: Vec<_> = ops.iter().filter(|op| !op.kind().is_some_and(|kind| is_free(&kind))).collect();
    let heavy = ops.iter().find(|op| {
        matches!(op.name(), "dyn.attention" | "dyn.reduce") || op.kind().is_some_and(|kind| kind.is_product())
    });
    let main = heavy.or(working.first().copied()).unwrap_or(&ops[0]);
    join_origins(main.location(), working.iter().rev().map(|op| op.location()))
}
