//! The ops and values of a function, as plain data under the names that its text gives them.

use std::collections::HashMap;
use std::fmt;

use dynopt_dialects::ir::{Block, Op, Value};
use dynopt_dialects::{Frame, Function, Opcode, Origin, SourcePoint};
use serde::Serialize;

use crate::report::provenance::short_path;

/// A value of the graph, with the op that computes it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Node {
    /// Its name in the printed IR, such as `%12` or `%arg0`.
    pub value: String,
    /// Such as `dyn.add`; `None` for an input, or another argument of a region.
    pub op: Option<String>,
    /// The name of an input, or the key of a weight.
    pub name: Option<String>,
    /// Such as `f32[n, 384]`.
    #[serde(rename = "type")]
    pub ty: String,
    /// Such as `aten.linear.default in encoder.dense at model.py:12`.
    pub origin: Option<String>,
}

/// As in `%3 dense.bias: f32[384]`.
impl fmt::Display for Node {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}", self.value)?;
        self.name.iter().chain(&self.op).take(1).try_for_each(|what| write!(f, " {what}"))?;
        write!(f, ": {}", self.ty)
    }
}

pub(super) struct Nodes<'c> {
    pub function: Function<'c>,
    names: HashMap<Value<'c>, String>,
}

impl<'c> Nodes<'c> {
    pub fn of(function: Function<'c>) -> Self {
        let mut nodes = Self { function, names: HashMap::new() };
        nodes.name_values(function.body(), 0, 0);
        nodes
    }

    /// As MLIR's printer does: a block's own values come first, and each region inside it counts on from there.
    fn name_values(&mut self, block: Block<'c>, first_argument: usize, mut next: usize) {
        let arguments = block.arguments().into_iter().zip(first_argument..);
        self.names.extend(arguments.map(|(argument, number)| (argument, format!("%arg{number}"))));
        for results in block.ops().into_iter().map(Op::results).filter(|results| !results.is_empty()) {
            let name = |index| if results.len() == 1 { format!("%{next}") } else { format!("%{next}#{index}") };
            self.names.extend(results.iter().enumerate().map(|(index, &result)| (result, name(index))));
            next += 1;
        }
        for inner in block.ops().into_iter().flat_map(Op::blocks) {
            self.name_values(inner, first_argument + block.arguments().len(), next);
        }
    }

    pub fn node(&self, value: Value<'c>) -> Node {
        let input = || self.function.inputs().iter().position(|&input| input == value);
        let name = match value.producer() {
            Some(op) => op.get("key").filter(|_| op.is(Opcode::Weight)),
            None => input().map(|index| self.function.input_name(index)),
        };
        Node {
            value: self.names[&value].clone(),
            op: value.producer().map(|op| op.name().to_owned()),
            name,
            ty: value.ty().to_string(),
            origin: Origin::of(value.location()).map(|origin| describe(&origin)),
        }
    }

    pub fn list(&self, values: &[Value<'c>]) -> Vec<Node> {
        values.iter().map(|&value| self.node(value)).collect()
    }

    /// An op's name, after that of its first result if it has one.
    pub fn op_text(&self, op: Op<'c>) -> String {
        op.results().first().map_or(op.name().to_owned(), |result| format!("{} {}", self.names[result], op.name()))
    }
}

/// The line is the model's own, even where that is in a library, since the user's may be the same for every op.
pub(super) fn describe(origin: &Origin) -> String {
    let point = origin.model_point().map(|point| SourcePoint { file: short_path(&point.file).to_owned(), ..*point });
    let stack = point.into_iter().map(|point| Frame { point, function: String::new() }).collect();
    Origin { stack, ..origin.clone() }.to_string()
}
