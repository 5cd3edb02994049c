//! Gives every buffer its place, in program order.

use std::collections::HashMap;

use dynopt_dialects::ir::Block;
use dynopt_dialects::{Diagnostic, Function, Opcode, Result, Scope};

use super::arenas::Arenas;
use super::custom::CustomArenas;
use super::overwrites::{Overwrites, last_uses};
use super::state::write_in_place;
use super::{ControlBuffers, Deferral, Placement, buffer_of, byte_size, hands_on_buffers, is_writer};
use crate::PassContext;

pub fn plan_memory(function: Function<'_>, _: &mut PassContext) -> Result<()> {
    let mut overwrites = Overwrites { taken: write_in_place(function)?, ..Overwrites::default() };
    let scope = Scope::at_entry(function)?;
    overwrites.choose(function.body(), scope.clone(), &[])?;
    plan_block(function.body(), scope, &overwrites, &mut 0)
}

fn plan_block<'c>(block: Block<'c>, mut scope: Scope, overwrites: &Overwrites<'c>, next_arena: &mut i64) -> Result<()> {
    let ops = block.ops();
    let mut last_use = last_uses(&ops);
    let results = if hands_on_buffers(block) { block.yielded() } else { Vec::new() };
    let mut destination: HashMap<_, _> = results.into_iter().map(buffer_of).zip(0..).collect();
    // A chain of values that are written over each other is one buffer, which the first of them places.
    for later in ops.iter().rev().flat_map(|op| op.results()) {
        let Some(&earlier) = overwrites.taken.get(&later) else { continue };
        last_use.insert(earlier, last_use.get(&later).copied().unwrap_or(last_use[&earlier]));
        if let Some(number) = destination.remove(&later) {
            destination.insert(earlier, number);
        }
    }

    let mut arenas = Arenas::default();
    let mut custom_arenas = CustomArenas::default();
    for (position, &op) in ops.iter().enumerate() {
        if op.is(Opcode::Assert) || !scope.dims_defined_by(op).is_empty() {
            arenas.end_stage();
        }
        if Deferral::of(op) == Some(Deferral::OnSuccess) {
            arenas.keep_all();
        }
        // A transfer learns its sizes before it needs its buffer.
        let before = scope.clone();
        scope.advance(op)?;
        match op.opcode() {
            _ if is_writer(op) => {
                for result in op.results() {
                    let operand = |&taken| op.operands().into_iter().position(|operand| buffer_of(operand) == taken);
                    match (overwrites.taken.get(&result).and_then(operand), destination.get(&result)) {
                        (Some(operand), _) => Placement::Operand(operand).store(result),
                        (_, Some(&number)) => Placement::Result(number).store(result),
                        _ => {
                            let busy_until = last_use.get(&result).copied().unwrap_or(position);
                            arenas.place(result, &byte_size(result), (position, busy_until), &scope.facts, next_arena);
                        }
                    }
                }
            }
            Some(Opcode::If | Opcode::While) => {
                let buffers = ControlBuffers {
                    first_arena: *next_arena,
                    borrows: op.results().iter().map(|result| overwrites.taken.contains_key(result)).collect(),
                    reuses: overwrites.reuses.get(&op).cloned().unwrap_or_default(),
                };
                buffers.store(op);
                *next_arena += buffers.arena_count();
                for (region, inner) in op.blocks().into_iter().enumerate() {
                    before
                        .enter(op, region)
                        .map(|scope| plan_block(inner, scope, overwrites, next_arena))
                        .transpose()?;
                }
            }
            Some(Opcode::Custom) => {
                custom_arenas.place(op, position, |result| last_use.get(&result).copied(), next_arena)
            }
            Some(Opcode::Weight | Opcode::Constant | Opcode::Reshape) => {}
            _ if op.is_pure() => {
                return Err(
                    Diagnostic::error(format!("{} is in no group: run --fuse first", op.name())).at(op.location())
                );
            }
            _ => {}
        }
    }
    arenas.store();
    Ok(())
}
