//! Assigns buffers to slots, in program order.

use std::collections::HashMap;

use dynopt_dialects::dist::WAIT;
use dynopt_dialects::ir::{Block, Op, Value};
use dynopt_dialects::{Diagnostic, Function, Result, Scope};
use dynopt_shapes::Expr;

use super::arenas::Arenas;
use super::custom::CustomArenas;
use super::in_place::may_overwrite;
use super::{FIRST_ARENA, Placement, buffer_of, byte_size, hands_on_buffers, is_writer};
use crate::PassContext;

pub fn plan_memory(function: Function<'_>, _: &mut PassContext) -> Result<()> {
    plan_block(function.body(), Scope::at_entry(function)?, &mut 0)
}

fn plan_block(block: Block<'_>, mut scope: Scope, next_arena: &mut i64) -> Result<()> {
    let ops = block.ops();
    let mut last_use = last_uses(&ops);
    let results: HashMap<_, _> = match hands_on_buffers(block) {
        true => block.yielded().into_iter().enumerate().map(|(number, value)| (buffer_of(value), number)).collect(),
        false => HashMap::new(),
    };
    let overwritten = choose_overwrites(&ops, &last_use, &results, &scope)?;
    // A chain of groups that write over each other is one buffer, which its first group places.
    let mut destination = results;
    for &op in ops.iter().rev() {
        let Some(&operand) = overwritten.get(&op) else { continue };
        let (earlier, later) = (buffer_of(op.operand(operand)), op.result());
        last_use.insert(earlier, last_use.get(&later).copied().unwrap_or(ops.len()));
        if let Some(number) = destination.remove(&later) {
            destination.insert(earlier, number);
        }
    }

    let mut arenas = Arenas::default();
    let mut custom_arenas = CustomArenas::default();
    for (position, &op) in ops.iter().enumerate() {
        if op.name() == "dyn.assert" || !scope.dims_defined_by(op).is_empty() {
            arenas.end_stage();
        }
        // A transfer learns its sizes before it needs its buffer.
        let before = scope.clone();
        scope.advance(op)?;
        match op.name() {
            _ if is_writer(op) => match (overwritten.get(&op), destination.get(&op.result())) {
                (Some(&operand), _) => Placement::Operand(operand).store(op),
                (_, Some(&number)) => Placement::Result(number).store(op),
                _ => {
                    let busy_until = last_use.get(&op.result()).copied().unwrap_or(position);
                    arenas.place(op, &byte_size(op.result()), (position, busy_until), &scope.facts, next_arena);
                }
            },
            "dyn.if" | "dyn.while" => {
                op.set(FIRST_ARENA, &*next_arena);
                *next_arena += op.results().len() as i64 * if op.name() == "dyn.while" { 2 } else { 1 };
                for (region, inner) in op.blocks().into_iter().enumerate() {
                    before.enter(op, region).map(|scope| plan_block(inner, scope, next_arena)).transpose()?;
                }
            }
            "dyn.custom" => custom_arenas.place(op, position, |result| last_use.get(&result).copied(), next_arena),
            "dyn.weight" | "dyn.constant" | "dyn.reshape" => {}
            name if op.kind().is_some_and(|kind| kind.is_pure()) => {
                return Err(Diagnostic::error(format!("{name} is in no group: run --fuse first")).at(op.location()));
            }
            _ => {}
        }
    }
    arenas.store();
    Ok(())
}

/// For each buffer, the position of the last op that reads it, itself or in its regions.
fn last_uses<'c>(ops: &[Op<'c>]) -> HashMap<Value<'c>, usize> {
    let mut last_use = HashMap::new();
    for (position, &op) in ops.iter().enumerate() {
        let nested = if op.name() == "dyn.group" { Vec::new() } else { op.descendants() };
        // What is being sent is needed until the wait.
        let started = (op.name() == WAIT).then(|| op.operand(0).producer()).flatten();
        for operand in nested.into_iter().chain(started).chain([op]).flat_map(Op::operands) {
            last_use.insert(buffer_of(operand), position);
        }
    }
    last_use
}

/// For each group that can, the operand that it writes over.
fn choose_overwrites<'c>(
    ops: &[Op<'c>],
    last_use: &HashMap<Value<'c>, usize>,
    results: &HashMap<Value<'c>, usize>,
    at_start: &Scope,
) -> Result<HashMap<Op<'c>, usize>> {
    let mut overwritten = HashMap::new();
    // What was known where each buffer was first written.
    let mut first_written = HashMap::<Value<'c>, Scope>::new();
    let mut scope = at_start.clone();
    for (position, &op) in ops.iter().enumerate() {
        if op.name() == "dyn.group" {
            let buffers: Vec<_> = op.operands().into_iter().map(buffer_of).collect();
            let sized_as = match results.get(&op.result()) {
                Some(&number) => ops[ops.len() - 1].operand(number),
                None => op.result(),
            };
            let suits = |&operand: &usize| {
                let buffer = buffers[operand];
                let is_sized = |then: &Scope| {
                    sized_as.shape().iter().flat_map(Expr::dims).all(|dim| then.is_bound(&dim))
                        && then.facts.equal(&byte_size(buffer), &byte_size(sized_as))
                };
                last_use[&buffer] == position
                    && buffers.iter().filter(|&&other| other == buffer).count() == 1
                    && first_written.get(&buffer).is_some_and(is_sized)
                    && may_overwrite(op, operand)
            };
            let operand = (0..buffers.len()).find(suits);
            let then = operand.map_or(&scope, |operand| &first_written[&buffers[operand]]).clone();
            first_written.insert(op.result(), then);
            overwritten.extend(operand.map(|operand| (op, operand)));
        }
        scope.advance(op)?;
    }
    Ok(overwritten)
}
