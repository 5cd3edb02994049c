//! Grows a random program, a step at a time. Every program runs without an error at each of its trial sizes.

mod control;
mod elementwise;
mod indexing;
mod layers;
mod matrices;
mod operands;
mod padded;
mod quantized;
mod sizes;
pub mod state;
mod views;

use std::collections::{HashMap, HashSet};

use dynopt_dialects::ir::{Op, Value};
use dynopt_dialects::{Array, Builder, DimValues, Element, Function, Kind, MapFn, TensorType, Weights};
use dynopt_passes::{PassContext, remove_dead_code};
use dynopt_shapes::{Expr, Facts};
use fastrand::Rng;

use crate::data::{Contents, random_array};

/// All that decides a program. With fewer steps, it is the start of the same program.
#[derive(Clone, Copy, Debug)]
pub struct Recipe {
    pub seed: u64,
    pub steps: usize,
    /// No tensor is larger.
    pub most_elements: i64,
    /// Return only the result with this number.
    pub only_result: Option<usize>,
    /// Make a model of a padded batch, with a layer for each step, and an op over offsets.
    pub is_padded: bool,
    /// Half of the steps change state.
    pub has_state: bool,
}

pub struct Generated<'c> {
    pub function: Function<'c>,
    pub weights: Weights,
    pub trials: Vec<Trial>,
}

/// One call of a program.
pub struct Trial {
    pub dims: DimValues,
    pub inputs: Vec<Array>,
}

/// Adds a function `@main` to an empty module.
pub fn generate<'c>(recipe: Recipe, module: Op<'c>) -> Generated<'c> {
    let function = Function::create(module, "main", module.location());
    let mut rng = Rng::with_seed(recipe.seed);
    let trials = sizes::declare_dims(function, &mut rng, recipe.most_elements);
    let builder = Builder::new(function).expect("the dims have legal constraints");
    let mut generator = Generator {
        function,
        entry_facts: builder.facts().clone(),
        builder,
        rng,
        input_dims: trials[0].keys().cloned().collect(),
        trials: trials.clone(),
        most_elements: recipe.most_elements,
        is_oversized: false,
        depth: 0,
        pool: Vec::new(),
        rough: HashSet::new(),
        contents: HashMap::new(),
        weights: Weights::new(),
        states: Vec::new(),
    };
    let mut results = if recipe.is_padded {
        [generator.padded_model(recipe.steps), vec![generator.ragged_op()]].concat()
    } else {
        for _ in 0..recipe.steps {
            if recipe.has_state && generator.rng.bool() {
                generator.take(Generator::change_state)
            } else {
                generator.step()
            }
        }
        generator.results()
    };
    if let Some(number) = recipe.only_result {
        results = vec![results[number % results.len()]];
    }
    generator.finish(&results);

    let trials = trials.into_iter().map(|dims| generator.trial(dims, recipe.seed)).collect();
    let mut context = PassContext { weights: generator.weights, ..PassContext::default() };
    remove_dead_code(function, &mut context).expect("it cannot fail");
    Generated { function, weights: context.weights, trials }
}

struct Generator<'c> {
    function: Function<'c>,
    builder: Builder<'c>,
    entry_facts: Facts,
    rng: Rng,
    input_dims: Vec<String>,
    /// The sizes at which the program will run. A data-dependent dim has its upper bound.
    trials: Vec<DimValues>,
    most_elements: i64,
    /// The step in hand has made too large a tensor, so its result is dropped.
    is_oversized: bool,
    /// How many regions are open.
    depth: usize,
    /// What later steps may use.
    pool: Vec<Value<'c>>,
    /// Values that need not be the same to the bit under every correct compiler.
    rough: HashSet<Value<'c>>,
    contents: HashMap<Value<'c>, Contents>,
    weights: Weights,
    /// Each state, and its latest version.
    states: Vec<(Value<'c>, Value<'c>)>,
}

type Step<'c> = fn(&mut Generator<'c>) -> Value<'c>;

impl<'c> Generator<'c> {
    fn step(&mut self) {
        let steps: [(usize, Step<'c>); 22] = [
            (2, Self::new_source),
            (12, Self::elementwise),
            (3, Self::conversion),
            (2, Self::position_test),
            (8, Self::view_chain),
            (2, Self::padding),
            (2, Self::concatenation),
            (5, Self::reduction),
            (2, Self::scan_or_sort),
            (3, Self::normalisation),
            (3, Self::statistics),
            (5, Self::linear_layer),
            (3, Self::quantized_layer),
            (3, Self::convolution),
            (3, Self::attention),
            (1, Self::fourier_transform),
            (1, Self::factorisation),
            (3, Self::gather),
            (2, Self::scatter),
            (1, Self::data_dependent_size),
            (1, Self::branch),
            (2, Self::repetition),
        ];
        let weighted: Vec<_> = steps.into_iter().flat_map(|(weight, step)| vec![step; weight]).collect();
        let step = self.choose(&weighted);
        self.take(step);
    }

    fn take(&mut self, step: Step<'c>) {
        let was_oversized = std::mem::take(&mut self.is_oversized);
        let value = step(self);
        if !std::mem::replace(&mut self.is_oversized, was_oversized) {
            self.pool.push(value);
        }
    }

    /// Every value that nothing uses, and a few that are used, repeated or inputs.
    fn results(&mut self) -> Vec<Value<'c>> {
        let mut results: Vec<_> = self.pool.iter().copied().filter(|value| !value.is_used()).collect();
        results.retain(|value| self.states.iter().all(|(_, next)| next != value));
        let others = [self.pool.clone(), self.function.inputs()].concat();
        for _ in 0..self.rng.usize(1..=3) {
            results.push(self.choose(&others));
        }
        results.extend(self.pool.last());
        results
    }

