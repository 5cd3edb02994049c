//! The verifier. It runs after MLIR's own, which checks structure, and establishes that:
//!
//! - a function is one block of `dyn` ops, nested no deeper than a limit, whose values are supported tensors;
//! - its declarations are satisfiable, its input dims can be solved from input sizes, and its examples are legal;
//! - every dim is given by an input or an earlier op, once;
//! - no op's rule is refuted, and each size written in a result type is the one that the rule gives.
//!
//! A size may still be a bare `?`, and a condition may be unchecked: `--infer-shapes` settles both. An op with a
//! bare `?` among its operands is checked then.

use std::collections::{BTreeMap, BTreeSet};

use dynopt_shapes::{Expr, unsolvable_dims};

use crate::ir::{Block, Op, Value};
use crate::{Diagnostic, Element, Function, Kind, Result, Scope, TensorType, walk};

const MAX_REGION_DEPTH: usize = 32;

pub fn verify(module: Op<'_>) -> Result<()> {
    Function::all(module).into_iter().try_for_each(|function| {
        let at_function = |error: Diagnostic| error.at(function.op().location());
        check_structure(function.op(), 0)?;
        check_interface(function).map_err(at_function)?;
        check_examples(function).map_err(at_function)?;
        walk(function, &mut check_op)
    })
}

fn fail<T>(message: String) -> Result<T> {
    Err(Diagnostic::error(message))
}

fn check_structure(op: Op<'_>, depth: usize) -> Result<()> {
    let at_op = |error: Diagnostic| error.at(op.location());
    if depth > MAX_REGION_DEPTH {
        return fail(format!("regions nest deeper than the limit of {MAX_REGION_DEPTH}")).map_err(at_op);
    }
    if depth == 0 && op.blocks().len() > 1 {
        return fail("a function over dyn tensors must be one block".into()).map_err(at_op);
    }
    for block in op.blocks() {
        for value in block.arguments().into_iter().chain(block.ops().into_iter().flat_map(Op::results)) {
            TensorType::as_written(value.mlir_type()).map_err(|error| error.at(value.location()))?;
        }
        for inner in block.ops().into_iter().filter(|inner| depth > 0 || inner.name() != "func.return") {
            Kind::of(inner)?;
            check_structure(inner, depth + 1)?;
        }
    }
    Ok(())
}

