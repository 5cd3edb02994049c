//! Checks what a function says of its inputs, results and example sizes.

use std::collections::{BTreeSet, HashMap};

use dynopt_shapes::{Claim, Expr, unsolvable_dims};
use melior::ir::Attribute;

use super::{check_same_types, fail, shown};
use crate::ir::{Attr, Block, Value};
use crate::{Array, Diagnostic, Function, Kind, Result, Scope, TensorType};

/// An attribute that may be missing, but not of another kind.
fn typed<'c, T: Attr<'c>>(attribute: Option<Attribute<'c>>, key: &str, kind: &str) -> Result<Option<T>> {
    attribute.map(|attribute| T::read(attribute).map_or_else(|| fail(format!("{key} must be {kind}")), Ok)).transpose()
}

pub(super) fn check_inputs(function: Function<'_>) -> Result<()> {
    let mut names = BTreeSet::new();
    let mut sizes: Vec<Expr> = Vec::new();
    for (index, input) in function.inputs().into_iter().enumerate() {
        let text = |key| typed::<String>(function.input_attribute(index, key), key, "a string");
        let name = text(Function::NAME)?.unwrap_or_else(|| function.input_name(index));
        let is_static = TensorType::from_mlir(input.mlir_type()).is_ok_and(|ty| ty.static_shape().is_some());
        let key = function.input_attribute(index, Function::STATE).filter(|_| !function.is_blank(index));
        if typed::<String>(key, Function::STATE, "a string, or have no value")?.is_some() && !is_static {
            return fail(format!("state input {name} must have a static shape, or else no initial value"));
        }
        if function.is_trained(index) && !is_static {
            return fail(format!("state input {name} is a parameter, so it must have a static shape"));
        }
        if function.input_attribute::<Attribute>(index, Function::PIECE).is_some() && !is_piece(function, index, input)
        {
            return fail(format!("{} needs the shape of a trained state, and a start within that", Function::PIECE));
        }
        let outer_axis = function.input_attribute(index, Function::OUTER_AXIS);
        if let Some(axis) = typed::<i64>(outer_axis, Function::OUTER_AXIS, "an axis")? {
            let rank = TensorType::as_written(input.mlir_type())?.1.len() as i64;
            if !(function.is_blank(index) && (0..rank).contains(&axis)) {
                return fail(format!("{} must be an axis of a state that has no initial value", Function::OUTER_AXIS));
            }
        }
        let default =
            typed::<Array>(function.input_attribute(index, Function::DEFAULT), Function::DEFAULT, "a dense scalar")?;
        if default.is_some_and(|value| {
            !value.shape().is_empty() || TensorType::from_mlir(input.mlir_type()) != Ok(TensorType::of_array(&value))
        }) {
            return fail(format!("input {name} has a default, so both must be scalars of one type"));
        }
        if let Some(name) = names.replace(name) {
            return fail(format!("two inputs are named {name}"));
        }
        sizes.extend(TensorType::as_written(input.mlir_type())?.1.into_iter().flatten());
    }
    match unsolvable_dims(&sizes).first() {
        Some(dim) => fail(format!("dim {dim} cannot be solved from the sizes of the inputs")),
        None => Ok(()),
    }
}

fn is_piece(function: Function<'_>, index: usize, input: Value<'_>) -> bool {
    let Some([whole, start]) = function.piece(index).filter(|_| function.is_trained(index)) else { return false };
    let own = input.ty().static_shape().unwrap_or_default();
    let is_inside = |axis: usize| start[axis] >= 0 && start[axis].saturating_add(own[axis] as i64) <= whole[axis];
    whole.len() == own.len() && start.len() == own.len() && (0..own.len()).all(is_inside)
}

/// `scope` is what is known at the function's end.
pub(super) fn check_updates(function: Function<'_>, scope: &Scope) -> Result<()> {
    let inputs = function.inputs();
    let mut updated = BTreeSet::new();
    for (index, result) in function.results().into_iter().enumerate() {
        typed::<String>(function.result_attribute(index, Function::NAME), Function::NAME, "a string")?;
        let number = function.result_attribute(index, Function::UPDATES);
        let Some(number) = typed::<i64>(number, Function::UPDATES, "the number of an input")? else {
            continue;
        };
        let Some(&input) = usize::try_from(number).ok().and_then(|number| inputs.get(number)) else {
            return fail(format!("result {index} updates input {number}, which does not exist"));
        };
        if !updated.insert(number) {
            return fail(format!("two results update input {number}"));
        }
        if function.is_blank(number as usize) {
            check_next_value(&function.input_name(number as usize), input, result, scope)?;
        } else {
            check_same_types(&[input], &[result], scope, "an input and its update")?;
        }
    }
    Ok(())
}

