//! Builds `dyn` ops, inferring their types and asserting what they need.

use dynopt_shapes::{Claim, Constraint, Expr, Facts, Truth};
use melior::Context;
use melior::ir::{Attribute, Location};

use crate::ir::{Block, Op, Value};
use crate::tensor_type::MAX_RANK;
use crate::{Array, Combiner, Custom, Diagnostic, Element, Function, Kind, MapFn, Result, Scope, TensorType};

pub struct Builder<'c> {
    function: Function<'c>,
    block: Block<'c>,
    before: Option<Op<'c>>,
    /// Given to each new op.
    pub location: Location<'c>,
    pub scope: Scope,
}

impl<'c> Builder<'c> {
    /// At the start of an empty function, whose inputs, dims and assumptions are already set.
    pub fn new(function: Function<'c>) -> Result<Self> {
        let (location, scope) = (function.op().location(), Scope::at_entry(function)?);
        Ok(Self { function, block: function.body(), before: None, location, scope })
    }

    pub fn before(function: Function<'c>, op: Op<'c>, scope: Scope) -> Self {
        let block = op.block().expect("an op of a function is in a block");
        Self { function, block, before: Some(op), location: op.location(), scope }
    }

    /// At the end of a region of `op`, which this builder has made. `None` for a branch that is never taken.
    pub fn inside(&self, op: Op<'c>, region: usize) -> Option<Self> {
        Some(Self { block: op.blocks()[region], before: None, scope: self.scope.enter(op, region)?, ..*self })
    }

