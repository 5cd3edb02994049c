//! Walks a model's graphs, and builds the function that computes it.

mod control;
mod dims;
mod interface;
mod loops;
mod survey;

use std::cell::Cell;
use std::collections::{HashMap, HashSet};

use dynopt_dialects::{Diagnostic, ModuleCall, Origin, Result, SourceOp};

pub use interface::model;
pub use survey::{Survey, supported_onnx_ops};

use super::file::order::Body;
use super::file::schema::{self, Attribute, Graph, Opset};
use super::file::{MAX_DEPTH, too_deep};
use super::node::value::Value;
use super::node::{Broadcasts, Known, Node, Stored, Use};
use super::ops;
use crate::layers::random;
use crate::tensor::{Emitter, Tensor};

/// What all the graphs of one translation share.
struct Shared<'e> {
    emit: &'e Emitter<'e>,
    known: &'e Known<'e>,
    broadcasts: &'e Broadcasts<'e>,
    stored: &'e Stored<'e>,
    survey: &'e Survey<'e>,
    opsets: &'e [Opset],
    /// How many more nodes may be translated. The body of a loop is translated several times.
    budget: Cell<usize>,
}

/// The values of one graph, as far as it has been translated.
struct Frame<'a, 'e> {
    shared: &'a Shared<'e>,
    /// The graph around a subgraph. A function has none.
    outer: Option<&'a Frame<'a, 'e>>,
    values: HashMap<&'e str, Value<'e>>,
    /// Those of the function that this is, or is in.
    opsets: &'e [Opset],
    arguments: &'a [(&'e str, &'e Attribute)],
    noise: Option<Tensor<'e>>,
    /// The origin of the node that is being translated; before the first, that of the node that holds the graph.
    origin: Origin,
    depth: usize,
}

impl<'a, 'e> Frame<'a, 'e> {
    fn new(shared: &'a Shared<'e>, noise: Option<Tensor<'e>>) -> Self {
        let (values, origin) = Default::default();
        Self { shared, outer: None, values, opsets: &[], arguments: &[], noise, origin, depth: 0 }
    }

