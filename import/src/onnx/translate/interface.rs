//! The function's inputs and results, and the choice between its two translations.

use std::cell::Cell;
use std::collections::{BTreeSet, HashSet};

use dynopt_dialects::ir::{Op, Value as IrValue};
use dynopt_dialects::{Array, Builder, Diagnostic, Element, Function, Kind, Opcode, Result, TensorType};
use dynopt_shapes::{Claim, Expr};
use melior::ir::Location;

use super::dims::input_types;
use super::{Frame, Shared, Survey};
use crate::layers::random::{RANDOM_KEY, derive};
use crate::names::unique;
use crate::onnx::file::Tensors;
use crate::onnx::file::order::Body;
use crate::onnx::file::schema::Model;
use crate::onnx::node::value::{Value, leaves_of, refilled};
use crate::onnx::node::{Broadcasts, Known, Stored};
use crate::options::{Imported, Options};
use crate::tensor::{Choice, Emitter, Tensor};

/// How many nodes may be translated: this many, and so many more for each that the model has.
const BUDGET: [usize; 2] = [1 << 16, 32];

struct Translation<'a> {
    model: &'a Model,
    survey: &'a Survey<'a>,
    body: Body<'a>,
    types: Vec<TensorType>,
    stored: Stored<'a>,
    /// The name of the state from which random ops draw.
    noise: Option<String>,
    module: Op<'a>,
    constrain: &'a dyn Fn(Op<'_>),
}

/// Builds `@main`.
pub fn model<'a>(
    model: &'a Model,
    survey: &'a Survey<'a>,
    tensors: &'a Tensors<'a>,
    module: Op<'a>,
    options: &Options,
    constrain: &'a dyn Fn(Op<'_>),
) -> Result<Imported> {
    let graph = model.graph.as_ref().expect("a decoded model has a graph");
    let body = Body::of_graph(graph)?;
    let names: HashSet<_> = body.inputs.iter().map(|&name| name.to_owned()).collect();
    let types = input_types(&graph.inputs.iter().filter(|input| names.contains(&input.name)).collect::<Vec<_>>())?;
    let stored = Stored::new(tensors, names);
    let seed = Array::from_i64(Element::I64, options.choices.seed.unwrap_or(0) as i64);
    let noise = survey.is_random.then(|| stored.add(RANDOM_KEY, seed));
    let translation = Translation { model, survey, body, types, stored, noise, module, constrain };

    let (mut guesses, mut warnings) = (Vec::new(), Vec::new());
    let guessing = translation.build(None, &mut guesses);
    if guesses.is_empty() || (guessing.is_ok() && needs_one_version(options)) {
        guessing?;
    } else {
        Function::all(module).into_iter().for_each(|function| function.op().erase());
        // Guesses that lead to an error are never all right.
        let claim = if guessing.is_ok() { Claim::all(guesses) } else { Claim::Bool(false) };
        translation.build(Some(&claim), &mut Vec::new())?;
        warnings.extend(guessing.is_ok().then(|| compiled_twice(&claim)));
    }
    let used: HashSet<String> =
        module.descendants().into_iter().filter(|op| op.is(Opcode::Weight)).filter_map(|op| op.get("key")).collect();
    let mut weights = translation.stored.weights.take();
    weights.retain(|key, _| used.contains(key) || translation.noise.as_ref() == Some(key));
    Ok(Imported { weights, warnings })
}

/// These options work on a program without a branch around it, so there the guesses stay checks.
fn needs_one_version(options: &Options) -> bool {
    let choices = &options.choices;
    choices.ranks.is_some_and(|ranks| ranks > 1) || !choices.state.is_empty() || !choices.padding.is_empty()
}

fn compiled_twice(claim: &Claim) -> Diagnostic {
    Diagnostic::warning("the model is compiled twice, because sizes that broadcast may be equal or may be 1")
        .with_note(format!("if they are always equal, add Options::assume({:?})", claim.to_string()))
}

