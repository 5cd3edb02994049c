//! In a training step, computes cheap elementwise values again for the backward pass, instead of keeping them.
//!
//! A value is dropped only if all that it is computed from is kept anyway, so no step needs more memory for it.

use std::collections::HashMap;

use dynopt_dialects::ir::{Op, Value};
use dynopt_dialects::{Function, Kind, MapFn, Opcode, Result};

use crate::{PassContext, remove_dead_code};

/// Time is counted in anchors, such as products. Two uses are apart if at least this much passes between them.
const APART: usize = 3;
/// The most elementwise ops that are run again for one value.
const MOST_OPS: usize = 16;

/// What it takes to have a value.
#[derive(Clone, Copy)]
struct Supply {
    /// Until this time it needs no memory that is not in use anyway.
    until: usize,
    /// How many ops compute it again, or 0 if it is kept.
    ops: usize,
}

struct Copier<'c> {
    supplies: HashMap<Value<'c>, Supply>,
    /// For each value that may be dropped, its latest copy or itself, and when that was last used.
    latest: HashMap<Value<'c>, (Value<'c>, usize)>,
    /// What each copy is of.
    originals: HashMap<Value<'c>, Value<'c>>,
}

pub fn recompute(function: Function<'_>, context: &mut PassContext) -> Result<()> {
    if !function.trains() {
        return Ok(());
    }
    let count = |time: &mut usize, op: Op<'_>| Some(std::mem::replace(time, *time + usize::from(op.is_anchor())));
    let ops = function.body().ops();
    let ops: Vec<_> = ops.iter().copied().zip(ops.iter().copied().scan(0, count)).collect();
    let mut copier = Copier { supplies: supplies(&ops), latest: HashMap::new(), originals: HashMap::new() };
    for &(op, time) in ops.iter().filter(|(op, _)| !op.is_view()) {
        let is_stale =
            |operand: &Value<'_>| copier.latest.get(&stored(*operand)).is_some_and(|it| time >= it.1 + APART);
        if op.operands().iter().any(is_stale) && !context.rewrite_limit.permit(op) {
            continue;
        }
        let operands: Vec<_> = op.operands().into_iter().map(|operand| copier.fetch(operand, op, time)).collect();
        op.set_operands(&operands);
        let dropped = op.results().into_iter().filter(|result| copier.supplies[result].ops > 0);
        copier.latest.extend(dropped.map(|result| (result, (result, time))));
    }
    remove_dead_code(function, context)
}

/// The value that a chain of views shows.
fn stored(value: Value<'_>) -> Value<'_> {
    value.producer().filter(|op| op.is_view()).map_or(value, |view| stored(view.input()))
}

fn supplies<'c>(ops: &[(Op<'c>, usize)]) -> HashMap<Value<'c>, Supply> {
    let mut last_uses = HashMap::new();
    for &(op, time) in ops.iter().filter(|(op, _)| !op.is_view()) {
        last_uses.extend(op.operands().into_iter().map(|operand| (stored(operand), time)));
    }
    let (mut supplies, always) = (HashMap::new(), Supply { until: usize::MAX, ops: 0 });
    for &(op, time) in ops {
        let of = |operand: Value<'c>| supplies.get(&operand).copied().unwrap_or(always);
        let both = |sum: Supply, next: Supply| Supply { until: sum.until.min(next.until), ops: sum.ops + next.ops };
        let operands = op.operands().into_iter().map(of).fold(always, both);
        for result in op.results() {
            let until = last_uses.get(&result).copied().unwrap_or(time);
            // A mask takes a byte for each element, and drawing it again would take long.
            let is_cheap = op.is_elementwise() && op.kind() != Some(Kind::Map(MapFn::Random));
            let supply = match op.opcode() {
                // What is broadcast, such as the mean of each row, is small enough to keep.
                Some(Opcode::Broadcast | Opcode::Weight | Opcode::Constant) => always,
                _ if op.is_view() => operands,
                _ if is_cheap && operands.ops < MOST_OPS && until < operands.until.saturating_add(APART) => {
                    Supply { ops: operands.ops + 1, ..operands }
                }
                _ => Supply { until, ops: 0 },
            };
            supplies.insert(result, supply);
        }
    }
    supplies
}

impl<'c> Copier<'c> {
    /// The value, or else a copy of it that is made just before `user`.
    fn fetch(&mut self, value: Value<'c>, user: Op<'c>, time: usize) -> Value<'c> {
        let value = self.originals.get(&value).copied().unwrap_or(value);
        let Some(op) = value.producer().filter(|_| self.supplies[&value].ops > 0) else { return value };
        if let Some((latest, used)) = self.latest.get_mut(&value).filter(|(_, used)| time < used + APART) {
            *used = time;
            return *latest;
        }
        let operands: Vec<_> = op.operands().into_iter().map(|operand| self.fetch(operand, user, time)).collect();
        if op.is_view() && operands == op.operands() {
            return value;
        }
        let copy = user.block().expect("it is in a function").insert_copy(Some(user), op);
        copy.set_operands(&operands);
        self.originals.insert(copy.result(), value);
        self.latest.extend((!op.is_view()).then_some((value, (copy.result(), time))));
        copy.result()
    }
}
