//! One use of an op, as its handler sees it: the arguments, and what PyTorch recorded of the results.

mod alias;
mod argument;
mod derived;
mod dims;
mod noise;
mod strides;
pub mod target;

use std::collections::HashSet;
use std::rc::Rc;

use dynopt_dialects::{Diagnostic, Element, Result};
use dynopt_shapes::Expr;

pub use crate::names::unique;
pub use alias::Place;
pub use argument::{Arg, FromArg};
pub use dims::Symbols;
pub use noise::Noise;

use crate::file::schema::{Graph, Node, SymInt, TensorMeta};
use crate::tensor::{Emitter, Operand, Tensor};

/// What the calls of one graph share.
#[derive(Clone)]
pub struct Surroundings<'e> {
    pub emit: &'e Emitter<'e>,
    pub symbols: &'e Symbols<'e>,
    pub graph: &'e Graph,
    pub noise: &'e Noise<'e>,
    /// The values that something reads.
    pub used: Rc<HashSet<&'e str>>,
    /// Whether sizes may be other than PyTorch traced them, except those of the graph's `sizes_read`.
    pub frees_sizes: bool,
}

/// Arguments go by their names in the op's schema. The file leaves out those that have their default value.
#[derive(Clone)]
pub struct Call<'e> {
    pub emit: &'e Emitter<'e>,
    around: Surroundings<'e>,
    node: &'e Node,
    /// One for each argument.
    names: Vec<&'e str>,
    arguments: Vec<Arg<'e>>,
    results: Vec<&'e str>,
}

impl<'e> Call<'e> {
    pub fn new(around: &Surroundings<'e>, node: &'e Node, arguments: Vec<Arg<'e>>) -> Self {
        let names = node.inputs.iter().map(|input| input.name.as_str()).collect();
        Self { emit: around.emit, around: around.clone(), node, names, arguments, results: node.result_names() }
    }