fn known_types(values: &[Value<'_>]) -> Option<Vec<TensorType>> {
    values.iter().map(|value| TensorType::from_mlir(value.mlir_type()).ok()).collect()
}

fn input_sizes(function: Function<'_>) -> Vec<Expr> {
    let written = function.inputs().into_iter().filter_map(|input| TensorType::as_written(input.mlir_type()).ok());
    written.flat_map(|(_, sizes)| sizes).flatten().collect()
}

fn check_interface(function: Function<'_>) -> Result<()> {
    let inputs = function.inputs();
    let mut names = BTreeSet::new();
    for (index, input) in inputs.iter().enumerate() {
        let name = function.input_name(index);
        let is_static = TensorType::from_mlir(input.mlir_type()).is_ok_and(|ty| ty.static_shape().is_some());
        if function.input_attribute::<String>(index, Function::STATE).is_some() && !is_static {
            return fail(format!("state input {name} must have a static shape"));
        }
        if let Some(name) = names.replace(name) {
            return fail(format!("two inputs are named {name}"));
        }
    }
    if let Some(dim) = unsolvable_dims(&input_sizes(function)).first() {
        return fail(format!("dim {dim} cannot be solved from the sizes of the inputs"));
    }
    let scope = Scope::at_entry(function)?;
    let mut updated = BTreeSet::new();
    for (index, result) in function.results().into_iter().enumerate() {
        let Some(number) = function.result_attribute::<i64>(index, Function::UPDATES) else { continue };
        let Some(&input) = usize::try_from(number).ok().and_then(|number| inputs.get(number)) else {
            return fail(format!("result {index} updates input {number}, which does not exist"));
        };
        if !updated.insert(number) {
            return fail(format!("two results update input {number}"));
        }
        check_same_types(&[input], &[result], &scope, "an input and its update")?;
    }
    Ok(())
}

fn check_examples(function: Function<'_>) -> Result<()> {
    let dims = function.dims()?;
    let example = |name: &str| dims.get(name)?.example;
    for claim in function.assumptions()? {
        if claim.eval(&example) == Ok(false) {
            let sizes: Vec<_> = claim.dims().iter().filter_map(|dim| Some(format!("{dim} = {}", example(dim)?))).collect();
            return fail(format!("the example sizes ({}) break the assumption {claim}", sizes.join(", ")));
        }
    }
    Ok(())
}

fn check_op(op: Op<'_>, scope: &Scope) -> Result<()> {
    let Some(kind) = op.kind() else { return Ok(()) };
    check_dims_are_bound(op, &kind, scope)?;
    let Some(operands) = known_types(&op.operands()) else { return Ok(()) };
    let needs_scalar = |element| match operands.first() {
        Some(ty) if ty.element != element || !ty.shape.is_empty() => {
            fail(format!("{} needs an {element} scalar, not {ty}", op.name()))
        }
        _ => Ok(()),
    };
    match &kind {
        Kind::Item { .. } => needs_scalar(Element::I64),
        Kind::Require { .. } => needs_scalar(Element::Bool),
        Kind::Assert { .. } | Kind::Yield => Ok(()),
        Kind::Custom(custom) => check_custom(op, custom.infer(&operands, &scope.facts)?, scope),
        Kind::If { claim } if claim.is_some() == (operands.len() == 1) => {
            fail("dyn.if needs either a condition or a claim".into())
        }
        Kind::If { .. } => needs_scalar(Element::Bool).and_then(|()| check_branches(op, scope)),
        Kind::While => check_loop(op, scope),
        Kind::Group => {
            let body = op.blocks()[0];
            check_same_types(&op.operands(), &body.arguments(), scope, "a group's operands and arguments")?;
            check_same_types(&op.results(), &body.yielded(), scope, "a group's result and what it yields")
        }
        _ => {
            let inferred = kind.infer(&operands, &scope.facts)?;
            let mut scope = scope.clone();
            inferred.conditions.iter().try_for_each(|(claim, _)| scope.assume(claim))?;
            check_result(op, op.result(), &inferred.ty, &scope)
        }
    }
}

fn check_dims_are_bound(op: Op<'_>, kind: &Kind, scope: &Scope) -> Result<()> {
    let mut dims = BTreeSet::new();
    kind.map_sizes(&mut |size| {
        dims.extend(size.dims());
        size.clone()
    });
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

fn check_result(op: Op<'_>, result: Value<'_>, expected: &TensorType, scope: &Scope) -> Result<()> {
    let (element, written) = TensorType::as_written(result.mlir_type())?;
    let agrees = |(written, size): (&Option<Expr>, &Expr)| written.as_ref().is_none_or(|w| scope.facts.equal(w, size));
    if element == expected.element && written.len() == expected.shape.len() && written.iter().zip(&expected.shape).all(agrees) {
        return Ok(());
    }
    fail(format!("{} gives {expected}, but its result is written as {}", op.name(), result.mlir_type()))
}

fn check_same_types(these: &[Value<'_>], those: &[Value<'_>], scope: &Scope, what: &str) -> Result<()> {
    if these.len() != those.len() {
        return fail(format!("{what} differ in number: {} and {}", these.len(), those.len()));
    }
    let (Some(these), Some(those)) = (known_types(these), known_types(those)) else { return Ok(()) };
    match these.iter().zip(&those).find(|(a, b)| a.element != b.element || !scope.same_shape(&a.shape, &b.shape)) {
        Some((a, b)) => fail(format!("{what} must have one type, but have {a} and {b}")),
        None => Ok(()),
    }
}

/// What is known once a region has run; `None` if it never does.
fn scope_after(op: Op<'_>, region: usize, scope: &Scope) -> Result<Option<Scope>> {
    let Some(mut inner) = scope.enter(op, region) else { return Ok(None) };
    op.blocks()[region].ops().into_iter().try_for_each(|inner_op| inner.advance(inner_op))?;
    Ok(Some(inner))
}

fn check_loop(op: Op<'_>, scope: &Scope) -> Result<()> {
    let (test, body) = (op.blocks()[0], op.blocks()[1]);
    let what = "the values that a loop carries";
    for values in [test.arguments(), body.arguments(), op.results()] {
        check_same_types(&op.operands(), &values, scope, what)?;
    }
    let at_end = scope_after(op, 1, scope)?.expect("only a branch can be dead");
    check_same_types(&op.operands(), &body.yielded(), &at_end, what)?;
    match known_types(&test.yielded()).as_deref() {
        Some([ty]) if ty.element == Element::Bool && ty.shape.is_empty() => Ok(()),
        _ => fail("the test of dyn.while must yield one i1 scalar".into()),
    }
}

fn check_branches(op: Op<'_>, scope: &Scope) -> Result<()> {
    let defined = scope.dims_defined_by(op);
    for (region, block) in op.blocks().into_iter().enumerate() {
        if !block.arguments().is_empty() || block.yielded().len() != op.results().len() {
            return fail(format!("each branch of dyn.if must take nothing and yield {} values", op.results().len()));
        }
        let (Some(at_end), Some(yielded)) = (scope_after(op, region, scope)?, known_types(&block.yielded())) else { continue };
        let mut new_dims = BTreeMap::new();
        for (result, ty) in op.results().into_iter().zip(&yielded) {
            for (written, size) in TensorType::as_written(result.mlir_type())?.1.iter().zip(&ty.shape) {
                if let Some(dim) = written.as_ref().and_then(Expr::as_dim).filter(|dim| defined.iter().any(|d| d == dim)) {
                    new_dims.entry(dim.to_owned()).or_insert(size.clone());
                }
            }
        }
        for (result, ty) in op.results().into_iter().zip(&yielded) {
            let (element, written) = TensorType::as_written(result.mlir_type())?;
            let agrees = |(written, size): (&Option<Expr>, &Expr)| {
                written.as_ref().is_none_or(|w| at_end.facts.equal(&w.substitute(&|dim| new_dims.get(dim).cloned()), size))
            };
            if element != ty.element || written.len() != ty.shape.len() || !written.iter().zip(&ty.shape).all(agrees) {
                return fail(format!("a branch yields {ty}, but the result is written as {}", result.mlir_type()));
            }
        }
    }
    Ok(())
}

fn check_custom(op: Op<'_>, inference: dynopt_shapes::Inference, scope: &Scope) -> Result<()> {
    if inference.outputs.len() != op.results().len() {
        return fail(format!("the annotation gives {} results, but the op has {}", inference.outputs.len(), op.results().len()));
    }
    let defined = scope.dims_defined_by(op);
    let mut scope = scope.clone();
    inference.conditions.iter().try_for_each(|claim| scope.assume(claim))?;
    for (result, sizes) in op.results().into_iter().zip(inference.outputs) {
        let (element, written) = TensorType::as_written(result.mlir_type())?;
        let sizes = sizes.unwrap_or_else(|| vec![None; written.len()]);
        if written.is_empty() && sizes == [Some(Expr::int(1))] {
            continue;
        }
        let new_dim = |axis: usize| {
            let size = written.get(axis)?.clone()?;
            size.as_dim().is_some_and(|dim| defined.iter().any(|name| name == dim)).then_some(size)
        };
        let size = |(axis, size): (usize, Option<Expr>)| size.or_else(|| new_dim(axis)).unwrap_or_else(|| Expr::dim("_new_dim"));
        let expected = TensorType::new(element, sizes.into_iter().enumerate().map(size).collect());
        check_result(op, result, &expected, &scope)?;
    }
    Ok(())
}
