//! Checks what flows into and out of an op's regions.

use std::collections::BTreeMap;

use dynopt_shapes::Expr;

use super::ops::{agrees, is_scalar};
use super::{check_same_types, fail, known_types, shown};
use crate::ir::{Op, Value};
use crate::{Element, Result, Scope, TensorType};

/// What is known once a region has run; `None` if it never does.
fn scope_after(op: Op<'_>, region: usize, scope: &Scope) -> Result<Option<Scope>> {
    let Some(mut inner) = scope.enter(op, region) else { return Ok(None) };
    op.blocks()[region].ops().into_iter().try_for_each(|inner_op| inner.advance(inner_op))?;
    Ok(Some(inner))
}

pub(super) fn check_group(op: Op<'_>, scope: &Scope) -> Result<()> {
    let body = op.blocks()[0];
    if op.results().is_empty() {
        return fail("dyn.group needs a result");
    }
    check_same_types(&op.operands(), &body.arguments(), scope, "a group's operands and arguments")?;
    check_same_types(&op.results(), &body.yielded(), scope, "a group's result and what it yields")
}

pub(super) fn check_loop(op: Op<'_>, scope: &Scope) -> Result<()> {
    let (test, body) = (op.blocks()[0], op.blocks()[1]);
    let what = "the values that a loop carries";
    for values in [test.arguments(), body.arguments(), op.results()] {
        check_same_types(&op.operands(), &values, scope, what)?;
    }
    let at_end = scope_after(op, 1, scope)?.expect("only a branch can be dead");
    check_same_types(&op.operands(), &body.yielded(), &at_end, what)?;
    match test.yielded()[..] {
        [flag] if is_scalar(flag, Element::Bool) => Ok(()),
        _ => fail("the test of dyn.while must yield one i1 scalar"),
    }
}

pub(super) fn check_branches(op: Op<'_>, scope: &Scope) -> Result<()> {
    for (region, block) in op.blocks().into_iter().enumerate() {
        if !block.arguments().is_empty() || block.yielded().len() != op.results().len() {
            return fail(format!("each branch of dyn.if must take nothing and yield {} values", op.results().len()));
        }
        if let (Some(at_end), Some(yielded)) = (scope_after(op, region, scope)?, known_types(&block.yielded())) {
            check_yielded(&op.results(), &yielded, &scope.dims_defined_by(op), &at_end)?;
        }
    }
    Ok(())
}

fn check_yielded(results: &[Value<'_>], yielded: &[TensorType], new_dims: &[String], scope: &Scope) -> Result<()> {
    let mut sizes = BTreeMap::new();
    for (result, ty) in results.iter().zip(yielded) {
        for (written, size) in TensorType::as_written(result.mlir_type())?.1.iter().zip(&ty.shape) {
            if let Some(dim) = new_dims.iter().find(|dim| written.as_ref().and_then(Expr::as_dim) == Some(dim)) {
                sizes.entry(dim.as_str()).or_insert(size);
            }
        }
    }
    for (&result, ty) in results.iter().zip(yielded) {
        let (element, written) = TensorType::as_written(result.mlir_type())?;
        let in_branch = |size: Expr| size.substitute(&|dim| sizes.get(dim).map(|&size| size.clone()));
        let written: Vec<_> = written.into_iter().map(|size| size.map(in_branch)).collect();
        if element != ty.element || !agrees(&written, &ty.shape, scope) {
            return fail(format!("a branch yields {ty}, but the result is written as {}", shown(result)));
        }
    }
    Ok(())
}
