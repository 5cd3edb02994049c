//! What is known of the elements of small tensors before a run.
//!
//! ONNX computes sizes with ordinary ops on vectors of integers. The handlers emit those ops like any others, and this
//! evaluates them over the dims. Where a size is then needed it is an expression, and the ops are left without a use.

use std::cell::RefCell;
use std::collections::HashMap;
use std::rc::Rc;

use dynopt_dialects::ir::Value;
use dynopt_dialects::{Array, DimValues, Element, Kind, Opcode, Result, evaluate};
use dynopt_shapes::{Claim, Expr};

use super::{Quantized, symbolic};
use crate::onnx::file::unsupported;
use crate::tensor::{Emitter, Operand, Tensor};

/// Nothing is known of a tensor with more elements.
pub const MOST_ELEMENTS: usize = 256;
/// Each node's results are evaluated at once, so only a node with very many inputs has a longer chain of ops.
const LONGEST_CHAIN: usize = 200;

#[derive(Clone)]
enum Entry<'e> {
    Known(Operand<'e>),
    /// It depends on the data: it is the element at this row-major position of the value that computes it.
    Data(Value<'e>, usize),
}

type Entries<'e> = Rc<[Entry<'e>]>;

pub struct Known<'e> {
    emit: &'e Emitter<'e>,
    entries: RefCell<HashMap<Value<'e>, Entries<'e>>>,
    /// The data that has been read as dims, so that one number is one dim.
    sizes: RefCell<HashMap<(Value<'e>, usize), Expr>>,
    true_positions: RefCell<HashMap<Value<'e>, Tensor<'e>>>,
    sources: RefCell<HashMap<Value<'e>, Quantized<'e>>>,
}

impl<'e> Known<'e> {
    pub fn new(emit: &'e Emitter<'e>) -> Self {
        Self {
            emit,
            entries: RefCell::default(),
            sizes: RefCell::default(),
            true_positions: RefCell::default(),
            sources: RefCell::default(),
        }
    }

