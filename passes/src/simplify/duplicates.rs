//! Common subexpressions. An op gives way to an equal one that is earlier in its block or in a block around it.

use std::collections::HashMap;

use dynopt_dialects::ir::{Block, Op, Value};
use dynopt_dialects::{Function, Opcode, Replacements, RewriteLimit};
use melior::ir::{AttributeLike, TypeLike};

/// MLIR keeps one copy of each type and attribute, so their addresses tell them apart.
#[derive(Clone, PartialEq, Eq, Hash)]
struct Signature<'c> {
    name: &'c str,
    operands: Vec<Value<'c>>,
    attributes: Vec<(&'static str, usize)>,
    result_type: usize,
}

impl<'c> Signature<'c> {
    fn of(op: Op<'c>) -> Option<Self> {
        let attributes = op.kind().filter(|kind| kind.is_pure())?.attributes(op.context());
        Some(Self {
            name: op.name(),
            operands: op.operands(),
            attributes: attributes.into_iter().map(|(name, value)| (name, value.to_raw().ptr.addr())).collect(),
            result_type: op.result().mlir_type().to_raw().ptr.addr(),
        })
    }
}

/// Leaves the duplicates unused.
pub(super) fn merge(function: Function<'_>, limit: &RewriteLimit) {
    let mut replacements = Replacements::default();
    merge_in(function.body(), &mut HashMap::new(), &mut replacements, limit);
    replacements.finish(function);
}

fn merge_in<'c>(
    block: Block<'c>,
    visible: &mut HashMap<Signature<'c>, Value<'c>>,
    replacements: &mut Replacements<'c>,
    limit: &RewriteLimit,
) {
    let mut added = Vec::new();
    for op in block.ops() {
        let mut isolated = HashMap::new();
        for inner in op.blocks() {
            merge_in(inner, if op.is(Opcode::Group) { &mut isolated } else { visible }, replacements, limit);
        }
        let Some(signature) = Signature::of(op) else { continue };
        if let Some(&earlier) = visible.get(&signature) {
            if op.result().is_used() && limit.permit(op) {
                replacements.replace(op.result(), earlier);
            }
        } else {
            visible.insert(signature.clone(), op.result());
            added.push(signature);
        }
    }
    for signature in &added {
        visible.remove(signature);
    }
}