impl Translation<'_> {
    /// With no claim, broadcasts are guessed. With one, the graph is translated for where it holds and where not.
    fn build(&self, claim: Option<&Claim>, guesses: &mut Vec<Claim>) -> Result<()> {
        let (function, inputs) = self.declare();
        let builder = Builder::new(function)?;
        let open_dims = if claim.is_none() { builder.scope.bound_dims() } else { BTreeSet::new() };
        let emit = Emitter::new(builder, Default::default());
        let (known, broadcasts) = (Known::new(&emit), Broadcasts::new(&emit, open_dims));
        let shared = Shared {
            emit: &emit,
            known: &known,
            broadcasts: &broadcasts,
            stored: &self.stored,
            survey: self.survey,
            opsets: &self.model.opsets,
            budget: Cell::new(BUDGET[0] + BUDGET[1] * self.survey.nodes),
        };
        let inputs: Vec<_> = inputs.into_iter().map(|input| emit.wrap(input)).collect();
        let (inputs, noise) = inputs.split_at(self.types.len());
        let run = || {
            let inputs = inputs.iter().map(|&input| with_plain_sizes(input).map(Value::Tensor));
            Frame::new(&shared, noise.first().copied()).run(&self.body, inputs.collect::<Result<_>>()?)
        };
        let outcome = claim.map_or_else(run, |claim| {
            let mut models = Vec::new();
            let choice = emit.choose(claim.clone().into(), |_| {
                models = run()?;
                Ok(leaves_of(&models))
            })?;
            if let Choice::Open(results) = choice { Ok(refilled(&models, results)) } else { run() }
        });
        *guesses = broadcasts.guesses();
        self.finish(function, &emit.settle(outcome)?, noise.first().copied())
    }

    fn declare(&self) -> (Function<'_>, Vec<IrValue<'_>>) {
        let context = self.module.context();
        let function = Function::create(self.module, "main", Location::unknown(context));
        let dims = self.types.iter().flat_map(|ty| &ty.shape).flat_map(Expr::dims);
        function.set_dims(&dims.map(|dim| (dim, Default::default())).collect());
        let add = |name, ty| function.add_input(name, ty, Location::name(context, name, function.op().location()));
        let mut inputs: Vec<_> = self.body.inputs.iter().zip(&self.types).map(|(name, ty)| add(name, ty)).collect();
        if let Some(key) = &self.noise {
            inputs.push(add(key, &TensorType::new(Element::I64, Vec::new())));
            function.set_input_attribute(self.types.len(), Function::STATE, key);
        }
        function.update_signature();
        (self.constrain)(self.module);
        function.update_signature();
        (function, inputs)
    }

    /// A sequence gives one result for each of its tensors.
    fn finish<'e>(&self, function: Function<'e>, outputs: &[Value<'e>], noise: Option<Tensor<'e>>) -> Result<()> {
        let (mut results, mut names, mut taken) = (Vec::new(), Vec::new(), HashSet::new());
        for (name, output) in self.body.outputs.iter().zip(outputs) {
            if let Value::Sequence(items) = output {
                results.extend(items.iter().map(|item| item.value));
                names.extend((0..items.len()).map(|position| format!("{name}_{position}")));
            } else {
                results.push(output.tensor().map_err(|error| error.about(format_args!("output `{name}`")))?.value);
                names.push((*name).to_owned());
            }
        }
        results.extend(noise.map(|key| derive(key, 0).value));
        function.finish(&results);
        for (result, name) in names.iter().enumerate() {
            function.set_result_attribute(result, Function::NAME, &unique(name, &mut taken));
        }
        if noise.is_some() {
            function.set_result_attribute(names.len(), Function::UPDATES, &(self.types.len() as i64));
        }
        function.update_signature();
        // Most ops of a graph only compute sizes.
        for op in function.op().descendants().into_iter().rev() {
            if op.is_pure() && op.results().iter().all(|result| !result.is_used()) {
                op.erase();
            }
        }
        Ok(())
    }
}

/// An input, in whose type a dim that has only one possible size is that number.
fn with_plain_sizes(input: Tensor<'_>) -> Result<Tensor<'_>> {
    let plain = |size: Expr| input.emit.simplify(&size).as_int().map_or(size, Expr::int);
    let shape: Vec<_> = input.shape().into_iter().map(plain).collect();
    if shape == input.shape() { Ok(input) } else { input.emit.build(Kind::Reshape(shape), &[input]) }
}