    /// Evaluates a node's result. One known integer or bool is emitted afresh, and so needs none of the ops behind it.
    pub fn settled(&self, x: Tensor<'e>) -> Result<Tensor<'e>> {
        match self.of(x.value, LONGEST_CHAIN).as_deref() {
            Some([Entry::Known(number)])
                if !matches!(number, Operand::Ratio(..)) && x.value.made_by(Opcode::Constant).is_none() =>
            {
                self.emit.tensor(number, x.element()).reshape(&x.shape())
            }
            _ => Ok(x),
        }
    }

    /// The elements of a tensor whose length does not vary, as scalars.
    pub fn scalars(&self, x: Tensor<'e>) -> Result<Vec<Tensor<'e>>> {
        Ok(self.numbers(x)?.iter().map(|number| self.emit.tensor(number, x.element())).collect())
    }

    /// As [`Self::scalars`]. Only those that depend on the data are `Runtime`.
    pub fn numbers(&self, x: Tensor<'e>) -> Result<Vec<Operand<'e>>> {
        let Some(entries) = self.of(x.value, LONGEST_CHAIN) else {
            let what = format!("a list of sizes or axes whose length varies, or is over {MOST_ELEMENTS},");
            return Err(unsupported(format!("{what} is not supported, but one is {}", x.ty())));
        };
        let number = |(position, entry): (usize, &Entry<'e>)| match entry {
            Entry::Known(number) => Ok(number.clone()),
            Entry::Data(..) => x.flatten()?.at(0, position as i64).map(Operand::Runtime),
        };
        entries.iter().enumerate().map(number).collect()
    }

    /// The one element of a tensor.
    pub fn number(&self, x: Tensor<'e>) -> Result<Operand<'e>> {
        Ok(self.numbers(x.reshape(&[])?)?.remove(0))
    }

    /// The elements of a tensor of integers, if they are the same in every run.
    pub fn ints(&self, x: Tensor<'e>) -> Option<Vec<i64>> {
        let int = |entry: &Entry<'e>| if let Entry::Known(Operand::Int(size)) = entry { size.as_int() } else { None };
        self.of(x.value, LONGEST_CHAIN)?.iter().map(int).collect()
    }

    /// The one element of a tensor, if it is the same in every run.
    pub fn constant(&self, x: Tensor<'e>) -> Option<f64> {
        if let [Entry::Known(number)] = &*self.of(x.value, LONGEST_CHAIN)? { number.constant() } else { None }
    }

    /// One integer as a size. If it depends on the data it is a new dim, and the run fails if that is negative.
    pub fn size(&self, x: Tensor<'e>) -> Result<Expr> {
        self.read(x, |scalar| self.emit.new_dim(scalar, None))
    }

    /// As [`Self::size`], for one that is known not to exceed `max`.
    pub fn size_up_to(&self, x: Tensor<'e>, max: &Expr) -> Result<Expr> {
        self.read(x, |scalar| self.emit.new_dim(scalar, Some(max.clone())))
    }

    /// As [`Self::size`], for an integer of either sign.
    pub fn signed(&self, x: Tensor<'e>) -> Result<Expr> {
        self.read(x, |scalar| self.emit.signed_size_of(&Operand::Runtime(scalar)))
    }

    /// Each element of a vector, as [`Self::size`] gives it.
    pub fn sizes(&self, x: Tensor<'e>) -> Result<Vec<Expr>> {
        let size = |number| match number {
            Operand::Int(size) => Ok(size),
            other => self.size(self.emit.tensor(other, x.element())),
        };
        self.numbers(x)?.into_iter().map(size).collect()
    }

    /// Where a tensor is not zero, as row-major positions. Exporters ask this afresh for each use of one mask, and
    /// the uses must have one size.
    pub fn true_positions(&self, x: Tensor<'e>) -> Result<Tensor<'e>> {
        let is_in_reach = |found: &Tensor<'e>| found.count().as_dim().is_some() && self.emit.has_value(&found.count());
        if let Some(found) = self.true_positions.borrow().get(&x.value).copied().filter(is_in_reach) {
            return Ok(found);
        }
        let positions = crate::layers::selection::true_positions(x.flatten()?)?;
        self.true_positions.borrow_mut().insert(x.value, positions);
        Ok(positions)
    }

    /// Notes that `x` is dequantised from `source`, if that is bytes and it is in f32, and gives it back.
    pub fn with_source(&self, x: Tensor<'e>, source: Quantized<'e>) -> Tensor<'e> {
        let has_bytes = |codes: Tensor<'e>| matches!(codes.element(), Element::U8 | Element::I8);
        if has_bytes(source.codes.values) && x.element() == Element::F32 && source.scale.element() == Element::F32 {
            self.sources.borrow_mut().insert(x.value, source);
        }
        x
    }

    pub fn source_of(&self, x: Tensor<'e>) -> Option<Quantized<'e>> {
        self.sources.borrow().get(&x.value).copied()
    }

    fn read(&self, x: Tensor<'e>, new_dim: impl FnOnce(Tensor<'e>) -> Result<Expr>) -> Result<Expr> {
        ensure!(x.element().is_integer(), "a size must be an integer, not {}", x.element());
        let scalar = x.reshape(&[])?;
        let source = match self.of(scalar.value, LONGEST_CHAIN).as_deref() {
            Some([Entry::Known(Operand::Int(size))]) => return Ok(size.clone()),
            Some(&[Entry::Data(value, position)]) => (value, position),
            _ => (scalar.value, 0),
        };
        if let Some(size) = self.already_read(source) {
            return Ok(size);
        }
        let size = new_dim(scalar.cast(Element::I64))?;
        self.sizes.borrow_mut().insert(source, size.clone());
        Ok(size)
    }

    /// A dim that was read in a branch or a loop has no value after it.
    fn already_read(&self, source: (Value<'e>, usize)) -> Option<Expr> {
        self.sizes.borrow().get(&source).filter(|size| self.emit.has_value(size)).cloned()
    }

    fn of(&self, value: Value<'e>, depth: usize) -> Option<Entries<'e>> {
        if let Some(entries) = self.entries.borrow().get(&value) {
            return Some(entries.clone());
        }
        let count = value.ty().static_shape()?.into_iter().try_fold(1, usize::checked_mul);
        let count = count.filter(|&count| count <= MOST_ELEMENTS)?;
        // An expression cannot hold every ui64.
        let depth = depth.checked_sub(1).filter(|_| value.element() != Element::U64);
        let mut found = depth.and_then(|depth| self.evaluate(value, depth)).unwrap_or_default();
        found.resize(count, None);
        let or_data = |(position, entry): (usize, Option<_>)| entry.unwrap_or(Entry::Data(value, position));
        let entries: Entries<'e> = found.into_iter().enumerate().map(or_data).collect();
        self.entries.borrow_mut().insert(value, entries.clone());
        Some(entries)
    }

    fn evaluate(&self, value: Value<'e>, depth: usize) -> Option<Vec<Option<Entry<'e>>>> {
        let (kind, operands) = value.definition().filter(|(kind, _)| kind.is_pure())?;
        let inputs: Vec<_> = operands.iter().map(|&operand| self.of(operand, depth)).collect::<Option<_>>()?;
        let arrays: Vec<_> = operands.iter().zip(&inputs).map(|(&operand, all)| as_array(operand, all)).collect();
        let known = |number: Option<Operand<'e>>| number.map(Entry::Known);
        match &kind {
            Kind::Weight { .. } => return None,
            Kind::Size(size) => return Some(vec![known(Some(size.into()))]),
            _ if arrays.iter().all(Option::is_some) => {
                let result = run(&kind, &arrays.into_iter().flatten().collect::<Vec<_>>())?;
                return Some((0..result.count()).map(|position| known(Some(number_at(&result, position)))).collect());
            }
            _ => {}
        }
        let number = |entry: &Entry<'e>| match entry {
            Entry::Known(number) => Some(number.clone()),
            Entry::Data(value, position) => self.already_read((*value, *position)).map(Operand::Int),
        };
        let (element, moved) = (operands.last()?.element(), moved_operands(&kind, operands.len()));
        match &kind {
            Kind::Map(_) | Kind::Cast(_) => {
                let at = |position: usize| {
                    if let (Kind::Map(dynopt_dialects::MapFn::Select), [condition, chosen, other]) =
                        (&kind, &inputs[..])
                        && let Some(holds) = number(&condition[position]).and_then(|number| number.constant())
                    {
                        return Some(if holds != 0.0 { chosen } else { other }[position].clone());
                    }
                    let numbers: Vec<_> = inputs.iter().map(|all| number(&all[position])).collect::<Option<_>>()?;
                    let scalars = numbers.iter().zip(&operands).map(|(number, of)| as_scalar(number, of.element()));
                    known(match scalars.collect::<Option<Vec<_>>>() {
                        Some(scalars) => run(&kind, &scalars).map(|result| number_at(&result, 0)),
                        None => symbolic::apply(self.emit, &kind, element, &numbers),
                    })
                };
                Some((0..inputs[0].len()).map(at).collect())
            }
            Kind::Reduce { combiner, .. } if value.ty().count().as_int() == Some(1) => {
                let (kind, mut numbers) = (Kind::Map(combiner.function()), inputs[0].iter().map(number));
                let first = numbers.next()?;
                let combine =
                    |total: Option<_>, next: Option<_>| symbolic::apply(self.emit, &kind, element, &[total?, next?]);
                Some(vec![known(numbers.fold(first, combine))])
            }
            _ if moved > 0 => {
                // The op runs on the positions of the entries, and so tells where each goes.
                let (mut pool, mut arrays) = (Vec::new(), arrays);
                for ((array, operand), entries) in arrays.iter_mut().zip(&operands).zip(&inputs).take(moved) {
                    let positions = (pool.len()..pool.len() + entries.len()).flat_map(|at| (at as i64).to_le_bytes());
                    *array = Some(Array::new(Element::I64, operand.ty().static_shape()?, positions.collect()));
                    pool.extend(entries.iter());
                }
                let result = run(&kind, &arrays.into_iter().collect::<Option<Vec<_>>>()?)?;
                Some((0..result.count()).map(|at| Some(pool[result.i64_at(at) as usize].clone())).collect())
            }
            _ => None,
        }
    }
}

/// How many of the first operands are those whose elements the op only moves.
fn moved_operands(kind: &Kind, operands: usize) -> usize {
    match kind {
        Kind::Reshape(_) | Kind::Broadcast(_) | Kind::Transpose(_) | Kind::Slice { .. } | Kind::Gather { .. } => 1,
        Kind::Concat { .. } | Kind::Pad { .. } => operands,
        Kind::Scatter { combiner: None, .. } => 2,
        _ => 0,
    }
}

fn run(kind: &Kind, operands: &[Array]) -> Option<Array> {
    evaluate(kind, operands, &DimValues::new()).ok()
}

fn number_at<'e>(array: &Array, position: usize) -> Operand<'e> {
    match array.element() {
        Element::Bool => (array.i64_at(position) != 0).into(),
        element if element.is_float() => array.f64_at(position).into(),
        _ => array.i64_at(position).into(),
    }
}

fn as_scalar(number: &Operand<'_>, element: Element) -> Option<Array> {
    match number {
        Operand::Int(size) => Some(Array::from_i64(element, size.as_int()?)),
        Operand::Bool(Claim::Bool(_)) | Operand::Float(_) => Some(Array::from_f64(element, number.constant()?)),
        _ => None,
    }
}

fn as_array(value: Value<'_>, entries: &[Entry<'_>]) -> Option<Array> {
    let (ty, mut bytes) = (value.ty(), Vec::new());
    for entry in entries {
        let Entry::Known(number) = entry else { return None };
        bytes.extend_from_slice(as_scalar(number, ty.element)?.bytes());
    }
    Some(Array::new(ty.element, ty.static_shape()?, bytes))
}
