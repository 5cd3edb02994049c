//! Runs a whole function: dims, checks and control flow.

use std::collections::{BTreeMap, HashMap};

use dynopt_shapes::{Claim, Constraint, Expr, solve_dims};

use super::{DimValues, evaluate, ranks, size_of};
use crate::ir::{Block, Op, Value};
use crate::{Array, Custom, Diagnostic, Function, Kind, Result, TensorType, Weights};

/// What the interpreter holds for a value: an array, perhaps with more beside it, such as a bound on its error.
pub trait Interpreted: Clone + From<Array> {
    fn array(&self) -> &Array;

    /// As [`evaluate`].
    fn evaluate(kind: &Kind, operands: &[Self], dims: &DimValues) -> Result<Self>;
}

impl Interpreted for Array {
    fn array(&self) -> &Array {
        self
    }

    fn evaluate(kind: &Kind, operands: &[Self], dims: &DimValues) -> Result<Self> {
        evaluate(kind, operands, dims)
    }
}

/// Computes the results of a custom op from its operands and the dims that are known before it.
pub type CallCustom<'a> = dyn Fn(Op<'_>, &Custom, &[&Array], &DimValues) -> Result<Vec<Array>> + 'a;

/// Runs a verified function whose shapes have been inferred. State is passed in and returned like any other value.
/// The function of rank 0 runs with those of the other ranks.
pub fn interpret(function: Function<'_>, weights: &Weights, inputs: &[Array]) -> Result<Vec<Array>> {
    interpret_as(function, weights, inputs)
}

/// [`interpret`] over another kind of value.
pub fn interpret_as<T: Interpreted>(function: Function<'_>, weights: &Weights, inputs: &[T]) -> Result<Vec<T>> {
    interpret_calling(function, weights, inputs, &|_, custom, _, _| {
        Err(Diagnostic::error(format!("the interpreter cannot run custom op `{}`", custom.callee)))
    })
}

/// [`interpret_as`] for a function that has custom ops.
pub fn interpret_calling<T: Interpreted>(
    function: Function<'_>,
    weights: &Weights,
    inputs: &[T],
    call_custom: &CallCustom<'_>,
) -> Result<Vec<T>> {
    if function.rank().is_some() {
        return ranks::interpret(&function.ranks(), weights, inputs, call_custom);
    }
    Machine::start(function, weights, inputs, call_custom)?.run_block(function.body(), inputs.to_vec())
}

/// Every value that a run of one function computes, as it was last, and whether the run reached the end.
pub fn trace<'c>(
    function: Function<'c>,
    weights: &Weights,
    inputs: &[Array],
    call_custom: &CallCustom<'_>,
) -> Result<(HashMap<Value<'c>, Array>, Result<()>)> {
    let mut machine = Machine::start(function, weights, inputs, call_custom)?;
    let outcome = machine.run_block(function.body(), inputs.to_vec()).map(drop);
    Ok((machine.values, outcome))
}

fn input_dims<T: Interpreted>(function: Function<'_>, inputs: &[T]) -> Result<DimValues> {
    let declared = function.inputs();
    if declared.len() != inputs.len() {
        return Err(Diagnostic::error(format!("expected {} inputs, found {}", declared.len(), inputs.len())));
    }
    let (mut sizes, mut axes) = (Vec::new(), Vec::new());
    for (number, (value, input)) in declared.into_iter().zip(inputs).enumerate() {
        let (name, ty, input) = (function.input_name(number), TensorType::from_mlir(value.mlir_type())?, input.array());
        if ty.element != input.element() || ty.shape.len() != input.shape().len() {
            return Err(Diagnostic::error(format!("{name} is {}, but must be {ty}", TensorType::of_array(input))));
        }
        axes.extend((0..ty.shape.len()).map(|axis| format!("{name}[{axis}]")));
        sizes.extend(ty.shape.into_iter().zip(input.shape().iter().map(|&size| size as i64)));
    }
    solve_dims(&sizes)
        .map_err(|error| Diagnostic::error(format!("{} is {}, but {}", axes[error.entry], error.size, error.reason)))
}

pub(super) struct Machine<'c, 'w, T> {
    weights: &'w Weights,
    call_custom: &'w CallCustom<'w>,
    constraints: BTreeMap<String, Constraint>,
    pub dims: DimValues,
    values: HashMap<Value<'c>, T>,
}

impl<'c, 'w, T: Interpreted> Machine<'c, 'w, T> {
    /// Knows the dims that the inputs give, once it has checked them.
    pub fn start(
        function: Function<'c>,
        weights: &'w Weights,
        inputs: &[T],
        call_custom: &'w CallCustom<'w>,
    ) -> Result<Self> {
        let constraints = function.dims()?.into_iter().map(|(name, dim)| Ok((name.clone(), dim.resolved(&name)?)));
        let constraints = constraints.collect::<Result<_>>()?;
        let mut machine = Machine { weights, call_custom, constraints, dims: DimValues::new(), values: HashMap::new() };
        for (dim, size) in input_dims(function, inputs)? {
            machine.bind(&dim, size)?;
        }
        for claim in function.assumptions()? {
            machine.check(&claim, "the inputs break an assumption")?;
        }
        Ok(machine)
    }