    pub fn function(&self) -> Function<'c> {
        self.function
    }

    pub fn context(&self) -> &'c Context {
        self.block.context()
    }

    pub fn facts(&self) -> &Facts {
        &self.scope.facts
    }

    /// Builds a pure op. Each condition that cannot be proved becomes a `dyn.assert` before it.
    pub fn build(&mut self, kind: Kind, operands: &[Value<'c>]) -> Result<Value<'c>> {
        let kind = kind.map_sizes(&mut |size| self.facts().simplify(size));
        let types: Vec<_> = operands.iter().map(|operand| operand.ty()).collect();
        let inferred = kind.infer(&types, self.facts()).map_err(|error| error.at(self.location))?;
        for (claim, why) in &inferred.conditions {
            self.assert(claim, why)?;
        }
        Ok(self.create(&kind, operands, &[inferred.ty]).result())
    }

    /// Makes any op, unchecked and with empty regions. If it defines dims or checks a claim, advance the scope past it.
    pub fn create(&self, kind: &Kind, operands: &[Value<'c>], results: &[TensorType]) -> Op<'c> {
        let context = self.block.context();
        let results: Vec<_> = results.iter().map(|ty| ty.to_mlir(context)).collect();
        let regions = kind.opcode().regions();
        let name = format!("dyn.{}", kind.mnemonic());
        self.block.create(self.before, &name, self.location, operands, &results, &kind.attributes(context), regions)
    }

    /// Copies an op, regions and all, with the same operands. Advance the scope past it, as for [`Self::create`].
    pub fn copy(&self, op: Op<'c>) -> Op<'c> {
        self.block.insert_copy(self.before, op)
    }

    /// Makes an op of another dialect, unchecked.
    pub fn create_named(
        &self,
        name: &str,
        operands: &[Value<'c>],
        result: Option<&TensorType>,
        attributes: &[(&str, Attribute<'c>)],
    ) -> Op<'c> {
        let result = result.map(|ty| ty.to_mlir(self.context()));
        self.block.create(self.before, name, self.location, operands, result.as_slice(), attributes, 0)
    }

    /// Makes a claim hold from here on: by proof, or else by a run-time check. A refuted claim is an error.
    pub fn assert(&mut self, claim: &Claim, why: &str) -> Result<()> {
        match self.facts().prove(claim) {
            Truth::True => Ok(()),
            Truth::False => Err(Diagnostic::error(format!("{why}, but {claim} is false")).at(self.location)),
            Truth::Unknown => {
                let op = self.create(&Kind::Assert { claim: claim.clone(), message: why.to_owned() }, &[], &[]);
                self.scope.advance(op)
            }
        }
    }

    /// Declares a data-dependent dim, and returns its name: `prefix` and the first number that is free.
    pub fn declare_dim(&mut self, prefix: &str, constraint: Constraint) -> Result<String> {
        Ok(self.scope.declare_new(self.function, prefix, constraint))
    }

    /// Reads an i64 scalar as a new dim.
    pub fn item(&mut self, scalar: Value<'c>, constraint: Constraint, max: Option<Expr>) -> Result<Expr> {
        let dim = self.declare_dim("u", constraint)?;
        let max = max.map(|max| self.facts().simplify(&max));
        let op = self.create(&Kind::Item { dim: dim.clone(), max }, &[scalar], &[]);
        self.scope.advance(op)?;
        Ok(Expr::dim(&dim))
    }

    /// Calls a custom op, whose results have these element types and ranks. Each size that it decides is a new dim.
    pub fn custom(
        &mut self,
        custom: Custom,
        operands: &[Value<'c>],
        results: &[(Element, usize)],
    ) -> Result<Vec<Value<'c>>> {
        let refuse = |why: String| Diagnostic::error(format!("custom op `{}` {why}", custom.callee));
        let types: Vec<_> = operands.iter().map(|operand| operand.ty()).collect();
        let inference = custom.infer(&types, self.facts())?;
        if inference.outputs.len() != results.len() {
            let (wanted, given) = (results.len(), inference.outputs.len());
            return Err(refuse(format!("has {wanted} results, but `{}` gives {given}", custom.annotation)));
        }
        inference.conditions.iter().try_for_each(|claim| self.assert(claim, &custom.needs_fitting_sizes()))?;
        let mut result_types = Vec::new();
        for (number, (&(element, rank), sizes)) in results.iter().zip(inference.outputs).enumerate() {
            if rank > MAX_RANK {
                return Err(refuse(format!("has {rank} axes in result {number}, but the limit is {MAX_RANK}")));
            }
            let sizes = match sizes {
                None => vec![None; rank],
                Some(sizes) if sizes.len() == rank => sizes,
                Some(sizes) if rank == 0 && sizes == [Some(Expr::int(1))] => Vec::new(),
                Some(sizes) => {
                    let (annotation, given) = (&custom.annotation, sizes.len());
                    return Err(refuse(format!(
                        "has {rank} axes in result {number}, but `{annotation}` gives {given}"
                    )));
                }
            };
            let settled = |size: Option<Expr>| match size {
                Some(size) => Ok(self.facts().simplify(&size)),
                None => self.declare_dim("u", Constraint::default()).map(|dim| Expr::dim(&dim)),
            };
            result_types.push(TensorType::new(element, sizes.into_iter().map(settled).collect::<Result<_>>()?));
        }
        let op = self.create(&Kind::Custom(custom), operands, &result_types);
        self.scope.advance(op)?;
        Ok(op.results())
    }

    pub fn constant(&mut self, value: Array) -> Result<Value<'c>> {
        let shape = TensorType::of_array(&value).shape;
        self.build(Kind::Constant { value, shape }, &[])
    }

    /// A tensor with `value` everywhere.
    pub fn full(&mut self, element: Element, shape: &[Expr], value: f64) -> Result<Value<'c>> {
        let scalar = self.constant(Array::from_f64(element, value))?;
        self.broadcast(scalar, shape)
    }

    pub fn map(&mut self, function: MapFn, operands: &[Value<'c>]) -> Result<Value<'c>> {
        self.build(Kind::Map(function), operands)
    }

    /// Like the views below, this gives back its input where it would change nothing.
    pub fn cast(&mut self, input: Value<'c>, element: Element) -> Result<Value<'c>> {
        if input.element() == element { Ok(input) } else { self.build(Kind::Cast(element), &[input]) }
    }

    pub fn broadcast(&mut self, input: Value<'c>, shape: &[Expr]) -> Result<Value<'c>> {
        if self.same_shape(&input.shape(), shape) {
            Ok(input)
        } else {
            self.build(Kind::Broadcast(shape.to_vec()), &[input])
        }
    }

    pub fn reshape(&mut self, input: Value<'c>, shape: &[Expr]) -> Result<Value<'c>> {
        if self.same_shape(&input.shape(), shape) {
            Ok(input)
        } else {
            self.build(Kind::Reshape(shape.to_vec()), &[input])
        }
    }

    pub fn transpose(&mut self, input: Value<'c>, order: &[usize]) -> Result<Value<'c>> {
        let unchanged = order.iter().copied().eq(0..input.rank());
        if unchanged { Ok(input) } else { self.build(Kind::Transpose(order.to_vec()), &[input]) }
    }

    pub fn slice(&mut self, input: Value<'c>, axis: usize, start: Expr, size: Expr) -> Result<Value<'c>> {
        let is_whole =
            start.as_int() == Some(0) && input.shape().get(axis).is_some_and(|all| self.facts().equal(all, &size));
        if is_whole { Ok(input) } else { self.build(Kind::Slice { axis, start, size, step: 1 }, &[input]) }
    }

    pub fn reduce(&mut self, combiner: Combiner, input: Value<'c>, axes: &[usize]) -> Result<Value<'c>> {
        if axes.is_empty() { Ok(input) } else { self.build(Kind::Reduce { combiner, axes: axes.to_vec() }, &[input]) }
    }

    pub fn same_shape(&self, a: &[Expr], b: &[Expr]) -> bool {
        self.scope.same_shape(a, b)
    }
}
