//! Walks an exported graph, and builds the function that computes it.

mod control;
mod custom;
mod guards;
mod inputs;
mod interface;
mod location;
mod read_sizes;
mod support;

use std::collections::HashMap;
use std::rc::Rc;

use dynopt_dialects::{Diagnostic, Element, Origin, Result};
use dynopt_shapes::Expr;

pub use interface::program;
pub use support::{check_support, is_supported};

use crate::aten::{self, Aliasing, Entry, Handler};
use crate::call::{Arg, Call, Noise, Surroundings, Symbols};
use crate::file::schema::{Argument, Graph, Node, SymInt, Tracer};
use crate::options::Options;
use crate::tensor::{Emitter, Operand, Tensor};
use read_sizes::OtherSymbols;

/// The values of one graph, as far as it has been translated.
struct Frame<'e> {
    emit: &'e Emitter<'e>,
    symbols: &'e Symbols<'e>,
    options: &'e Options,
    noise: &'e Noise<'e>,
    graph: &'e Graph,
    values: HashMap<&'e str, Arg<'e>>,
    other_symbols: OtherSymbols<'e>,
    /// Within `torch.autocast`, the type in which products are computed.
    autocast: Option<Element>,
    /// The origin of the node that is being translated; before the first, that of the node that holds the graph.
    origin: Origin,
}

impl<'e> Frame<'e> {
    fn run(&mut self) -> Result<()> {
        let Self { emit, symbols, graph, noise, .. } = *self;
        let (outer, live) = (self.origin.clone(), support::live_nodes(graph));
        let frees_sizes = symbols.tracer == Tracer::Dynopt || self.options.choices.ignore_size_one_guards;
        let around = Surroundings { emit, symbols, graph, noise, used: Rc::new(live.names), frees_sizes };
        for node in live.nodes {
            self.origin = location::origin(node, &outer);
            emit.builder().location = self.origin.to_location(symbols.context);
            let outcome = self.translate(node, &around).and_then(|()| {
                let is_missing = |name: &&str| around.used.contains(name) && !self.values.contains_key(name);
                let missing = node.result_names().iter().position(is_missing);
                missing.map_or(Ok(()), |result| bail!("result {result} is used, but is not supported"))
            });
            emit.settle(outcome).map_err(|error| self.blame(error, node))?;
        }
        Ok(())
    }

    fn blame(&self, error: Diagnostic, node: &Node) -> Diagnostic {
        let error = match error.point {
            // It is about an op of the subgraph, and says so.
            Some(_) if node.subgraphs().next().is_some() => error,
            _ => location::in_node(error, node, &self.origin),
        };
        match &node.name {
            Some(name) if self.symbols.tracer == Tracer::Compile => error.with_note(format!("in node {name}")),
            _ => error,
        }
    }

