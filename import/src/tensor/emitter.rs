//! The place where ops are being added, and what is known of the dims there.

use std::cell::{RefCell, RefMut};
use std::collections::{BTreeMap, HashMap};

use dynopt_dialects::ir::{Op, Value};
use dynopt_dialects::{Array, Builder, Diagnostic, Element, Kind, MapFn, Result, TensorType};
use dynopt_shapes::{Claim, Comparison, Constraint, Expr, Facts, Truth};

use super::{Operand, Tensor};

pub struct Emitter<'e> {
    region: RefCell<Region<'e>>,
    failure: RefCell<Option<Diagnostic>>,
}

struct Region<'e> {
    builder: Builder<'e>,
    /// The dims of the example inputs; none in a branch that they do not reach.
    examples: BTreeMap<String, i64>,
    /// The run-time integers that have been read as sizes.
    sizes: HashMap<Value<'e>, Expr>,
    is_in_loop: bool,
}

impl<'e> Emitter<'e> {
    pub fn new(builder: Builder<'e>, examples: BTreeMap<String, i64>) -> Self {
        let region = Region { builder, examples, sizes: HashMap::new(), is_in_loop: false };
        Self { region: RefCell::new(region), failure: RefCell::default() }
    }

    /// Release it before anything else is emitted.
    pub fn builder(&self) -> RefMut<'_, Builder<'e>> {
        RefMut::map(self.region.borrow_mut(), |region| &mut region.builder)
    }

    /// Emits into one region of an op that has just been made. `None` for a branch that is never taken.
    pub fn inside<T>(&self, op: Op<'e>, region: usize, emit: impl FnOnce() -> Result<T>) -> Result<Option<T>> {
        let Some(builder) = self.builder().inside(op, region) else { return Ok(None) };
        let (mut examples, sizes) = {
            let outer = self.region.borrow();
            (outer.examples.clone(), outer.sizes.clone())
        };
        let example_gets_here = match op.kind() {
            Some(Kind::If { claim: Some(claim) }) => claim.eval(&|dim| examples.get(dim).copied()) == Ok(region == 0),
            _ => true,
        };
        if !example_gets_here {
            examples.clear();
        }
        let is_in_loop = self.is_in_loop() || op.kind() == Some(Kind::While);
        let outer = self.region.replace(Region { builder, examples, sizes, is_in_loop });
        let outcome = emit();
        self.region.replace(outer);
        self.settle(outcome).map(Some)
    }

    pub fn is_in_loop(&self) -> bool {
        self.region.borrow().is_in_loop
    }

    /// Whether every dim of a size has a value here.
    pub fn has_value(&self, size: &Expr) -> bool {
        size.dims().iter().all(|dim| self.builder().scope.is_bound(dim))
    }