/// State that starts blank may change its dynamic sizes.
fn check_next_value(name: &str, state: Value<'_>, next: Value<'_>, scope: &Scope) -> Result<()> {
    let (element, sizes) = TensorType::as_written(state.mlir_type())?;
    let (next_element, next_sizes) = TensorType::as_written(next.mlir_type())?;
    let known = sizes.iter().zip(&next_sizes).filter_map(|(size, next)| size.as_ref().zip(next.as_ref()));
    let mut fixed = known.filter(|(size, _)| size.as_int().is_some());
    if (element, sizes.len()) == (next_element, next_sizes.len()) && fixed.all(|(a, b)| scope.facts.equal(a, b)) {
        return Ok(());
    }
    let (state, next) = (shown(state), shown(next));
    fail(format!("state {name} is {state}, so its next value cannot be {next}: only a dynamic size may change"))
}

/// Entries share state by its name, so they must agree on what it is.
pub(super) fn check_entries(functions: &[Function<'_>]) -> Result<()> {
    let marked = || functions.iter().filter(|function| function.op().has(Function::ENTRY));
    if marked().next().is_none() {
        return Ok(());
    }
    let mut first = HashMap::new();
    for &function in marked().chain(functions.iter().filter(|function| function.name() == "main")) {
        for (index, input) in function.inputs().into_iter().enumerate().filter(|&(index, _)| function.is_state(index)) {
            let (name, (element, sizes)) = (function.input_name(index), TensorType::as_written(input.mlir_type())?);
            let key = function.input_attribute::<String>(index, Function::STATE);
            let own = (element, sizes.len(), key, function.outer_axis(index));
            let (other, (other_sizes, other_own), other_input) =
                first.entry(name.clone()).or_insert_with(|| (function, (sizes.clone(), own.clone()), input));
            let number = |size: &Option<Expr>| size.as_ref()?.as_int();
            let differ = |(a, b)| number(a).zip(number(b)).is_some_and(|(a, b)| a != b);
            let entries = format!("in entries {} and {}", other.name(), function.name());
            let why = if (own.0, own.1) != (other_own.0, other_own.1) || sizes.iter().zip(&*other_sizes).any(differ) {
                format!("state {name} has two types {entries}: {} and {}", shown(*other_input), shown(input))
            } else if own != *other_own {
                format!("state {name} starts differently, or is stored differently, {entries}")
            } else {
                continue;
            };
            return Err(Diagnostic::error(why).at(function.op().location()));
        }
    }
    Ok(())
}

/// The example sizes must meet the function's assumptions, and every check that a run with them is sure to reach.
pub fn check_examples(function: Function<'_>) -> Result<()> {
    let dims = function.dims()?;
    if dims.values().all(|dim| dim.example.is_none()) {
        return Ok(());
    }
    let example = |name: &str| dims.get(name)?.example;
    for claim in function.assumptions()? {
        check_claim(&claim, "assumption", &example).map_err(|error| error.at(function.op().location()))?;
    }
    check_asserts(function.body(), &example)
}

fn check_asserts(block: Block<'_>, example: &dyn Fn(&str) -> Option<i64>) -> Result<()> {
    for op in block.ops().into_iter().filter(|op| matches!(op.name(), "dyn.assert" | "dyn.if")) {
        match Kind::of(op)? {
            Kind::Assert { claim, message } => {
                check_claim(&claim, "condition", example)
                    .map_err(|error| error.at(op.location()).with_note(message))?;
            }
            Kind::If { claim: Some(claim) } => {
                if let Ok(holds) = claim.eval(example) {
                    check_asserts(op.blocks()[usize::from(!holds)], example)?;
                }
            }
            _ => {}
        }
    }
    Ok(())
}

fn check_claim(claim: &Claim, what: &str, example: &dyn Fn(&str) -> Option<i64>) -> Result<()> {
    if claim.eval(example) != Ok(false) {
        return Ok(());
    }
    let sizes: Vec<_> = claim.dims().iter().filter_map(|dim| Some(format!("{dim} = {}", example(dim)?))).collect();
    Err(Diagnostic::error(format!("the example sizes ({}) break the {what} {claim}", sizes.join(", "))))
}