    /// Runs a subgraph where the emitter now is, and gives its outputs.
    fn run_subgraph(&self, graph: &'e Graph, inputs: Vec<Arg<'e>>, autocast: Option<Element>) -> Result<Vec<Arg<'e>>> {
        ensure!(
            graph.inputs.len() == inputs.len(),
            "a subgraph takes {} values, not {}",
            graph.inputs.len(),
            inputs.len()
        );
        let (origin, other_symbols) = (self.origin.clone(), self.other_symbols.clone());
        let mut inner = Frame { graph, values: HashMap::new(), other_symbols, autocast, origin, ..*self };
        for (input, value) in graph.inputs.iter().zip(inputs) {
            inner.values.extend(input.names().first().map(|&name| (name, value)));
        }
        let location = self.emit.builder().location;
        inner.run()?;
        self.emit.builder().location = location;
        graph.outputs.iter().map(|output| inner.resolve(output)).collect()
    }

    fn value(&self, name: &str) -> Result<Arg<'e>> {
        let missing = || Diagnostic::error(format!("the graph uses `{name}`, which nothing before it defines"));
        self.values.get(name).cloned().ok_or_else(missing)
    }

    fn resolve(&self, argument: &'e Argument) -> Result<Arg<'e>> {
        fn numbers<'e>(values: impl Iterator<Item = impl Into<Operand<'e>>>) -> Arg<'e> {
            Arg::List(values.map(|value| Arg::Number(value.into())).collect())
        }
        Ok(match argument {
            Argument::None(_) => Arg::None,
            Argument::Tensor(tensor) => self.value(&tensor.name)?,
            Argument::Name(name) => self.value(name)?,
            Argument::Tensors(all) => Arg::List(all.iter().map(|one| self.value(&one.name)).collect::<Result<_>>()?),
            Argument::List(items) => Arg::List(items.iter().map(|item| self.resolve(item)).collect::<Result<_>>()?),
            Argument::Either(inner) => self.resolve(inner)?,
            Argument::Int(value) => Arg::Number((*value).into()),
            Argument::Float(value) => Arg::Number(value.0.into()),
            Argument::Bool(value) => Arg::Number((*value).into()),
            Argument::Ints(values) => numbers(values.iter().copied()),
            Argument::Floats(values) => numbers(values.iter().map(|value| value.0)),
            Argument::Bools(values) => numbers(values.iter().copied()),
            Argument::Text(text) => Arg::Text(text),
            Argument::Dtype(dtype) => Arg::Dtype(*dtype),
            Argument::Graph { graph } => Arg::Graph(graph),
            Argument::Complex { .. } | Argument::Other(_) => Arg::Other,
        })
    }

    fn translate(&mut self, node: &'e Node, around: &Surroundings<'e>) -> Result<()> {
        let arguments = node.inputs.iter().map(|input| self.resolve(&input.arg)).collect::<Result<Vec<_>>>()?;
        let results = match control::find(&node.target) {
            Some(higher_order) => higher_order(self, &arguments)?,
            None if let Some(op) = custom::find(&self.options.custom_ops, node) => {
                custom::call(self, op, node, &arguments)?
            }
            None => self.apply(Call::new(around, node, arguments))?,
        };
        // An output that is None has no name. One that a handler leaves out is an error only if it is used.
        let names = node.outputs.iter().flat_map(|output| match output {
            Argument::None(_) => vec![None],
            _ => output.names().into_iter().map(Some).collect(),
        });
        let mut named = names.zip(results).filter_map(|(name, result)| Some((name?, result)));
        named.try_for_each(|(name, result)| self.define(name, result))
    }

    fn apply(&self, mut call: Call<'e>) -> Result<Vec<Arg<'e>>> {
        let Some(op) = aten::find(call.target()) else { bail!("the op is not supported") };
        let op = if call.involves_complex() { aten::for_complex(call.target(), op) } else { Some(op) };
        let Some(op) = op else { bail!("the op is not supported for complex tensors") };
        let run = |call: &Call<'e>| match op.handler {
            Handler::Number(handler) => Ok(Outcome::Number(handler(call)?)),
            Handler::Effect(handler) => handler(call).map(|()| Outcome::Tensors(Vec::new())),
            Handler::One(handler) => Ok(Outcome::Tensors(vec![handler(call)?])),
            Handler::Many(handler) => handler(call).map(Outcome::Tensors),
        };
        // An export that was made inside `torch.autocast` shows that only in the types of its results.
        let recorded = call.result_element(0).ok().filter(|element| element.is_float() && may_be_autocast(&op));
        let lowered = self.autocast.or(recorded.filter(|element| element.is_half()));
        if let Some(element) = lowered.filter(|_| aten::follows_autocast(call.name())) {
            call.cast_floats(element)?;
        }
        let mut outcome = run(&call)?;
        if let (Outcome::Tensors(tensors), Some(recorded)) = (&outcome, recorded)
            && let Some(ours) = tensors.first().map(|first| first.element())
            && ours != recorded
            && (ours.is_half() || recorded.is_half())
        {
            call.cast_floats(recorded)?;
            outcome = run(&call)?;
        }
        let tensors = match self.emit.settle(Ok(outcome))? {
            Outcome::Number(number) => return Ok(vec![Arg::Number(number)]),
            Outcome::Tensors(tensors) => tensors,
        };
        let listed = call.listed_places().filter(|places| places.len() == tensors.len());
        let place = |(number, &tensor): (usize, &Tensor<'e>)| match op.aliasing {
            Aliasing::Listed if let Some(Ok(view)) = listed.as_ref().map(|places| places[number].view(tensor)) => {
                Ok(view)
            }
            Aliasing::Always => call.first_place()?.view(tensor),
            Aliasing::Storage => call.first_place()?.root().view(tensor),
            Aliasing::Reinterpreted => Ok(call.first_place()?.reinterpreted(tensor)),
            Aliasing::When(is_view) if is_view(&call) => call.first_place()?.view(tensor),
            _ if op.in_place
                && let Some(targets) = listed.as_ref().filter(|_| call.target().contains("._foreach_")) =>
            {
                targets[number].write(tensor).map(|()| targets[number].clone())
            }
            _ if op.in_place => call.written_place().and_then(|target| target.write(tensor).map(|()| target)),
            _ => Ok(call.new_place(tensor)),
        };
        tensors.iter().enumerate().map(|result| place(result).map(Arg::Tensor)).collect()
    }

    /// Gives a result its name, once it agrees with what PyTorch recorded of it.
    fn define(&mut self, name: &'e str, result: Arg<'e>) -> Result<()> {
        let agrees = |size: &Expr, recorded: &SymInt| match (self.emit.example(size), recorded.example()) {
            (Some(ours), Some(theirs)) => ours == theirs,
            _ => true,
        };
        match (&result, self.graph.tensor_values.get(name), self.graph.sym_int_values.get(name)) {
            (Arg::Tensor(place), Some(meta), _) => {
                let (ty, element) = (place.read()?.ty(), meta.element()?);
                let sizes_agree = ty.shape.iter().zip(&meta.sizes).all(|(size, recorded)| agrees(size, recorded));
                if ty.element != element || ty.shape.len() != meta.sizes.len() || !sizes_agree {
                    let size = |size: &SymInt| size.example().map_or("?".to_owned(), |size| size.to_string());
                    let sizes = meta.sizes.iter().map(size).collect::<Vec<_>>().join(", ");
                    bail!("the result is {ty}, but for the example inputs PyTorch recorded {element}[{sizes}]");
                }
                if self.symbols.tracer == Tracer::Dynopt {
                    for (size, recorded) in ty.shape.iter().zip(&meta.sizes) {
                        self.other_symbols.learn(recorded, || size.into());
                    }
                    if let Some(axes) = self.graph.sizes_read.get(name) {
                        self.other_symbols.check(place.read()?, axes, meta, self.symbols)?;
                    }
                }
            }
            (Arg::Number(number), _, Some(recorded)) => {
                if let Operand::Int(size) = number {
                    ensure!(agrees(size, recorded), "the result is {size}, which is not what PyTorch recorded");
                }
                self.other_symbols.learn(recorded, || number.clone());
            }
            _ => {}
        }
        self.values.insert(name, result);
        Ok(())
    }
}

enum Outcome<'e> {
    Number(Operand<'e>),
    Tensors(Vec<Tensor<'e>>),
}

/// Autocast leaves views and in-place ops alone.
fn may_be_autocast(op: &Entry) -> bool {
    !op.in_place && matches!(op.aliasing, Aliasing::Never)
}
