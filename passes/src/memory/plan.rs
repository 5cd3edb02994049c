//! Assigns buffers to slots, in program order.

use std::collections::HashMap;

use dynopt_dialects::dist::WAIT;
use dynopt_dialects::ir::{Block, Op, Value};
use dynopt_dialects::{Diagnostic, Function, Result, Scope};
use dynopt_shapes::{Expr, Facts};

use super::custom::CustomArenas;
use super::in_place::may_overwrite;
use super::{FIRST_ARENA, Placement, buffer_of, byte_size, hands_on_buffers, is_writer};
use crate::PassContext;

const ALIGNMENT: i64 = 64;

pub fn plan_memory(function: Function<'_>, _: &mut PassContext) -> Result<()> {
    plan_block(function.body(), Scope::at_entry(function)?, &mut 0)
}

struct Slot<'c> {
    stage: usize,
    bytes: Expr,
    /// The position of the last op that needs its present contents.
    busy_until: usize,
    writers: Vec<Op<'c>>,
}

struct Stage {
    arena: i64,
    facts: Facts,
    /// Its arena has gone to a later stage.
    is_retired: bool,
}

#[derive(Default)]
struct Arenas<'c> {
    slots: Vec<Slot<'c>>,
    stages: Vec<Stage>,
    stage_is_open: bool,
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
            arenas.stage_is_open = false;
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
                    arenas.place(op, position, busy_until, &scope.facts, next_arena);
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
                Some(&number) => op.block().map_or(op.result(), |block| block.yielded()[number]),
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

impl<'c> Arenas<'c> {
    fn place(&mut self, group: Op<'c>, position: usize, busy_until: usize, facts: &Facts, next_arena: &mut i64) {
        let bytes = facts.simplify(&(byte_size(group.result()).ceil_div(ALIGNMENT) * ALIGNMENT));
        let is_free = |slot: &Slot<'_>| slot.busy_until < position && !self.stages[slot.stage].is_retired;
        let mut free: Vec<_> = (0..self.slots.len()).filter(|&slot| is_free(&self.slots[slot])).collect();
        // The slot that was used last is the likeliest to be in cache.
        free.sort_by_key(|&slot| std::cmp::Reverse(self.slots[slot].busy_until));
        let find = |suits: &dyn Fn(&Slot<'_>) -> bool| free.iter().copied().find(|&slot| suits(&self.slots[slot]));
        let can_grow = |slot: &Slot<'_>| self.stage_is_open && slot.stage + 1 == self.stages.len();
        let fitting = find(&|slot| slot.bytes == bytes)
            .or_else(|| find(&|slot| facts.holds_quickly(&bytes.at_most(&slot.bytes))));
        let smaller = || {
            find(&|slot| can_grow(slot) && facts.holds_quickly(&slot.bytes.at_most(&bytes))).or_else(|| find(&can_grow))
        };
        let slot = match fitting.or_else(smaller) {
            Some(slot) => slot,
            None => self.add_slot(position, facts, next_arena),
        };
        let slot = &mut self.slots[slot];
        if fitting.is_none() {
            slot.bytes = facts.simplify(&slot.bytes.maximum(&bytes));
        }
        slot.busy_until = busy_until;
        slot.writers.push(group);
    }

    fn add_slot(&mut self, position: usize, facts: &Facts, next_arena: &mut i64) -> usize {
        if !self.stage_is_open {
            let is_idle = |stage| self.slots.iter().all(|slot| slot.stage != stage || slot.busy_until < position);
            let idle = (0..self.stages.len()).find(|&stage| !self.stages[stage].is_retired && is_idle(stage));
            let arena = match idle {
                Some(stage) => {
                    self.stages[stage].is_retired = true;
                    self.stages[stage].arena
                }
                None => std::mem::replace(next_arena, *next_arena + 1),
            };
            self.stages.push(Stage { arena, facts: facts.clone(), is_retired: false });
            self.stage_is_open = true;
        }
        self.slots.push(Slot {
            stage: self.stages.len() - 1,
            bytes: Expr::int(0),
            busy_until: position,
            writers: Vec::new(),
        });
        self.slots.len() - 1
    }

    fn store(&self) {
        for (number, Stage { arena, facts, .. }) in self.stages.iter().enumerate() {
            let slots: Vec<_> = self.slots.iter().filter(|slot| slot.stage == number).collect();
            let mut reserve = Some(facts.simplify(&Expr::sum(slots.iter().map(|slot| &slot.bytes))));
            let mut offset = Expr::int(0);
            for slot in slots {
                for &writer in &slot.writers {
                    Placement::Arena { arena: *arena, offset: offset.clone(), reserve: reserve.take() }.store(writer);
                }
                offset = facts.simplify(&(offset + &slot.bytes));
            }
        }
    }
}
