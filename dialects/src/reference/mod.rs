//! The interpreter: plain, slow code that folds constants, and that compiled code is tested against. Each op's own
//! meaning is in `ops`, and is written with the helpers here.
//!
//! Floats are computed in f64 and rounded to their element type after each op. A reduction or a product rounds once.

mod number;
mod output;
mod program;
mod ranks;
mod strided;

use std::collections::BTreeMap;

use dynopt_shapes::Expr;

pub(crate) use number::{Number, dot, rows};
pub(crate) use output::{Blank, Output};
pub use program::{CallCustom, Interpreted, interpret, interpret_as, interpret_calling, trace};
pub(crate) use strided::{block, copy_strided, strides_of};

use crate::{Array, Diagnostic, Kind, Result};

/// The value of each dim.
pub type DimValues = BTreeMap<String, i64>;

/// The result of one pure op other than `dyn.weight`. Operands that break the op's rule are an error.
pub fn evaluate(kind: &Kind, operands: &[Array], dims: &DimValues) -> Result<Array> {
    let kind = with_known_sizes(kind, dims)?;
    kind.evaluate(operands, Blank::for_op(&kind, operands)?)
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

pub(crate) fn known(size: &Expr) -> i64 {
    size.as_int().expect("sizes are evaluated before the op is")
}

/// The index on each axis of the element at a row-major position.
pub(crate) fn coordinates(mut position: usize, shape: &[usize]) -> Vec<usize> {
    let mut index = vec![0; shape.len()];
    for (coordinate, size) in index.iter_mut().zip(shape).rev() {
        (position, *coordinate) = (position / size, position % size);
    }
    index
}

pub(crate) fn matrix_sizes(array: &Array) -> [usize; 2] {
    *array.shape().last_chunk().expect("the op's rule asks for a matrix")
}
