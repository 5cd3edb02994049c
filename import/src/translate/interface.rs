//! The function's inputs, weights, state and results.

use std::collections::{BTreeMap, HashMap, HashSet};

use dynopt_dialects::ir::{Op, Value};
use dynopt_dialects::{Array, Builder, Diagnostic, Element, Function, Kind, Origin, Result, TensorType, Weights};
use dynopt_shapes::Expr;
use melior::ir::Location;

use super::guards::Guards;
use super::inputs::{InputKind, UserInput, user_inputs};
use super::read_sizes::OtherSymbols;
use super::{Frame, support};
use crate::call::{Arg, FromArg, Noise, Place, Symbols, unique};
use crate::file::StoredTensors;
use crate::file::schema::{InputSpec, OutputSpec, Program, TensorMeta};
use crate::file::tree::{KeyPath, leaf_paths};
use crate::layers::random::RANDOM_KEY;
use crate::options::{Imported, Options};
use crate::tensor::{Emitter, Operand, Tensor};

/// A tensor that outlives the call.
struct Lasting<'e> {
    place: Place<'e>,
    initial: Value<'e>,
}

impl<'e> Lasting<'e> {
    fn new(tensor: Tensor<'e>, meta: Option<&'e TensorMeta>) -> Self {
        Self { place: Place::new(tensor, meta), initial: tensor.value }
    }

    fn update(&self) -> Result<Option<Value<'e>>> {
        Ok(Some(self.place.read()?.value).filter(|&last| last != self.initial))
    }
}

struct Interface<'e> {
    function: Function<'e>,
    frame: Frame<'e>,
    stored: &'e StoredTensors<'e>,
    weights: Weights,
    input_names: HashSet<String>,
    /// The user's tensors, by placeholder.
    inputs: Vec<(&'e str, Lasting<'e>)>,
    /// Parameters, buffers and constants, by key.
    held: BTreeMap<&'e str, Lasting<'e>>,
}

/// Builds `@main`.
pub fn program(program: &Program, stored: &StoredTensors<'_>, module: Op<'_>, options: &Options) -> Result<Imported> {
    let (context, graph) = (module.context(), &program.graph_module.graph);
    let (input_paths, output_paths) = leaf_paths(program)?;
    let mut input_names = HashSet::from_iter(options.choices.seed.map(|_| RANDOM_KEY.to_owned()));
    let user_inputs = user_inputs(program, &input_paths, &mut input_names)?;
    let tensors = user_inputs.iter().filter_map(|input| match input.kind {
        InputKind::Tensor(meta) => Some((input.name.as_str(), meta)),
        _ => None,
    });
    let symbols = Symbols::of_inputs(program, &tensors.collect::<Vec<_>>(), context)?;

    let function = Function::create(module, "main", Location::unknown(context));
    function.set_dims(&symbols.declarations);
    let mut arguments = Vec::new();
    for input in &user_inputs {
        let ty = input.ty(&symbols).map_err(|error| Diagnostic::error(format!("input {}: {error}", input.name)))?;
        arguments.push(ty.map(|ty| add_input(function, &input.name, &ty)));
        if let InputKind::Fixed(value) = &input.kind {
            function.set_input_attribute(function.body().argument_count() - 1, Function::DEFAULT, value);
        }
    }
    let emit = Emitter::new(Builder::new(function)?, symbols.examples());
    let noise = Noise::new(function, options.choices.seed.is_some());
    let frame = Frame {
        emit: &emit,
        symbols: &symbols,
        options,
        noise: &noise,
        graph,
        values: HashMap::new(),
        other_symbols: OtherSymbols::default(),
        autocast: None,
        origin: Origin::default(),
    };
    let (weights, inputs, held) = Default::default();
    let mut interface = Interface { function, frame, stored, weights, input_names, inputs, held };

    let guards = interface.bind_inputs(&user_inputs, &arguments)?;
    let assumptions = guards.impose(&program.guards_code, options)?;
    if !assumptions.is_empty() {
        function.set_assumptions(&assumptions);
    }
    interface.bind_weights(&program.graph_module.signature.input_specs, options)?;
    interface.frame.run()?;
    let weights = emit.settle(interface.finish(&program.graph_module.signature.output_specs, &output_paths))?;
    Ok(Imported { weights, warnings: support::training_mode_warning(program).into_iter().collect() })
}

fn add_input<'e>(function: Function<'e>, name: &str, ty: &TensorType) -> Value<'e> {
    function.add_input(name, ty, Location::name(function.op().context(), name, function.op().location()))
}

