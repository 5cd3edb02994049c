//! The ops that came from each call of a module or of a source op.

use std::collections::{HashMap, HashSet};

use dynopt_dialects::ir::{Op, Value};
use dynopt_dialects::{Function, Kind, ModuleCall, Opcode, Origin, SourceOp};

/// What to look for in origins.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum SourceQuery {
    /// A module's class, with as much of its package as the user likes: `Linear`, `torch.nn.modules.linear.Linear`.
    Module(String),
    /// A source op, with or without its namespace and overload: `linear`, `aten.linear.default`.
    Op(String),
}

/// The ops from one call.
pub struct SourceGroup<'c> {
    /// The origin of its first op, up to the module or source op that was asked for.
    pub origin: Origin,
    /// In the order of the program.
    pub ops: Vec<Op<'c>>,
    /// What it reads from other ops, but for weights and constants.
    pub inputs: Vec<Value<'c>>,
    /// What other ops read from it.
    pub outputs: Vec<Value<'c>>,
    /// The weights that it reads.
    pub parameters: Vec<Value<'c>>,
}

/// Equal for the origins of one call.
#[derive(PartialEq, Eq, Hash)]
struct Call(Vec<ModuleCall>, Vec<SourceOp>);

impl SourceQuery {
    /// The calls in an origin that answer the query. Modules of one class may be nested, and each then counts.
    fn calls(&self, origin: &Origin) -> Vec<(Call, Origin)> {
        match self {
            Self::Module(wanted) => {
                let depths = (0..origin.modules.len()).filter(|&depth| is_class(&origin.modules[depth].class, wanted));
                let call = |depth| {
                    let modules = origin.modules[..=depth].to_vec();
                    (
                        Call(modules.clone(), Vec::new()),
                        Origin { modules, ops: Vec::new(), stack: origin.stack.clone() },
                    )
                };
                depths.map(call).collect()
            }
            Self::Op(wanted) => {
                let depth = origin.ops.iter().position(|op| is_op(&op.name, wanted));
                let call = |depth| {
                    let ops = origin.ops[..=depth].to_vec();
                    // Where the call has a name, its ops may be in modules of their own, as a branch's are.
                    let modules = if ops[depth].call.is_empty() { origin.modules.clone() } else { Vec::new() };
                    (Call(modules, ops.clone()), Origin { ops, ..origin.clone() })
                };
                depth.map(call).into_iter().collect()
            }
        }
    }
}

/// `torch.nn.Linear` is how users know `torch.nn.modules.linear.Linear`, so parts of the package may be left out.
fn is_class(class: &str, wanted: &str) -> bool {
    let (mut parts, mut wanted) = (class.rsplit('.'), wanted.rsplit('.'));
    parts.next() == wanted.next() && wanted.all(|name| parts.any(|part| part == name))
}

fn is_op(name: &str, wanted: &str) -> bool {
    let wanted = wanted.trim_start_matches("torch.ops.").replace("::", ".");
    format!(".{name}.").contains(&format!(".{wanted}."))
}

/// In the order of their first ops.
pub fn source_groups<'c>(function: Function<'c>, query: &SourceQuery) -> Vec<SourceGroup<'c>> {
    let (mut numbers, mut groups) = (HashMap::new(), Vec::<(Origin, Vec<Op<'c>>)>::new());
    for op in function.op().descendants().into_iter().filter(|&op| is_member(op)) {
        for (call, origin) in op.origins().iter().flat_map(|origin| query.calls(origin)) {
            let number = *numbers.entry(call).or_insert(groups.len());
            if number == groups.len() {
                groups.push((origin, Vec::new()));
            }
            if groups[number].1.last() != Some(&op) {
                groups[number].1.push(op);
            }
        }
    }
    groups.into_iter().map(|(origin, ops)| SourceGroup::new(origin, ops)).collect()
}

fn is_member(op: Op<'_>) -> bool {
    op.is_ours() && !matches!(op.opcode(), Some(Opcode::Weight | Opcode::Yield))
}

/// Equal constants are shared all over a program, so they would connect groups that have nothing else in common.
fn is_constant(value: Value<'_>) -> bool {
    matches!(crate::patterns::behind_views(value).0.definition(), Some((Kind::Constant { .. }, _)))
}

impl<'c> SourceGroup<'c> {
    fn new(origin: Origin, ops: Vec<Op<'c>>) -> Self {
        // An op with regions brings all that is in them.
        let inside: Vec<_> = ops.iter().flat_map(|&op| [vec![op], op.descendants()].concat()).collect();
        let arguments = inside.iter().flat_map(|op| op.blocks()).flat_map(|block| block.arguments());
        let mut known: HashSet<_> = inside.iter().flat_map(|op| op.results()).chain(arguments).collect();
        let read =
            inside.iter().flat_map(|op| op.operands()).filter(|&value| known.insert(value) && !is_constant(value));
        let (parameters, inputs) = read.partition(|value| value.made_by(Opcode::Weight).is_some());

        let inside: HashSet<_> = inside.into_iter().collect();
        let is_needed_outside = |value: &Value<'c>| value.users().iter().any(|user| !inside.contains(user));
        let made = ops.iter().flat_map(|op| op.results());
        let outputs = made.filter(|value| is_needed_outside(value) && !is_constant(*value)).collect();
        Self { origin, ops, inputs, outputs, parameters }
    }
}