    pub fn bind(&mut self, dim: &str, size: i64) -> Result<()> {
        let constraint = self.constraints.get(dim).copied().unwrap_or_default();
        constraint.check(size).map_err(|why| Diagnostic::error(format!("{dim} is {size}, but {why}")))?;
        self.dims.insert(dim.to_owned(), size);
        Ok(())
    }

    fn holds(&self, claim: &Claim) -> Result<bool> {
        claim.eval(&|dim| self.dims.get(dim).copied()).map_err(|error| Diagnostic::error(format!("{claim}: {error}")))
    }

    fn check(&self, claim: &Claim, why: &str) -> Result<()> {
        if self.holds(claim)? { Ok(()) } else { Err(Diagnostic::error(format!("{why}: {claim} is false"))) }
    }

    pub fn read(&self, values: &[Value<'c>]) -> Vec<T> {
        values.iter().map(|value| self.values[value].clone()).collect()
    }

    /// Gives values their contents, which must have the types that the program states.
    pub fn define(&mut self, values: Vec<Value<'c>>, contents: Vec<T>) -> Result<()> {
        let types = values.iter().map(|value| TensorType::from_mlir(value.mlir_type())).collect::<Result<Vec<_>>>()?;
        for (ty, content) in types.iter().zip(&contents) {
            for (size, &actual) in ty.shape.iter().zip(content.array().shape()) {
                // A size that differs between the branches of a `dyn.if` is a new dim.
                if let Some(dim) = size.as_dim().filter(|dim| !self.dims.contains_key(*dim)) {
                    self.bind(dim, actual as i64)?;
                }
            }
        }
        for (ty, content) in types.iter().zip(&contents) {
            let sizes = ty.shape.iter().map(|size| size_of(size, &self.dims).map(Expr::int));
            let stated = TensorType::new(ty.element, sizes.collect::<Result<_>>()?);
            let actual = TensorType::of_array(content.array());
            if stated != actual {
                return Err(Diagnostic::error(format!("a value is {actual}, but its type {ty} says {stated}")));
            }
        }
        self.values.extend(values.into_iter().zip(contents));
        Ok(())
    }

    /// Dims that the block defines are forgotten at its end.
    fn run_block(&mut self, block: Block<'c>, arguments: Vec<T>) -> Result<Vec<T>> {
        let outer_dims = self.dims.clone();
        self.define(block.arguments(), arguments)?;
        for op in block.ops().into_iter().filter(|&op| Some(op) != block.terminator()) {
            let outcome = self.run_op(op).and_then(|results| self.define(op.results(), results));
            outcome.map_err(|error| error.at(op.location()))?;
        }
        self.dims = outer_dims;
        Ok(self.read(&block.yielded()))
    }

    pub fn run_op(&mut self, op: Op<'c>) -> Result<Vec<T>> {
        let scalar = |values: &[T]| values[0].array().i64_at(0);
        let (operands, blocks) = (self.read(&op.operands()), op.blocks());
        match Kind::of(op)? {
            Kind::Item { dim, max } => {
                self.bind(&dim, scalar(&operands))?;
                if let Some(max) = max {
                    self.check(&Expr::dim(&dim).at_most(max), "a size exceeds its bound")?;
                }
                Ok(Vec::new())
            }
            Kind::Assert { claim, message } => self.check(&claim, &message).map(|()| Vec::new()),
            Kind::Require { message } if scalar(&operands) == 0 => Err(Diagnostic::error(message)),
            Kind::Require { .. } => Ok(Vec::new()),
            Kind::Custom(custom) => {
                let arrays: Vec<_> = operands.iter().map(T::array).collect();
                Ok((self.call_custom)(op, &custom, &arrays, &self.dims)?.into_iter().map(T::from).collect())
            }
            Kind::If { claim } => {
                let is_taken = claim.map_or_else(|| Ok(scalar(&operands) != 0), |claim| self.holds(&claim))?;
                self.run_block(blocks[usize::from(!is_taken)], Vec::new())
            }
            Kind::While => {
                let mut carried = operands;
                while scalar(&self.run_block(blocks[0], carried.clone())?) != 0 {
                    carried = self.run_block(blocks[1], carried)?;
                }
                Ok(carried)
            }
            Kind::Group => self.run_block(blocks[0], operands),
            Kind::Yield => unreachable!("a block reads what it yields"),
            kind @ pure_kind!() => Ok(vec![self.compute(&kind, &operands)?]),
        }
    }

    fn compute(&self, kind: &Kind, operands: &[T]) -> Result<T> {
        let Kind::Weight { key, .. } = kind else { return T::evaluate(kind, operands, &self.dims) };
        let missing = || Diagnostic::error(format!("there is no weight named {key}"));
        Ok(self.weights.get(key).ok_or_else(missing)?.clone().into())
    }
}
