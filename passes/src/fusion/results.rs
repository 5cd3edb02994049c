//! Whatever a function, branch or loop body hands on is written straight into its receiver's buffer. So each
//! such value must come from a group or transfer of its own in that block. A group that only copies costs nothing where
//! the memory plan puts it on top of its operand.

use std::collections::{HashMap, HashSet};

use dynopt_dialects::ir::{Op, Value};
use dynopt_dialects::{Builder, Function, Kind, Result, Scope, join_origins, walk};
use dynopt_shapes::Expr;

use crate::memory::{appended_result, buffer_of, hands_on_buffers, is_writer};

pub(super) fn give_own_buffers(function: Function<'_>) -> Result<()> {
    let mut scopes = HashMap::new();
    walk(function, &mut |op, scope| {
        if is_writer(op) {
            let mut scope = scope.clone();
            scope.advance(op)?;
            scopes.insert(op, scope);
        }
        if !op.block().is_some_and(|block| block.terminator() == Some(op) && hands_on_buffers(block)) {
            return Ok(());
        }
        let mut taken = HashSet::new();
        let own = |value: Value<'_>| {
            let writer = buffer_of(value).producer().filter(|writer| writer.block() == op.block())?;
            // The receiver's buffer is sized by the value's shape, when the group runs.
            let is_sized = value
                .shape()
                .iter()
                .flat_map(Expr::dims)
                .all(|dim| scopes.get(&writer).is_some_and(|at| at.is_bound(&dim)));
            (scopes.contains_key(&writer) && is_sized).then_some(())
        };
        // The next value of a state comes first, so that it can stay in the state's buffer.
        let updates = op.block().and_then(Function::with_body).map(Function::updates).unwrap_or_default();
        let (mut operands, updates) = (op.operands(), updates.into_iter().map(|(result, _)| result));
        let appends: HashMap<_, _> =
            operands.iter().filter_map(|&value| Some((value, appended_result(value.producer()?)?))).collect();
        let mut numbers: Vec<_> = updates.chain(0..operands.len()).collect();
        let mut seen = HashSet::new();
        numbers.retain(|&number| seen.insert(number));
        for number in numbers {
            let value = operands[number];
            let is_for_another = appends.get(&buffer_of(value)).is_some_and(|&result| result != number);
            if is_for_another || own(value).is_none() || !taken.insert(buffer_of(value)) {
                operands[number] = copy(function, op, scope, value);
            }
        }
        op.set_operands(&operands);
        Ok(())
    })
}

fn copy<'c>(function: Function<'c>, before: Op<'c>, scope: &Scope, value: Value<'c>) -> Value<'c> {
    let group = Builder::before(function, before, scope.clone()).create(&Kind::Group, &[value], &[value.ty()]);
    group.set_location(join_origins(value.location(), [before.location()]));
    group.result().set_mlir_type(value.mlir_type());
    let body = group.blocks()[0];
    let argument = body.add_argument(value.mlir_type(), value.location());
    body.end_with(&[argument], before.location());
    group.result()
}
