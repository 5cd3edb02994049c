//! Stores a growing state with its growing axis outermost. What is appended is then contiguous, and no address depends
//! on the capacity of the buffer. The rest of the program reads the state through a transpose.

use std::collections::HashMap;

use dynopt_dialects::ir::{Op, Value};
use dynopt_dialects::{Builder, Function, Kind, Result, RewriteLimit, Scope, TensorType};

use crate::patterns::{as_transpose, inverse, moving, permuted};
use crate::simplify::Simplifier;

/// A next value that is the state and then more. Transposes may have been moved across the concat.
struct Append<'c> {
    concat: Op<'c>,
    /// Of the state.
    axis: usize,
    /// The transpose from the concat's axes to the state's.
    order: Vec<usize>,
}

impl<'c> Append<'c> {
    fn of(state: Value<'c>, next: Value<'c>) -> Option<Self> {
        let untransposed = |value: Value<'c>| as_transpose(value).unwrap_or((value, (0..value.rank()).collect()));
        let (joined, order) = untransposed(next);
        let (Kind::Concat { axis }, parts) = joined.definition()? else { return None };
        let is_append = untransposed(parts[0]) == (state, inverse(&order));
        is_append.then(|| Self {
            concat: joined.producer().expect("it is a concat"),
            axis: inverse(&order)[axis],
            order,
        })
    }
}

/// Entries share state by its name, so all of them change together.
pub(super) fn move_growing_axes_out(functions: &[Function<'_>], limit: &RewriteLimit) -> Result<()> {
    let mut outer_axes = HashMap::new();
    for &function in functions {
        let (inputs, results) = (function.inputs(), function.results());
        for (result, input) in function.updates() {
            let is_open = function.is_blank(input) && function.outer_axis(input) == 0;
            if let Some(append) = Append::of(inputs[input], results[result]).filter(|_| is_open) {
                let axis = || if append.axis > 0 && limit.permit(append.concat) { append.axis } else { 0 };
                outer_axes.entry(function.input_name(input)).or_insert_with(axis);
            }
        }
    }
    outer_axes.retain(|_, axis| *axis > 0);
    functions
        .iter()
        .filter(|_| !outer_axes.is_empty())
        .try_for_each(|&function| store_transposed(function, &outer_axes))
}

fn store_transposed(function: Function<'_>, outer_axes: &HashMap<String, usize>) -> Result<()> {
    let (mut scope, mut scopes) = (Scope::at_entry(function)?, HashMap::new());
    for op in function.body().ops() {
        scopes.insert(op, scope.clone());
        scope.advance(op)?;
    }
    let builder_before = |op| Builder::before(function, op, scopes[&op].clone());
    let (first, end) = (function.body().first_op(), function.body().terminator());
    let (first, end) = first.zip(end).expect("a function ends in a return");
    let updates: HashMap<_, _> = function.updates().into_iter().map(|(result, input)| (input, result)).collect();
    for (number, state) in function.inputs().into_iter().enumerate().filter(|&(number, _)| function.is_state(number)) {
        let Some(&axis) = outer_axes.get(&function.input_name(number)) else { continue };
        let (ty, outwards) = (state.ty(), moving(state.rank(), axis, 0));
        let append = updates.get(&number).and_then(|&result| Append::of(state, end.operand(result)));

        state.set_ty(&TensorType::new(ty.element, permuted(&ty.shape, &outwards)));
        function.set_input_attribute(number, Function::OUTER_AXIS, &(axis as i64));
        let mut at_start = builder_before(first);
        at_start.location = state.location();
        let view = at_start.create(&Kind::Transpose(inverse(&outwards)), &[state], &[ty]);
        state.replace_uses_with(view.result());
        view.set_operands(&[state]);

        let Some(&result) = updates.get(&number) else { continue };
        let stored = match append.filter(|append| append.axis == axis) {
            Some(Append { concat, order, .. }) => {
                let (mut builder, order) = (builder_before(concat), permuted(&order, &outwards));
                let mut parts = vec![state];
                for &part in &concat.operands()[1..] {
                    parts.push(Simplifier(&mut builder).transpose(part, &order)?);
                }
                let stored = builder.build(Kind::Concat { axis: 0 }, &parts)?;
                concat.result().replace_uses_with(builder.transpose(stored, &inverse(&order))?);
                stored
            }
            None => Simplifier(&mut builder_before(end)).transpose(end.operand(result), &outwards)?,
        };
        let mut results = end.operands();
        results[result] = stored;
        end.set_operands(&results);
    }
    function.update_signature();
    Ok(())
}
