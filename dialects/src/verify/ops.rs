//! Checks one op against its rule.

use std::collections::BTreeSet;

use dynopt_shapes::{Expr, Inference};

use super::{dist, fail, known_types, regions, shown};
use crate::ir::{Block, Op, Value};
use crate::{Custom, Element, Kind, Result, Scope, TensorType};

/// `scope` is what is known just before the op. The ops inside it are not checked.
pub fn verify_op(op: Op<'_>, scope: &Scope) -> Result<()> {
    if op.name().starts_with("dist.") {
        return dist::check_sizes(op, scope);
    }
    let kind = Kind::of(op)?;
    check_dims_are_bound(op, &kind, scope)?;
    match &kind {
        Kind::Item { .. } => check_scalar_operand(op, Element::I64),
        Kind::Require { .. } => check_scalar_operand(op, Element::Bool),
        Kind::Assert { .. } | Kind::Yield => Ok(()),
        Kind::If { claim } if claim.is_some() == (op.operands().len() == 1) => {
            fail("dyn.if needs either a condition or a claim")
        }
        Kind::If { .. } => check_scalar_operand(op, Element::Bool).and_then(|()| regions::check_branches(op, scope)),
        Kind::While => regions::check_loop(op, scope),
        Kind::Group => regions::check_group(op, scope),
        Kind::Custom(_) | pure_kind!() => match known_types(&op.operands()) {
            Some(operands) => check_rule(op, &kind, &operands, scope),
            None => check_rule_for_any_sizes(op, &kind, scope),
        },
    }
}

pub(super) fn is_scalar(value: Value<'_>, element: Element) -> bool {
    TensorType::from_mlir(value.mlir_type()).is_ok_and(|ty| ty.element == element && ty.shape.is_empty())
}

fn check_scalar_operand(op: Op<'_>, element: Element) -> Result<()> {
    match op.operands().into_iter().find(|&operand| !is_scalar(operand, element)) {
        Some(operand) => fail(format!("{} needs an {element} scalar, not {}", op.name(), shown(operand))),
        None => Ok(()),
    }
}

fn check_dims_are_bound(op: Op<'_>, kind: &Kind, scope: &Scope) -> Result<()> {
    let mut dims: BTreeSet<_> = kind.sizes().iter().flat_map(Expr::dims).collect();
    if let Kind::Assert { claim, .. } | Kind::If { claim: Some(claim) } = kind {
        dims.extend(claim.dims());
    }
    let defined = scope.dims_defined_by(op);
    for value in op.results().into_iter().chain(op.blocks().into_iter().flat_map(Block::arguments)) {
        let sizes = TensorType::as_written(value.mlir_type())?.1;
        dims.extend(sizes.iter().flatten().flat_map(Expr::dims).filter(|dim| !defined.contains(dim)));
    }
    scope.check_bound(dims)
}

fn check_rule(op: Op<'_>, kind: &Kind, operands: &[TensorType], scope: &Scope) -> Result<()> {
    let mut scope = scope.clone();
    if let Kind::Custom(custom) = kind {
        let inference = custom.infer(operands, &scope.facts)?;
        inference.conditions.iter().try_for_each(|claim| scope.assume(claim))?;
        return check_custom(op, custom, inference, &scope);
    }
    let inferred = kind.infer(operands, &scope.facts)?;
    inferred.conditions.iter().try_for_each(|(claim, _)| scope.assume(claim))?;
    let (element, written) = TensorType::as_written(op.result().mlir_type())?;
    if element == inferred.ty.element && agrees(&written, &inferred.ty.shape, &scope) {
        return Ok(());
    }
    fail(format!("{} gives {}, but its result is written as {}", op.name(), inferred.ty, shown(op.result())))
}

/// What can be checked while some sizes of the operands are a bare `?`: element types, ranks and the other sizes.
fn check_rule_for_any_sizes(op: Op<'_>, kind: &Kind, scope: &Scope) -> Result<()> {
    let mut stand_ins = (0..).map(|number| format!("_{number}")).filter(|name| !scope.is_bound(name));
    let mut operands = Vec::new();
    for operand in op.operands() {
        let (element, sizes) = TensorType::as_written(operand.mlir_type())?;
        let shape = sizes.into_iter().filter_map(|size| size.or_else(|| stand_ins.next().map(|name| Expr::dim(&name))));
        operands.push(TensorType::new(element, shape.collect()));
    }
    if let Kind::Custom(custom) = kind {
        return custom.infer(&operands, &scope.facts).map(drop);
    }
    let ty = kind.infer(&operands, &scope.facts)?.ty;
    let (element, written) = TensorType::as_written(op.result().mlir_type())?;
    if element == ty.element && written.len() == ty.shape.len() {
        return Ok(());
    }
    let (name, rank) = (op.name(), ty.shape.len());
    fail(format!("{name} gives {} of rank {rank}, but its result is written as {}", ty.element, shown(op.result())))
}

pub(super) fn agrees(written: &[Option<Expr>], shape: &[Expr], scope: &Scope) -> bool {
    let same = |(written, size): (&Option<Expr>, &Expr)| written.as_ref().is_none_or(|w| scope.facts.equal(w, size));
    written.len() == shape.len() && written.iter().zip(shape).all(same)
}

fn check_custom(op: Op<'_>, custom: &Custom, inference: Inference, scope: &Scope) -> Result<()> {
    let (given, results) = (inference.outputs.len(), op.results());
    if given != results.len() {
        return fail(format!("the annotation gives {given} results, but the op has {}", results.len()));
    }
    let mut unused: BTreeSet<_> = scope.dims_defined_by(op).into_iter().collect();
    for (result, sizes) in results.into_iter().zip(inference.outputs) {
        let written = TensorType::as_written(result.mlir_type())?.1;
        let sizes = sizes.unwrap_or_else(|| vec![None; written.len()]);
        if written.is_empty() && sizes == [Some(Expr::int(1))] {
            continue;
        }
        if sizes.len() != written.len() {
            return fail(format!("the annotation gives {} axes, but the result is {}", sizes.len(), shown(result)));
        }
        for (axis, (written, size)) in written.iter().zip(sizes).enumerate() {
            // `128!a` is a number once more is known of `a`, but may have been given a new dim before that.
            let was_dynamic = |size: &Expr| {
                let is_new = written.as_ref().and_then(Expr::as_dim).is_some_and(|dim| unused.contains(dim));
                is_new && size.as_int().is_some_and(|example| custom.annotation.contains(&format!("{example}!")))
            };
            match (written, size.filter(|size| !was_dynamic(size))) {
                (Some(written), Some(size)) if !scope.facts.equal(written, &size) => {
                    return fail(format!("the annotation gives axis {axis} the size {size}, not {written}"));
                }
                (Some(written), None) if !written.as_dim().is_some_and(|dim| unused.remove(dim)) => {
                    return fail(format!(
                        "the op decides the size of axis {axis}, which must be a new dim, not {written}"
                    ));
                }
                _ => {}
            }
        }
    }
    Ok(())
}
