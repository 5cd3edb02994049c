//! The verifier. It runs after MLIR's own, which checks structure, and establishes that:
//!
//! - a function is one block of our ops, nested no deeper than a limit, whose values are supported tensors;
//! - its declarations are satisfiable, its input dims can be solved from input sizes, and its examples are legal;
//! - its entries agree on the type and the initial value of each state;
//! - every dim is given by an input or an earlier op, once;
//! - communication is at the top level of the function of a rank that takes part in it;
//! - no op's rule is refuted, and each size written in a result type is the one that the rule gives.
//!
//! A size may still be a bare `?`, and a condition may be unchecked: `--infer-shapes` settles both. The sizes that
//! follow from a bare `?` are checked then.

mod dist;
mod interface;
mod ops;
mod regions;
mod structure;

use std::collections::BTreeSet;

pub use interface::check_examples;
pub use ops::verify_op;
pub use structure::MAX_REGION_DEPTH;

use crate::ir::{Op, Value};
use crate::{Diagnostic, Function, Result, Scope, TensorType, walk};

pub fn verify(module: Op<'_>) -> Result<()> {
    let functions = Function::all(module);
    structure::check_module(module, &functions)?;
    dist::check_ranks(&functions)?;
    functions.iter().copied().try_for_each(verify_function)?;
    interface::check_entries(&functions)
}

pub fn verify_function(function: Function<'_>) -> Result<()> {
    let at_function = |error: Diagnostic| error.at(function.op().location());
    structure::check_regions(function.op(), 0)?;
    interface::check_inputs(function).map_err(at_function)?;
    let mut defined = BTreeSet::new();
    walk(function, &mut |op, scope| {
        if op.name() == "func.return" {
            return interface::check_updates(function, scope).map_err(at_function);
        }
        match scope.dims_defined_by(op).into_iter().find_map(|dim| defined.replace(dim)) {
            Some(dim) => fail(format!("dim {dim} already has a value")),
            None => verify_op(op, scope),
        }
    })?;
    check_examples(function)
}

fn fail<T>(message: impl std::fmt::Display) -> Result<T> {
    Err(Diagnostic::error(message))
}

/// `None` if any has a bare `?`.
fn known_types(values: &[Value<'_>]) -> Option<Vec<TensorType>> {
    values.iter().map(|value| TensorType::from_mlir(value.mlir_type()).ok()).collect()
}

/// A value's type as messages show it.
fn shown(value: Value<'_>) -> String {
    let ty = value.mlir_type();
    TensorType::from_mlir(ty).map_or_else(|_| ty.to_string(), |ty| ty.to_string())
}

/// A bare `?` agrees with any size.
fn check_same_types(these: &[Value<'_>], those: &[Value<'_>], scope: &Scope, what: &str) -> Result<()> {
    if these.len() != those.len() {
        return fail(format!("{what} differ in number: {} and {}", these.len(), those.len()));
    }
    for (&this, &that) in these.iter().zip(those) {
        let (element, sizes) = TensorType::as_written(this.mlir_type())?;
        let (other_element, other_sizes) = TensorType::as_written(that.mlir_type())?;
        let mut known = sizes.iter().zip(&other_sizes).filter_map(|(a, b)| a.as_ref().zip(b.as_ref()));
        if element != other_element || sizes.len() != other_sizes.len() || !known.all(|(a, b)| scope.facts.equal(a, b))
        {
            return fail(format!("{what} must have one type, but have {} and {}", shown(this), shown(that)));
        }
    }
    Ok(())
}
