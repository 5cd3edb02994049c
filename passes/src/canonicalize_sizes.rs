//! Writes all sizes of a function that are equal in one form, the cheapest that its [`SizeGraph`] holds.

use std::collections::HashMap;

use dynopt_dialects::ir::{Block, Op, Value};
use dynopt_dialects::{Function, Kind, Opcode, Result, Scope, TensorType, verify_function};
use dynopt_shapes::{Expr, SizeGraph};

use crate::PassContext;
use crate::dims::{own_values, set_kind, set_type};

pub fn canonicalize_sizes(function: Function<'_>, _: &mut PassContext) -> Result<()> {
    let mut changes = Vec::new();
    find_changes(function.body(), Scope::at_entry(function)?, SizeGraph::default(), &mut changes)?;
    if changes.is_empty() {
        return Ok(());
    }
    let write = |version: for<'a> fn(&'a Change<'_>) -> &'a OpSizes| {
        changes.iter().try_for_each(|change| version(change).write(change.op))?;
        function.update_signature();
        verify_function(function)
    };
    // The verifier holds each type to its op's rule with the prover, which may miss an equality that the graph found.
    write(|change| &change.new).or_else(|_| write(|change| &change.old))
}

struct Change<'c> {
    op: Op<'c>,
    old: OpSizes,
    new: OpSizes,
}

/// The parts of an op that hold sizes.
#[derive(PartialEq)]
struct OpSizes {
    kind: Option<Kind>,
    types: Vec<TensorType>,
}

impl OpSizes {
    fn of(op: Op<'_>) -> Self {
        Self { kind: op.kind(), types: own_values(op).into_iter().map(Value::ty).collect() }
    }

    fn all(&self) -> impl Iterator<Item = Expr> {
        self.types.iter().flat_map(|ty| ty.shape.clone()).chain(self.kind.iter().flat_map(Kind::sizes))
    }

    fn replaced(&self, forms: &HashMap<Expr, Expr>) -> Self {
        let mut form = |size: &Expr| forms.get(size).unwrap_or(size).clone();
        let types = self.types.iter().map(|ty| TensorType::new(ty.element, ty.shape.iter().map(form).collect()));
        Self { types: types.collect(), kind: self.kind.as_ref().map(|kind| kind.map_sizes(&mut form)) }
    }

    fn write(&self, op: Op<'_>) -> Result<()> {
        own_values(op).into_iter().zip(&self.types).try_for_each(|(value, ty)| set_type(value, ty))?;
        self.kind.iter().try_for_each(|kind| set_kind(op, kind))
    }
}

/// The ops between two that teach something go into the graph together, so their order does not matter.
fn find_changes<'c>(
    block: Block<'c>,
    mut scope: Scope,
    mut graph: SizeGraph,
    changes: &mut Vec<Change<'c>>,
) -> Result<()> {
    let mut waiting = Vec::new();
    for op in block.ops() {
        // The types of an op that defines dims, or that another rank must match, stay as they are.
        let defines_dims = !scope.dims_defined_by(op).is_empty();
        if !defines_dims && !op.is_transfer() {
            waiting.push(op);
        }
        if op.is(Opcode::Group) {
            waiting.extend(op.descendants());
        } else if !op.blocks().is_empty() || defines_dims || op.is(Opcode::Assert) || op.next().is_none() {
            add_ops(std::mem::take(&mut waiting), &scope, &mut graph, changes);
            for (region, inner) in op.blocks().into_iter().enumerate() {
                scope.enter(op, region).map(|scope| find_changes(inner, scope, graph.clone(), changes)).transpose()?;
            }
            scope.advance(op)?;
        }
    }
    Ok(())
}

fn add_ops<'c>(ops: Vec<Op<'c>>, scope: &Scope, graph: &mut SizeGraph, changes: &mut Vec<Change<'c>>) {
    let written: Vec<_> = ops.iter().map(|&op| OpSizes::of(op)).collect();
    let sizes: Vec<_> = written.iter().flat_map(OpSizes::all).collect();
    let canonical = graph.canonical(&scope.facts, &sizes);
    let forms: HashMap<_, _> = sizes.into_iter().zip(canonical).filter(|(size, form)| size != form).collect();
    if !forms.is_empty() {
        let all = ops.into_iter().zip(written).map(|(op, old)| Change { op, new: old.replaced(&forms), old });
        changes.extend(all.filter(|change| change.new != change.old));
    }
}