    pub fn context(&self) -> &'e melior::Context {
        self.builder().context()
    }

    pub fn wrap(&'e self, value: Value<'e>) -> Tensor<'e> {
        Tensor { emit: self, value }
    }

    /// Builds any pure op, with no broadcasting or promotion.
    pub fn build(&'e self, kind: Kind, operands: &[Tensor<'e>]) -> Result<Tensor<'e>> {
        let values: Vec<_> = operands.iter().map(|operand| operand.value).collect();
        self.builder().build(kind, &values).map(|value| self.wrap(value))
    }

    /// Builds an op that is valid whatever its operands are.
    pub(super) fn create(&'e self, kind: Kind, operands: &[Value<'e>], ty: TensorType) -> Tensor<'e> {
        self.wrap(self.builder().create(&kind, operands, &[ty]).result())
    }

    pub(super) fn defer(&self, error: Diagnostic) {
        self.failure.borrow_mut().get_or_insert(error);
    }

    /// The outcome of some emitting, unless an elementwise op failed on the way.
    pub fn settle<T>(&self, outcome: Result<T>) -> Result<T> {
        self.failure.take().map_or(outcome, Err)
    }

    pub fn facts(&self) -> Facts {
        self.builder().facts().clone()
    }

    pub fn simplify(&self, size: &Expr) -> Expr {
        if size.as_int().is_some() { size.clone() } else { self.facts().simplify(size) }
    }

    /// Whether a claim is proved. Not holding does not mean that it is false.
    pub fn holds(&self, claim: &Claim) -> bool {
        self.facts().holds(claim)
    }

    pub fn equal(&self, size: &Expr, other: impl Into<Expr>) -> bool {
        self.facts().equal(size, &other.into())
    }

    pub fn same_shape(&self, shape: &[Expr], other: &[Expr]) -> bool {
        self.builder().same_shape(shape, other)
    }

    /// Makes a claim hold from here on: by proof, or else by a run-time check.
    pub fn assert(&self, claim: &Claim, why: &str) -> Result<()> {
        self.builder().assert(claim, why)
    }

    /// Fails the run unless every element of a bool tensor is true.
    pub fn require(&self, condition: Tensor<'e>, message: &str) -> Result<()> {
        let all = condition.cast(Element::Bool).all(&condition.all_axes())?;
        self.builder().create(&Kind::Require { message: message.to_owned() }, &[all.value], &[]);
        Ok(())
    }

    /// The value of a size for the example inputs.
    pub fn example(&self, size: &Expr) -> Option<i64> {
        size.eval(&|dim| self.region.borrow().examples.get(dim).copied()).ok()
    }

    /// Settles a claim on which the form of the program depends. If it is open, the answer is the one for the example
    /// inputs, or else `usually`, and a run-time check refuses the sizes that would answer otherwise.
    pub fn decide(&self, claim: &Claim, usually: bool, why: &str) -> Result<bool> {
        let truth = self.facts().prove(claim);
        if truth != Truth::Unknown {
            return Ok(truth == Truth::True);
        }
        let answer = claim.eval(&|dim| self.region.borrow().examples.get(dim).copied()).unwrap_or(usually);
        self.assert(&if answer { claim.clone() } else { claim.negated() }, why)?;
        Ok(answer)
    }

    /// Reads an integer scalar as a new dim. The run fails if it is negative or above `max`.
    pub fn new_dim(&self, scalar: Tensor<'e>, max: Option<Expr>) -> Result<Expr> {
        let bound = max.as_ref().and_then(|max| self.facts().range(max).max);
        self.constrained_dim(scalar, Constraint { max: bound, ..Constraint::default() }, max)
    }

    pub fn constrained_dim(&self, scalar: Tensor<'e>, constraint: Constraint, max: Option<Expr>) -> Result<Expr> {
        ensure!(!scalar.element().is_float(), "a size must be an integer, not {}", scalar.element());
        let scalar = scalar.reshape(&[])?.cast(Element::I64);
        self.builder().item(scalar.value, constraint, max)
    }

    /// A number as a size. The run fails if one that is known only then is negative.
    pub fn size_of(&'e self, number: &Operand<'e>) -> Result<Expr> {
        if let Operand::Int(size) = number {
            return Ok(size.clone());
        }
        let scalar = self.tensor(number, number.element());
        if let Some(size) = self.region.borrow().sizes.get(&scalar.value) {
            return Ok(size.clone());
        }
        let size = self.new_dim(scalar, None)?;
        self.region.borrow_mut().sizes.insert(scalar.value, size.clone());
        Ok(size)
    }

    /// An integer of either sign as an expression. Dims are never negative, so a run-time one takes two.
    pub fn signed_size_of(&'e self, number: &Operand<'e>) -> Result<Expr> {
        if let Operand::Int(size) = self.known(number) {
            return Ok(size);
        }
        let scalar = self.tensor(number, number.element());
        Ok(self.new_dim(scalar.maximum(0), None)? - self.new_dim((-scalar).maximum(0), None)?)
    }

    /// The same number, as a size if it has already been read as one.
    pub fn known(&self, number: &Operand<'e>) -> Operand<'e> {
        let Operand::Runtime(scalar) = number else { return number.clone() };
        self.region.borrow().sizes.get(&scalar.value).map_or_else(|| number.clone(), Operand::from)
    }

    pub fn constant(&'e self, value: Array) -> Tensor<'e> {
        let ty = TensorType::of_array(&value);
        self.create(Kind::Constant { value, shape: ty.shape.clone() }, &[], ty)
    }

    /// A tensor or a number, as a tensor of this element type.
    pub fn tensor(&'e self, operand: impl Into<Operand<'e>>, element: Element) -> Tensor<'e> {
        let exact = match operand.into() {
            Operand::Tensor(tensor) | Operand::Runtime(tensor) => tensor,
            Operand::Float(value) => self.constant(Array::from_f64(element, value)),
            Operand::Int(size) => {
                let size = self.simplify(&size);
                match size.as_int() {
                    Some(value) => self.constant(Array::from_i64(element, value)),
                    None => self.create(Kind::Size(size), &[], TensorType::new(Element::I64, Vec::new())),
                }
            }
            Operand::Ratio(dividend, divisor) => self.tensor(dividend, Element::F64) / divisor,
            Operand::Bool(claim) => self.truth_of(claim),
        };
        exact.cast(element)
    }

    fn truth_of(&'e self, claim: Claim) -> Tensor<'e> {
        let literal = |value: bool| self.constant(Array::from_i64(Element::Bool, value.into()));
        match claim {
            Claim::Bool(value) => literal(value),
            Claim::Not(inner) => !self.truth_of(*inner),
            Claim::And(parts) => parts.into_iter().fold(literal(true), |all, part| all & part),
            Claim::Or(parts) => parts.into_iter().fold(literal(false), |any, part| any | part),
            Claim::Compare(comparison, left, right) => {
                let function = match comparison {
                    Comparison::Eq => MapFn::Eq,
                    Comparison::Ne => MapFn::Ne,
                    Comparison::Lt => MapFn::Lt,
                    Comparison::Le => MapFn::Le,
                    Comparison::Gt => MapFn::Gt,
                    Comparison::Ge => MapFn::Ge,
                };
                self.map(function, &[left.into(), right.into()])
            }
        }
    }

    pub fn full(&'e self, shape: &[Expr], value: impl Into<Operand<'e>>, element: Element) -> Result<Tensor<'e>> {
        self.tensor(value, element).expand(shape)
    }

    /// The i64 vector 0, 1, 2, ...
    pub fn iota(&'e self, size: impl Into<Expr>) -> Result<Tensor<'e>> {
        self.build(Kind::Iota(size.into()), &[])
    }

    /// Each position along one axis of a shape. The other axes have size 1.
    pub fn positions(&'e self, shape: &[Expr], axis: usize) -> Result<Tensor<'e>> {
        let Some(size) = shape.get(axis) else { bail!("there is no axis {axis} among {} axes", shape.len()) };
        self.iota(size)?.along(axis, shape.len())
    }

    /// Joins tensors in their promoted type.
    pub fn concat(&'e self, parts: &[Tensor<'e>], axis: usize) -> Result<Tensor<'e>> {
        let Some(element) = parts.iter().map(|part| part.element()).reduce(super::promote) else {
            bail!("there are no tensors to join")
        };
        let is_needed = |part: &&Tensor<'e>| part.size(axis).as_int() != Some(0);
        let needed: Vec<_> = parts.iter().filter(is_needed).map(|part| part.cast(element)).collect();
        match needed[..] {
            [] => Ok(parts[0].cast(element)),
            [only] => Ok(only),
            _ => self.build(Kind::Concat { axis }, &needed),
        }
    }

    /// Joins tensors along a new axis.
    pub fn stack(&'e self, parts: &[Tensor<'e>], axis: usize) -> Result<Tensor<'e>> {
        self.concat(&parts.iter().map(|part| part.unsqueeze(axis)).collect::<Result<Vec<_>>>()?, axis)
    }
}