impl<'e> Interface<'e> {
    fn bind_inputs(&mut self, inputs: &[UserInput<'e>], arguments: &[Option<Value<'e>>]) -> Result<Guards<'e>> {
        let emit = self.frame.emit;
        let mut guards = Guards { emit, inputs: HashMap::new() };
        for (position, (input, argument)) in inputs.iter().zip(arguments).enumerate() {
            let Some(tensor) = argument.map(|argument| emit.wrap(argument)) else { continue };
            let value = if let InputKind::Tensor(meta) = input.kind {
                let lasting = Lasting::new(tensor, Some(meta));
                let value = Arg::Tensor(lasting.place.clone());
                self.inputs.push((input.placeholder, lasting));
                value
            } else {
                input.check_number(tensor, &self.frame)?;
                if let Some(recorded) = self.frame.graph.sym_int_values.get(input.placeholder) {
                    self.frame.other_symbols.learn(recorded, || Operand::Runtime(tensor));
                }
                Arg::Number(Operand::Runtime(tensor))
            };
            for alias in [input.placeholder.to_owned(), format!("flat_args_{position}")] {
                guards.inputs.entry(alias).or_insert_with(|| value.clone());
            }
            guards.inputs.insert(input.name.clone(), value.clone());
            self.frame.values.insert(input.placeholder, value);
        }
        Ok(guards)
    }

    fn bind_weights(&mut self, specs: &'e [InputSpec], options: &Options) -> Result<()> {
        let (emit, graph) = (self.frame.emit, self.frame.graph);
        let used = support::live_nodes(graph).names;
        for spec in specs {
            let (placeholder, name, is_in_state_dict) = match spec {
                InputSpec::Parameter { arg, parameter_name } => (&arg.name, parameter_name, true),
                InputSpec::Buffer { arg, buffer_name, persistent } => (&arg.name, buffer_name, *persistent),
                InputSpec::TensorConstant { arg, tensor_constant_name } => (&arg.name, tensor_constant_name, false),
                InputSpec::Trained { arg, name } => {
                    self.add_trained(&arg.name, name)?;
                    continue;
                }
                _ => continue,
            };
            if used.contains(placeholder.as_str()) {
                let as_input = options.choices.weights_as_inputs && is_in_state_dict;
                let place = self.hold(
                    name,
                    graph.tensor_values.get(placeholder),
                    [as_input, matches!(spec, InputSpec::Parameter { .. })],
                )?;
                self.frame.define(placeholder, Arg::Tensor(place)).map_err(|error| {
                    Diagnostic::error(format!("the stored tensor {name} does not fit the graph: {error}"))
                })?;
            }
        }
        emit.settle(Ok(()))
    }

    fn add_trained(&mut self, placeholder: &'e str, name: &'e str) -> Result<()> {
        let Some(meta) = self.frame.graph.tensor_values.get(placeholder) else { bail!("{name} is not described") };
        let shape = meta.sizes.iter().map(|size| size.example().filter(|&size| size >= 0).map(Expr::int));
        let Some(shape) = shape.collect() else { bail!("{name} has no fixed shape") };
        ensure!(self.input_names.insert(name.to_owned()), "an input and a parameter are both called {name}");
        let input = self.add_parameter(name, &TensorType::new(meta.element()?, shape));
        self.function.set_input_attribute(self.function.body().argument_count() - 1, Function::STATE, &());
        let lasting = Lasting::new(self.frame.emit.wrap(input), Some(meta));
        self.frame.values.insert(placeholder, Arg::Tensor(lasting.place.clone()));
        self.held.insert(name, lasting);
        Ok(())
    }

    fn add_parameter(&self, name: &str, ty: &TensorType) -> Value<'e> {
        let input = add_input(self.function, name, ty);
        self.function.set_input_attribute(self.function.body().argument_count() - 1, Function::PARAMETER, &());
        input
    }

    /// The place of a stored tensor, which those tied to it share.
    fn hold(
        &mut self,
        name: &str,
        meta: Option<&'e TensorMeta>,
        [as_input, is_parameter]: [bool; 2],
    ) -> Result<Place<'e>> {
        let (emit, key) = (self.frame.emit, self.stored.key(name)?);
        if !self.held.contains_key(key) {
            let array = self.stored.load(key)?;
            let ty = TensorType::of_array(&array);
            TensorType::from_mlir(ty.to_mlir(self.function.op().context()))?;
            let tensor = if as_input {
                let name = unique(key, &mut self.input_names);
                emit.wrap(if is_parameter {
                    self.add_parameter(&name, &ty)
                } else {
                    add_input(self.function, &name, &ty)
                })
            } else {
                emit.builder().location =
                    Location::name(self.frame.symbols.context, key, self.function.op().location());
                emit.build(Kind::Weight { key: key.to_owned(), element: ty.element, shape: ty.shape }, &[])?
            };
            self.weights.insert(key.to_owned(), array);
            self.held.insert(key, Lasting::new(tensor, meta));
        }
        Ok(self.held[key].place.clone())
    }

    /// Returns the user's outputs, then the last value of each input or stored tensor that has changed.
    fn finish(mut self, specs: &'e [OutputSpec], paths: &[KeyPath]) -> Result<Weights> {
        let emit = self.frame.emit;
        let (mut results, mut names, mut mutations) = (Vec::new(), Vec::new(), Vec::new());
        let mut paths = paths.iter();
        for spec in specs {
            match spec {
                OutputSpec::UserOutput { arg } => {
                    let path = paths.next();
                    let Some(output) = Option::<Operand>::from_arg(&self.frame.resolve(arg)?, emit)
                        .map_err(|error| Diagnostic::error(format!("an output {error}")))?
                    else {
                        continue;
                    };
                    results.push(emit.tensor(&output, output.element()).value);
                    let has_key = |path: &&KeyPath| path.iter().any(|key| key.parse::<usize>().is_err());
                    names.push(path.filter(has_key).map(|path| path.join("_")));
                }
                OutputSpec::StateMutation { arg, buffer_name } => {
                    mutations.push((self.hold(buffer_name, None, [false; 2])?, self.frame.value(&arg.name)?));
                }
                OutputSpec::UserInputMutation { arg, user_input_name } => {
                    let Some((_, input)) = self.inputs.iter().find(|(name, _)| name == user_input_name) else {
                        bail!("an output updates {user_input_name}, which is not a tensor input")
                    };
                    mutations.push((input.place.clone(), self.frame.value(&arg.name)?));
                }
                OutputSpec::Token(_) => {}
                OutputSpec::Training(_) => bail!("graphs that compute gradients are not supported"),
            }
        }
        // One new value may be another's old one, so all are read before any is written.
        let values = mutations.iter().map(|(_, value)| Tensor::from_arg(value, emit)).collect::<Result<Vec<_>>>()?;
        mutations.iter().zip(values).try_for_each(|((place, _), value)| place.write(value))?;

        let mut updated = Vec::new();
        let inputs = self.inputs.iter().map(|(_, input)| (None, input));
        for (key, lasting) in inputs.chain(self.held.iter().map(|(&key, held)| (Some(key), held))) {
            if let Some(last) = lasting.update()? {
                results.push(last);
                updated.push((key, lasting.initial));
            }
        }
        if let Some(([key, next], seed)) = self.frame.noise.keys().zip(self.frame.options.choices.seed) {
            let earlier = self.weights.insert(RANDOM_KEY.to_owned(), Array::from_i64(Element::I64, seed as i64));
            ensure!(earlier.is_none(), "a model that is random cannot have a tensor called {RANDOM_KEY}");
            results.push(next.value);
            updated.push((Some(RANDOM_KEY), key.value));
        }
        self.function.finish(&results);
        self.label_results(&names, &updated)?;
        Ok(self.weights)
    }

    fn label_results(&mut self, names: &[Option<String>], updated: &[(Option<&str>, Value<'e>)]) -> Result<()> {
        let (function, trains) = (self.function, self.function.trains());
        let mut taken = HashSet::new();
        for (result, name) in names.iter().enumerate() {
            if let Some(name) = name {
                function.set_result_attribute(result, Function::NAME, &unique(name, &mut taken));
            }
        }
        let input_of =
            |&(key, initial): &(Option<&str>, _)| key.map_or(Ok(initial), |key| self.make_state(key, initial));
        let inputs = updated.iter().map(input_of).collect::<Result<Vec<_>>>()?;
        let numbers: HashMap<_, _> = function.inputs().into_iter().zip(0..).collect();
        for (position, (input, (key, _))) in inputs.iter().zip(updated).enumerate() {
            function.set_result_attribute(names.len() + position, Function::UPDATES, &(numbers[input] as i64));
            if let Some(key) = key.filter(|_| !function.is_blank(numbers[input])) {
                function.set_input_attribute(numbers[input], Function::STATE, &key.to_owned());
                if trains {
                    function.set_input_attribute(numbers[input], Function::PARAMETER, &());
                }
            }
        }
        function.update_signature();
        Ok(())
    }

    /// Whether a stored tensor changes is known only at the end. One that does becomes an input.
    fn make_state(&mut self, key: &str, initial: Value<'e>) -> Result<Value<'e>> {
        if let Some(other) = self.held.keys().find(|&&other| other != key && self.stored.may_overlap(key, other)) {
            bail!("{key} is changed in place and shares its storage with {other}: clone one of them");
        }
        let mut input = initial;
        if let Some(weight) = initial.producer() {
            input = add_input(self.function, &unique(key, &mut self.input_names), &initial.ty());
            initial.replace_uses_with(input);
            weight.erase();
        }
        Ok(input)
    }
}
