//! What partitioning needs to know of each op of the function that it splits.

use std::collections::{HashMap, HashSet};

use dynopt_dialects::ir::{Op, Value};
use dynopt_dialects::{Function, Kind, Opcode, Result, Scope};
use dynopt_shapes::Splittable;

/// An op is *on demand* if it is a view, or is computed from weights and dims alone. It has no place of its own: each
/// reader makes it again, in the spread that the reader wants. So a rank gets a mask rather than its broadcast, and
/// holds only its own piece of a weight. Every other op is *placed*, by a policy.
pub(super) struct Source<'c> {
    pub function: Function<'c>,
    /// The ops of the body, each with what is known just before it.
    pub ops: Vec<(Op<'c>, Scope)>,
    names: HashMap<Op<'c>, Vec<Splittable>>,
    constant: HashSet<Op<'c>>,
    on_demand: HashSet<Op<'c>>,
}

impl<'c> Source<'c> {
    pub fn of(function: Function<'c>) -> Result<Self> {
        let mut source = Self {
            function,
            ops: Vec::new(),
            names: HashMap::new(),
            constant: HashSet::new(),
            on_demand: HashSet::new(),
        };
        let mut scope = Scope::at_entry(function)?;
        for op in function.body().ops() {
            if let Some(kind) = op.kind() {
                if kind.is_pure() && op.operands().into_iter().all(|operand| source.is_constant(operand)) {
                    source.constant.insert(op);
                }
                // A slice is less than its input, and so better to send.
                if source.constant.contains(&op) || (kind.is_view() && !matches!(kind, Kind::Slice { .. })) {
                    source.on_demand.insert(op);
                }
                source.names.insert(op, splittable(op, &scope)?);
            }
            source.ops.push((op, scope.clone()));
            scope.advance(op)?;
        }
        Ok(source)
    }

    pub fn is_constant(&self, value: Value<'c>) -> bool {
        value.producer().is_some_and(|op| self.constant.contains(&op))
    }

    /// The op that makes the value, if that is on demand.
    pub fn maker(&self, value: Value<'c>) -> Option<Op<'c>> {
        value.producer().filter(|op| self.on_demand.contains(op))
    }

    /// Asserts are not placed either: each rank that knows their dims repeats them.
    pub fn is_placed(&self, op: Op<'c>) -> bool {
        !self.on_demand.contains(&op) && !op.is(Opcode::Assert) && op.is_ours()
    }

    pub fn knows(&self, op: Op<'c>) -> bool {
        self.names.contains_key(&op)
    }

    pub fn names(&self, op: Op<'c>) -> &[Splittable] {
        &self.names[&op]
    }

    /// What is known once the whole function has run.
    pub fn last_scope(&self) -> &Scope {
        &self.ops.last().expect("a function ends in a return").1
    }
}

fn splittable(op: Op<'_>, scope: &Scope) -> Result<Vec<Splittable>> {
    let Some(kind) = op.kind().filter(|_| !op.has("effects")) else { return Ok(Vec::new()) };
    let types: Vec<_> = op.operands().into_iter().map(Value::ty).collect();
    let mut names = kind.splittable(&types, &scope.facts).map_err(|error| error.at(op.location()))?;
    names.retain(|name| name.size.as_int().is_none_or(|size| size > 1));
    Ok(names)
}

/// An op's operands, and then the values from outside that its regions read.
pub(super) fn reads(op: Op<'_>) -> Vec<Value<'_>> {
    let inner = op.descendants();
    let blocks = inner.iter().copied().chain([op]).flat_map(Op::blocks);
    let mut seen: HashSet<_> =
        blocks.flat_map(|block| block.arguments()).chain(inner.iter().flat_map(|each| each.results())).collect();
    let captured = inner.iter().flat_map(|each| each.operands()).filter(|&operand| seen.insert(operand));
    op.operands().into_iter().chain(captured).collect()
}

/// The same pure op for a part of its operands, where its result has this shape.
pub(super) fn resized(kind: Kind, shape: Vec<dynopt_shapes::Expr>) -> Kind {
    match kind {
        Kind::Broadcast(_) => Kind::Broadcast(shape),
        Kind::Reshape(_) => Kind::Reshape(shape),
        other => other,
    }
}
