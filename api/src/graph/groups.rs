//! Source groups as plain data, and the paths between them.

use std::collections::{HashMap, HashSet};
use std::fmt;
use std::sync::Arc;

use dynopt_dialects::ir::{Op, Value};
use dynopt_dialects::{Function, Opcode, Origin};
use dynopt_passes::{SourceGroup, SourceQuery, source_groups};
use serde::Serialize;

use super::nodes::{Node, Nodes, describe};

/// The ops that came from one call of a module or of a source op.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Group {
    pub function: String,
    /// The module's class, or the source op's name.
    pub source: String,
    /// The path of the module, or of the one around the source op; empty for the model itself.
    pub module: String,
    /// Where its first op comes from.
    pub origin: String,
    /// What its ops compute, in order.
    pub nodes: Vec<Node>,
    /// What it reads from outside, but for weights and constants.
    pub inputs: Vec<Node>,
    /// What other ops read from it.
    pub outputs: Vec<Node>,
    /// The weights that it reads.
    pub parameters: Vec<Node>,
    #[serde(skip)]
    place: Place,
}

/// Values go by their numbers in the module.
#[derive(Clone)]
struct Place {
    /// For each value, those that are computed from it.
    successors: Arc<Vec<Vec<usize>>>,
    inputs: Vec<usize>,
    /// The inputs, and the values of which they are views.
    viewed: Vec<usize>,
    outputs: Vec<usize>,
}

impl fmt::Debug for Place {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Place").finish_non_exhaustive()
    }
}

impl Group {
    /// Whether the other group reads an output of this one, as it is or through views. Both must be of one graph.
    pub fn feeds(&self, other: &Self) -> bool {
        other.place.viewed.iter().any(|value| self.place.outputs.contains(value))
    }

    /// Whether an input of the other group depends on an output of this one, by any path.
    pub fn reaches(&self, other: &Self) -> bool {
        !self.reached_among(std::slice::from_ref(other)).is_empty()
    }

    pub(crate) fn reached_among(&self, others: &[Self]) -> Vec<usize> {
        let mut pending = self.place.outputs.clone();
        let mut reached: HashSet<_> = pending.iter().copied().collect();
        while let Some(value) = pending.pop() {
            pending.extend(self.place.successors[value].iter().filter(|&&next| reached.insert(next)));
        }
        (0..others.len())
            .filter(|&other| others[other].place.inputs.iter().any(|input| reached.contains(input)))
            .collect()
    }
}

/// For each function in turn, the groups of all the queries, in the order of the queries and then of the program.
pub(crate) fn find_groups<'c>(module: Op<'c>, queries: &[SourceQuery]) -> Vec<Group> {
    let values: Vec<_> = module.descendants().into_iter().flat_map(defined_by).collect();
    let numbers: HashMap<_, _> = values.iter().copied().zip(0..).collect();
    let numbered = |values: &[Value<'c>]| values.iter().map(|value| numbers[value]).collect::<Vec<_>>();
    let successors = Arc::new(values.iter().map(|&value| numbered(&computed_from(value))).collect::<Vec<_>>());
    let mut groups = Vec::new();
    for nodes in Function::all(module).into_iter().map(Nodes::of) {
        for SourceGroup { origin, ops, inputs, outputs, parameters } in
            queries.iter().flat_map(|query| source_groups(nodes.function, query))
        {
            let viewed: Vec<_> =
                inputs.iter().flat_map(|&input| std::iter::successors(Some(input), viewed_by)).collect();
            let source = origin.op_name().or(origin.modules.last().map(|module| module.class.as_str()));
            groups.push(Group {
                function: nodes.function.name(),
                source: source.unwrap_or_default().to_owned(),
                module: origin.module_path().unwrap_or_default().to_owned(),
                origin: Origin::of(ops[0].location()).map(|first| describe(&first)).unwrap_or_default(),
                nodes: nodes.list(&ops.into_iter().flat_map(Op::results).collect::<Vec<_>>()),
                inputs: nodes.list(&inputs),
                outputs: nodes.list(&outputs),
                parameters: nodes.list(&parameters),
                place: Place {
                    successors: Arc::clone(&successors),
                    inputs: numbered(&inputs),
                    viewed: numbered(&viewed),
                    outputs: numbered(&outputs),
                },
            });
        }
    }
    groups
}

/// An op's results, and the arguments of its regions.
fn defined_by(op: Op<'_>) -> Vec<Value<'_>> {
    op.results().into_iter().chain(op.blocks().into_iter().flat_map(|block| block.arguments())).collect()
}

fn computed_from<'c>(value: Value<'c>) -> Vec<Value<'c>> {
    let through = |user: Op<'c>| match user.block().filter(|_| user.is(Opcode::Yield)) {
        Some(block) => defined_by(block.parent()),
        // A condition decides whether the ops of a branch run at all.
        None => [vec![user], user.descendants()].concat().into_iter().flat_map(defined_by).collect(),
    };
    value.users().into_iter().flat_map(through).collect()
}

fn viewed_by<'c>(value: &Value<'c>) -> Option<Value<'c>> {
    value.producer().filter(|op| op.is_view()).map(Op::input)
}
