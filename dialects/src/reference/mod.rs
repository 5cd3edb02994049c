//! The reference meaning of every op: plain, slow code that folds constants and that compiled code is tested against.
//!
//! Floats are computed in f64 and rounded to their element type after each op. A fold or a contraction rounds once.

mod contractions;
mod elementwise;
mod folds;
mod indexing;
mod number;
mod program;
mod ranks;
mod views;
mod winograd;

use std::collections::BTreeMap;

use dynopt_shapes::{Expr, Facts};

pub use program::{CallCustom, Interpreted, interpret, interpret_as, interpret_calling, trace};

use crate::{Array, Diagnostic, Element, Kind, Result, TensorType};
use number::Number;

/// The value of each dim.
pub type DimValues = BTreeMap<String, i64>;

/// A larger result is refused.
const MAX_RESULT_BYTES: usize = 16 << 30;

/// The result of one pure op other than `dyn.weight`. Operands that break the op's rule are an error.
pub fn evaluate(kind: &Kind, operands: &[Array], dims: &DimValues) -> Result<Array> {
    let kind = with_known_sizes(kind, dims)?;
    let mut output = Output::for_op(&kind, operands)?;
    match &kind {
        Kind::Constant { value, .. } if value.count() == 1 => output.repeat(value.bytes(), output.count),
        Kind::Constant { value, .. } => return Ok(value.clone()),
        Kind::Size(value) => output.push(Number::Integer(known(value))),
        Kind::Iota(size) => (0..known(size)).for_each(|position| output.push(Number::Integer(position))),
        Kind::Reshape(_) => {
            return Ok(operands[0].reshaped(output.shape).expect("the rule compares the counts"));
        }
        Kind::Gather { wrap } => indexing::gather(&operands[0], &operands[1..], *wrap, &mut output)?,
        Kind::Scatter { combiner, wrap } => indexing::scatter(operands, *combiner, *wrap, &mut output)?,
        _ if output.count == 0 => {}
        Kind::Map(function) => elementwise::map(*function, operands, &mut output),
        Kind::Cast(_) => (0..output.count).for_each(|at| output.push(Number::at(&operands[0], at))),
        Kind::Bitcast(_) => output.bytes.extend(operands[0].bytes()),
        Kind::Pad { axis, before, after } => {
            views::pad(operands, *axis, known(before) as usize, known(after) as usize, &mut output);
        }
        Kind::Concat { axis } => views::concat(operands, *axis, &mut output),
        Kind::Reduce { combiner, axes } => folds::reduce(&operands[0], *combiner, axes, &mut output)?,
        Kind::Scan(combiner) => folds::scan(&operands[0], *combiner, &mut output),
        Kind::Argsort { descending } => folds::argsort(&operands[0], *descending, &mut output),
        Kind::Matmul => contractions::matmul(&operands[0], &operands[1], &mut output),
        Kind::WideMatmul => {
            let widened = |number: usize| evaluate(&Kind::Cast(Element::F32), &operands[number..=number], dims);
            contractions::matmul(&widened(0)?, &widened(1)?, &mut output);
        }
        Kind::Winograd { padding } => winograd::convolve(&operands[0], &operands[1], *padding, &mut output),
        Kind::Conv(conv) => contractions::convolve(&operands[0], &operands[1], conv, &mut output),
        Kind::Attention(attention) => contractions::attend(operands, attention, &mut output),
        _ if kind.is_view() => views::view(&kind, &operands[0], &mut output),
        _ => return Err(Diagnostic::error(format!("dyn.{} cannot be evaluated alone", kind.mnemonic()))),
    }
    Ok(Array::new(output.element, output.shape, output.bytes))
}

fn size_of(size: &Expr, dims: &DimValues) -> Result<i64> {
    size.eval(&|dim| dims.get(dim).copied()).map_err(|error| Diagnostic::error(format!("{size}: {error}")))
}

fn with_known_sizes(kind: &Kind, dims: &DimValues) -> Result<Kind> {
    let mut failure = None;
    let kind = kind.map_sizes(&mut |size| {
        Expr::int(size_of(size, dims).unwrap_or_else(|error| {
            failure = Some(error);
            0
        }))
    });
    failure.map_or(Ok(kind), Err)
}

fn known(size: &Expr) -> i64 {
    size.as_int().expect("sizes are evaluated before the op is")
}

/// A result that is written in row-major order.
struct Output {
    element: Element,
    shape: Vec<usize>,
    count: usize,
    bytes: Vec<u8>,
}

impl Output {
    fn for_op(kind: &Kind, operands: &[Array]) -> Result<Self> {
        let types: Vec<_> = operands.iter().map(TensorType::of_array).collect();
        let inferred = kind.infer(&types, &Facts::default())?;
        let too_large = || Diagnostic::error(format!("{} is too large for the interpreter", inferred.ty));
        // With known sizes, only a condition that overflows stays undecided.
        let shape = inferred.ty.static_shape().filter(|_| inferred.conditions.is_empty()).ok_or_else(too_large)?;
        let element = inferred.ty.element;
        // The other axes of an empty tensor must not overflow either, as strides are made from them.
        let span = shape.iter().try_fold(element.bytes(), |span, &size| span.checked_mul(size.max(1)));
        span.filter(|&span| isize::try_from(span).is_ok()).ok_or_else(too_large)?;
        let count: usize = shape.iter().product();
        let length = if matches!(kind, Kind::Reshape(_)) { 0 } else { count * element.bytes() };
        let mut bytes = Vec::new();
        if length > MAX_RESULT_BYTES || bytes.try_reserve_exact(length).is_err() {
            return Err(too_large());
        }
        Ok(Self { element, shape, count, bytes })
    }

    /// Converts the number as `dyn.cast` does.
    fn push(&mut self, number: Number) {
        self.bytes.extend_from_slice(&number.to_bits(self.element).to_le_bytes()[..self.element.bytes()]);
    }

    fn repeat(&mut self, bytes: &[u8], times: usize) {
        (0..times).for_each(|_| self.bytes.extend_from_slice(bytes));
    }
}

/// The index on each axis of the element at a row-major position.
fn coordinates(mut position: usize, shape: &[usize]) -> Vec<usize> {
    let mut index = vec![0; shape.len()];
    for (coordinate, size) in index.iter_mut().zip(shape).rev() {
        (position, *coordinate) = (position / size, position % size);
    }
    index
}