    /// Translates a graph where the emitter now is, and gives its outputs.
    fn run(mut self, body: &Body<'e>, inputs: Vec<Value<'e>>) -> Result<Vec<Value<'e>>> {
        let Shared { emit, stored, .. } = *self.shared;
        if self.depth > MAX_DEPTH {
            return Err(too_deep());
        }
        ensure!(body.inputs.len() == inputs.len(), "a graph takes {} values, not {}", body.inputs.len(), inputs.len());
        self.values.extend(body.inputs.iter().copied().zip(inputs));
        let (around, context) = (self.origin.clone(), emit.context());
        let location = emit.builder().location;
        for tensor in &body.initializers {
            emit.builder().location = melior::ir::Location::name(context, &tensor.name, location);
            self.values.insert(&tensor.name, stored.emit(emit, tensor, &tensor.name)?);
        }
        let returned: HashSet<_> = body.outputs.iter().copied().collect();
        for &message in &body.nodes {
            self.origin = origin(message, &around);
            emit.builder().location = self.origin.to_location(context);
            let how = |name: &String| match name.as_str() {
                name if body.read.contains(name) => Use::Read,
                name if returned.contains(name) => Use::OnlyReturned,
                _ => Use::None,
            };
            let outcome = self.translate(message, message.outputs.iter().map(how).collect());
            emit.settle(outcome).map_err(|error| blame(error, message))?;
        }
        emit.builder().location = location;
        body.outputs.iter().map(|name| self.value(name)).collect()
    }

    /// `turn` tells the turns of a loop apart.
    fn run_subgraph(
        &self,
        graph: &'e Graph,
        inputs: Vec<Value<'e>>,
        turn: Option<Tensor<'e>>,
    ) -> Result<Vec<Value<'e>>> {
        let noise = self.noise.map(|noise| turn.map_or(noise, |turn| random::derive(noise, turn)));
        let (values, origin, depth) = (HashMap::new(), self.origin.clone(), self.depth + 1);
        Frame { outer: Some(self), values, noise, origin, depth, ..*self }.run(&Body::of_graph(graph)?, inputs)
    }

    fn call(&self, function: &'e schema::Function, node: &Node<'e>) -> Result<Vec<Value<'e>>> {
        let count = function.inputs.len();
        ensure!(node.inputs.len() <= count, "the function takes {count} inputs, not {}", node.inputs.len());
        let defaults = function.defaults.iter().map(|attribute| (attribute.name.as_str(), attribute));
        let arguments: Vec<_> = node.attributes.iter().copied().chain(defaults).collect();
        let noise = self.noise.map(|noise| random::derive(noise, ops::stream_of(node.message)));
        let (opsets, origin, depth) = (&function.opsets, self.origin.clone(), self.depth + 1);
        let inner = Frame { opsets, arguments: &arguments, origin, depth, ..Frame::new(self.shared, noise) };
        inner.run(&Body::of_function(function)?, (0..count).map(|input| node.value(input).clone()).collect())
    }

    fn value(&self, name: &str) -> Result<Value<'e>> {
        if name.is_empty() {
            return Ok(Value::Absent);
        }
        let found = std::iter::successors(Some(self), |frame| frame.outer).find_map(|frame| frame.values.get(name));
        found.cloned().ok_or_else(|| Diagnostic::error(format!("the graph uses `{name}`, which nothing defines")))
    }

    fn translate(&mut self, message: &'e schema::Node, uses: Vec<Use>) -> Result<()> {
        let Shared { emit, known, broadcasts, stored, survey, .. } = *self.shared;
        let Some(budget) = self.shared.budget.get().checked_sub(1) else {
            bail!("the model's loops are nested so deep, or unroll to so many nodes, that they pass the limit")
        };
        self.shared.budget.set(budget);
        let resolved = |attribute: &'e Attribute| match attribute.reference.as_str() {
            "" => Some((attribute.name.as_str(), attribute)),
            reference => self.arguments.iter().find(|(name, _)| *name == reference).map(|it| (&*attribute.name, it.1)),
        };
        let node = Node {
            emit,
            known,
            broadcasts,
            stored,
            message,
            version: survey::version(message, [self.opsets, self.shared.opsets]).unwrap_or(1),
            attributes: message.attributes.iter().filter_map(resolved).collect(),
            inputs: message.inputs.iter().map(|name| self.value(name)).collect::<Result<_>>()?,
            uses,
            noise: self.noise,
        };
        let name = message.op_name();
        let results = match (survey.callee(message), ops::find(&name)) {
            (Some(function), _) => self.call(function, &node)?,
            (None, Some(handler)) => handler.apply(&node)?,
            (None, None) => match control::OPS.iter().find(|(own, _)| *own == name) {
                Some((_, handler)) => handler(self, &node)?,
                None => bail!("this op is not supported"),
            },
        };
        let mut results = emit.settle(Ok(results))?.into_iter();
        for (number, name) in message.outputs.iter().enumerate() {
            match results.next() {
                _ if !node.is_used(number) => {}
                Some(Value::Tensor(tensor)) => drop(self.values.insert(name, Value::Tensor(known.settled(tensor)?))),
                Some(other) => drop(self.values.insert(name, other)),
                None => bail!("result {number} is used, but is not supported"),
            }
        }
        Ok(())
    }
}

/// Exporters name a node after its module, as in `/encoder/layer.0/Add`.
fn origin(node: &schema::Node, around: &Origin) -> Origin {
    let mut origin = around.clone();
    origin.ops.push(SourceOp { name: node.op_name(), call: node.label().to_owned() });
    if let Some((scopes, _)) = node.name.rsplit_once('/').filter(|_| around.modules.is_empty()) {
        let mut path = Vec::new();
        for scope in scopes.split('/').filter(|scope| !scope.is_empty()).take(MAX_DEPTH) {
            path.push(scope);
            origin.modules.push(ModuleCall { path: path.join("."), class: String::new(), call: 0 });
        }
    }
    origin
}

/// The message names the innermost op, and the notes lead out from there.
fn blame(error: Diagnostic, node: &schema::Node) -> Diagnostic {
    const NOTE: &str = "in node";
    let is_placed = error.notes.iter().any(|note| note.starts_with(NOTE));
    if is_placed { error } else { error.about(node.op_name()) }.with_note(format!("{NOTE} `{}`", node.label()))
}