    pub fn target(&self) -> &'e str {
        &self.node.target
    }

    /// The op without its namespace, its overload, or the `_` of an in-place form: `add` for `aten.add_.Tensor`.
    pub fn name(&self) -> &'e str {
        target::base_name(self.target()).trim_start_matches("_foreach_")
    }

    fn argument(&self, name: &str) -> Option<&Arg<'e>> {
        let position = self.names.iter().position(|&own| own == name)?;
        Some(&self.arguments[position]).filter(|argument| !matches!(argument, Arg::None))
    }

    /// Whether the argument is given, and is not None.
    pub fn has(&self, name: &str) -> bool {
        self.argument(name).is_some()
    }

    /// An argument that may be left out or None. `argument.rs` lists the types that it can be read as.
    pub fn optional<T: FromArg<'e>>(&self, name: &str) -> Result<Option<T>> {
        let value = self.argument(name).map(|argument| T::from_arg(argument, self.emit)).transpose();
        value.map_err(|error| Diagnostic { message: format!("argument `{name}`: {}", error.message), ..error })
    }

    pub fn get<T: FromArg<'e>>(&self, name: &str) -> Result<T> {
        self.optional(name)?.ok_or_else(|| Diagnostic::error(format!("argument `{name}` is missing")))
    }

    pub fn or<T: FromArg<'e>>(&self, name: &str, default: T) -> Result<T> {
        Ok(self.optional(name)?.unwrap_or(default))
    }

    /// Every argument, in order.
    pub fn all<T: FromArg<'e>>(&self) -> Result<Vec<T>> {
        self.arguments.iter().map(|argument| T::from_arg(argument, self.emit)).collect()
    }

    /// The first argument, which schemas call `self` or `input`.
    pub fn input(&self) -> Result<Tensor<'e>> {
        self.tensor(self.first_name())
    }

    pub fn first_name(&self) -> &'e str {
        self.names.first().unwrap_or(&"self")
    }

    pub fn tensor(&self, name: &str) -> Result<Tensor<'e>> {
        self.get(name)
    }

    pub fn operand(&self, name: &str) -> Result<Operand<'e>> {
        self.get(name)
    }

    /// An integer of either sign that may change from run to run.
    pub fn signed(&self, name: &str, default: i64) -> Result<Expr> {
        self.emit.signed_size_of(&self.or(name, Operand::from(default))?)
    }

    /// An `int[N]` argument, in which one value stands for all and none for the default.
    pub fn each<T: FromArg<'e> + Clone>(&self, name: &str, count: usize, default: &[T]) -> Result<Vec<T>> {
        let given: Vec<T> = self.or(name, Vec::new())?;
        match if given.is_empty() { default } else { &given } {
            [one] => Ok(vec![one.clone(); count]),
            all if all.len() == count => Ok(all.to_vec()),
            all => bail!("argument `{name}` needs {count} values, not {}", all.len()),
        }
    }

    /// Changes a tensor argument in place, as training-mode batch norm does. `foo_` ops need not call this.
    pub fn write(&self, name: &str, value: Tensor<'e>) -> Result<()> {
        let Some(Arg::Tensor(place)) = self.argument(name) else { bail!("argument `{name}` must be a tensor") };
        place.write(value)
    }

    /// A key for the op to draw random numbers from.
    pub fn random_key(&self) -> Result<Tensor<'e>> {
        ensure!(!self.has("generator"), "a random op cannot have a generator of its own");
        self.around.noise.draw(self.emit)
    }

    /// How many results the graph takes from the op.
    pub fn result_count(&self) -> usize {
        self.results.len()
    }

    /// Whether anything reads a result. A handler may leave out unused results at the end.
    pub fn result_is_used(&self, result: usize) -> bool {
        self.results.get(result).is_some_and(|name| self.around.used.contains(name))
    }

    /// Whether an axis of the results may have another size than PyTorch traced, because nothing later relies on that.
    pub fn size_may_differ_from_traced(&self, axis: usize) -> bool {
        let is_read = |name: &&str| self.around.graph.sizes_read.get(*name).is_some_and(|axes| axes.contains(&axis));
        self.around.frees_sizes && !self.results.iter().any(is_read)
    }

    /// The element type that PyTorch recorded for a result.
    pub fn result_element(&self, result: usize) -> Result<Element> {
        self.result_meta(result).ok_or_else(|| Diagnostic::error("the file does not describe the result"))?.element()
    }

    /// Whether PyTorch recorded an empty vector for a result, as it does for one that was not asked for.
    pub fn result_is_empty(&self, result: usize) -> bool {
        self.result_meta(result).is_some_and(|meta| meta.sizes == [SymInt::Int(0)])
    }

    fn result_int(&self) -> Option<&'e SymInt> {
        self.around.graph.sym_int_values.get(*self.results.first()?)
    }

    /// An integer result as PyTorch computed it, for what only PyTorch can know.
    pub fn recorded_result(&self) -> Result<Expr> {
        let size = self.result_int().and_then(|recorded| self.around.symbols.size(recorded));
        size.ok_or_else(|| Diagnostic::error("the result does not follow from the sizes of the model's inputs"))
    }

    /// The bounds that the export found for an integer result.
    pub fn result_bounds(&self) -> (Option<i64>, Option<i64>) {
        let bounds = self.result_int().and_then(|recorded| self.around.symbols.bounds_of(recorded));
        bounds.map_or((None, None), |bounds| (bounds.min(), bounds.max()))
    }

    pub fn result_meta(&self, result: usize) -> Option<&'e TensorMeta> {
        self.around.graph.tensor_values.get(*self.results.get(result)?)
    }

    pub fn written_place(&self) -> Result<Place<'e>> {
        if let Some(Arg::Tensor(out)) = self.argument("out") { Ok(out.clone()) } else { self.first_place() }
    }

    pub fn first_place(&self) -> Result<Place<'e>> {
        let Some(Arg::Tensor(place)) = self.arguments.first() else { bail!("the first argument must be a tensor") };
        Ok(place.clone())
    }

    /// The first argument that is a list, if it is one of tensors.
    pub fn listed_places(&self) -> Option<Vec<&Place<'e>>> {
        let list = self
            .arguments
            .iter()
            .find_map(|argument| if let Arg::List(items) = argument { Some(items) } else { None })?;
        list.iter().map(|item| if let Arg::Tensor(place) = item { Some(place) } else { None }).collect()
    }

    /// The tensors among the arguments.
    pub fn places(&self) -> impl Iterator<Item = &Place<'e>> {
        let leaves = self.arguments.iter().flat_map(|argument| match argument {
            Arg::List(items) => &items[..],
            lone => std::slice::from_ref(lone),
        });
        leaves.filter_map(|leaf| if let Arg::Tensor(place) = leaf { Some(place) } else { None })
    }

    /// What autocast does to the arguments. It leaves f64 alone.
    pub fn cast_floats(&mut self, element: Element) -> Result<()> {
        let arguments = self.arguments.iter_mut().flat_map(|argument| match argument {
            Arg::List(items) => &mut items[..],
            lone => std::slice::from_mut(lone),
        });
        for argument in arguments {
            let Arg::Tensor(place) = argument else { continue };
            let tensor = place.read()?;
            if tensor.element().is_float() && tensor.element() != Element::F64 {
                *place = Place::new(tensor.cast(element), None);
            }
        }
        Ok(())
    }
}