    fn trial(&self, dims: DimValues, seed: u64) -> Trial {
        let input = |(number, input): (usize, Value<'c>)| {
            if self.function.input_name(number) == state::SUCCEEDS {
                return Array::from_i64(Element::Bool, 1);
            }
            let size = |size: &Expr| size.eval(&|dim| dims.get(dim).copied()).expect("inputs have input dims") as usize;
            let contents = self.contents.get(&input).copied().unwrap_or(Contents::Tame);
            let mut rng = Rng::with_seed(seed ^ ((number as u64 + 1) << 40));
            random_array(&mut rng, input.element(), input.shape().iter().map(size).collect(), contents)
        };
        Trial { inputs: self.function.inputs().into_iter().enumerate().map(input).collect(), dims }
    }

    fn choose<T: Clone>(&mut self, choices: &[T]) -> T {
        choices[self.rng.usize(..choices.len())].clone()
    }

    fn one_in(&mut self, times: u32) -> bool {
        self.rng.u32(..times) == 0
    }

    fn build(&mut self, kind: Kind, operands: &[Value<'c>]) -> Value<'c> {
        let is_rough = operands.iter().any(|operand| self.rough.contains(operand))
            || (operands.last().is_some_and(|last| last.element().is_float()) && !is_exact(&kind))
            // The last operand of these may be a mask, offsets or codes.
            || kind.trained_attention().is_some()
            || matches!(kind, Kind::RaggedAttention(_) | Kind::RaggedReduce(_))
            || matches!(kind, Kind::Attention(_) | Kind::Dequantize { .. } | Kind::Scatter { combiner: Some(_), .. });
        let value = self.builder.build(kind, operands).unwrap_or_else(|error| panic!("a step is illegal: {error}"));
        self.is_oversized |= !self.fits(&value.shape());
        self.rough.extend(is_rough.then_some(value));
        value
    }

    fn map(&mut self, function: MapFn, operands: &[Value<'c>]) -> Value<'c> {
        self.build(Kind::Map(function), operands)
    }

    fn map_with(&mut self, function: MapFn, input: Value<'c>, number: f64) -> Value<'c> {
        let constant = self.full(&input.ty(), number);
        self.map(function, &[input, constant])
    }

    fn full(&mut self, ty: &TensorType, number: f64) -> Value<'c> {
        let scalar = self.constant(Array::from_f64(ty.element, number));
        self.broadcast(scalar, &ty.shape)
    }

    fn constant(&mut self, value: Array) -> Value<'c> {
        self.build(Kind::Constant { shape: TensorType::of_array(&value).shape, value }, &[])
    }

    fn cast(&mut self, input: Value<'c>, element: Element) -> Value<'c> {
        if input.element() == element { input } else { self.build(Kind::Cast(element), &[input]) }
    }

    fn broadcast(&mut self, input: Value<'c>, shape: &[Expr]) -> Value<'c> {
        if input.shape() == shape { input } else { self.build(Kind::Broadcast(shape.to_vec()), &[input]) }
    }

    fn reshape(&mut self, input: Value<'c>, shape: &[Expr]) -> Value<'c> {
        self.build(Kind::Reshape(shape.to_vec()), &[input])
    }

    fn transpose(&mut self, input: Value<'c>, order: &[usize]) -> Value<'c> {
        self.build(Kind::Transpose(order.to_vec()), &[input])
    }
}

/// Whether an op on floats has one right result.
fn is_exact(kind: &Kind) -> bool {
    use MapFn::{Abs, Add, Ceil, Div, Floor, Mul, Neg, Round, Select, Sub, Trunc};
    match kind {
        Kind::Map(function) => {
            function.is_comparison()
                || matches!(function, Abs | Add | Ceil | Div | Floor | Mul | Neg | Round | Select | Sub | Trunc)
        }
        _ => {
            kind.is_view()
                || matches!(kind, Kind::Cast(_) | Kind::Pad { .. } | Kind::Concat { .. } | Kind::Argsort { .. })
        }
    }
}
