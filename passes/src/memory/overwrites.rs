//! Chooses the values that are written over a buffer whose contents are no longer needed.
//!
//! A block *owns* the buffers that its groups write. A loop's body also owns the values that it carries, and a branch
//! borrows those that are dead after it. So a tensor can be updated in place through any nest of loops and branches.

use std::collections::HashMap;

use dynopt_dialects::dist::WAIT;
use dynopt_dialects::ir::{Block, Op, Value};
use dynopt_dialects::{Opcode, Result, Scope};
use dynopt_shapes::Expr;

use super::in_place::may_overwrite;
use super::{Deferral, buffer_of, byte_size, hands_on_buffers};

#[derive(Default)]
pub(super) struct Overwrites<'c> {
    /// For a result of a group, a loop or a branch: the value whose buffer it takes.
    pub taken: HashMap<Value<'c>, Value<'c>>,
    /// For each result of a loop, the argument of the body whose buffer it ends up in.
    pub reuses: HashMap<Op<'c>, Vec<Option<usize>>>,
}

/// A buffer that a block may write over.
#[derive(Clone)]
struct Owned<'c> {
    /// What was known when it got its size.
    since: Scope,
    /// The value from outside the block, or the argument, that it first held.
    lender: Option<Value<'c>>,
}

/// The buffers that an op reads, itself or in its regions, once for each use.
pub(super) fn buffers_read(op: Op<'_>) -> Vec<Value<'_>> {
    let nested = if op.is(Opcode::Group) { Vec::new() } else { op.descendants() };
    // What is being sent is needed until the wait.
    let started = (op.name() == WAIT).then(|| op.input().producer()).flatten();
    nested.into_iter().chain(started).chain([op]).flat_map(Op::operands).map(buffer_of).collect()
}

/// For each buffer, the position of the last op that reads it. A group that undoes a failed call comes after all.
pub(super) fn last_uses<'c>(ops: &[Op<'c>]) -> HashMap<Value<'c>, usize> {
    let uses = |(position, &op)| buffers_read(op).into_iter().map(move |buffer| (buffer, position));
    let undoing = ops.iter().filter(|&&op| Deferral::of(op) == Some(Deferral::OnFailure));
    ops.iter().enumerate().chain(undoing.map(|op| (ops.len(), op))).flat_map(uses).collect()
}

impl<'c> Overwrites<'c> {
    /// Chooses for a block that may write over `lent`. Gives the one of those that each of its results ends up in.
    pub fn choose(&mut self, block: Block<'c>, mut scope: Scope, lent: &[Value<'c>]) -> Result<Vec<Option<Value<'c>>>> {
        let (ops, results) = (block.ops(), if hands_on_buffers(block) { block.yielded() } else { Vec::new() });
        let last_use = last_uses(&ops);
        // The receiver's buffer is sized by the shape under which it is handed on.
        let handed_on: HashMap<_, _> = results.iter().map(|&result| (buffer_of(result), result)).collect();
        let mut owned: HashMap<_, _> =
            lent.iter().map(|&value| (value, Owned { since: scope.clone(), lender: Some(value) })).collect();
        for (position, &op) in ops.iter().enumerate() {
            let mut dying = HashMap::<Value<'c>, usize>::new();
            let mut read = buffers_read(op);
            read.retain(|buffer| last_use[buffer] == position && owned.contains_key(buffer));
            read.iter().for_each(|&buffer| *dying.entry(buffer).or_default() += 1);
            let is_free = |buffer: &Value<'c>| dying.get(buffer) == Some(&1);
            let fits = |buffer: Value<'c>, result: Value<'c>| {
                let (since, sized_as) = (&owned[&buffer].since, handed_on.get(&result).copied().unwrap_or(result));
                sized_as.shape().iter().flat_map(Expr::dims).all(|dim| since.is_bound(&dim))
                    && since.facts.equal(&byte_size(buffer), &byte_size(sized_as))
            };
            let taken = match op.opcode() {
                Some(Opcode::Group) => in_group(op, is_free, fits),
                Some(Opcode::While) => self.in_loop(op, &scope, is_free)?,
                Some(Opcode::If) => self.in_branches(op, &scope, &read)?,
                _ => Vec::new(),
            };
            for (result, buffer) in op.results().into_iter().zip(taken) {
                // It is a version of a state, which has its place already, and which nothing else may write over.
                if op.is(Opcode::Group) && self.taken.contains_key(&result) {
                    continue;
                }
                self.taken.extend(buffer.map(|buffer| (result, buffer)));
                let fresh = || op.is(Opcode::Group).then(|| Owned { since: scope.clone(), lender: None });
                owned.extend(buffer.map(|buffer| owned[&buffer].clone()).or_else(fresh).map(|kept| (result, kept)));
            }
            scope.advance(op)?;
        }
        Ok(results.into_iter().map(|result| owned.get(&buffer_of(result))?.lender).collect())
    }

    /// A value that stays in one buffer throughout can start in its operand's.
    fn in_loop(
        &mut self,
        op: Op<'c>,
        scope: &Scope,
        is_free: impl Fn(&Value<'c>) -> bool,
    ) -> Result<Vec<Option<Value<'c>>>> {
        let [test, body] = op.blocks()[..] else { unreachable!("a loop has two regions") };
        self.choose(test, scope.clone(), &[])?;
        let numbers: HashMap<_, _> = body.arguments().into_iter().zip(0..).collect();
        let lenders = self.choose(body, scope.clone(), &body.arguments())?;
        let reuses: Vec<_> = lenders.into_iter().map(|lender| lender.map(|argument| numbers[&argument])).collect();
        let borrowed = |(number, initial)| {
            Some(buffer_of(initial)).filter(|buffer| reuses[number] == Some(number) && is_free(buffer))
        };
        let taken = op.operands().into_iter().enumerate().map(borrowed).collect();
        self.reuses.insert(op, reuses);
        Ok(taken)
    }

    /// A result stays in a borrowed buffer only if both branches leave it in the same one.
    fn in_branches(&mut self, op: Op<'c>, scope: &Scope, lent: &[Value<'c>]) -> Result<Vec<Option<Value<'c>>>> {
        let mut branches = Vec::new();
        for (region, block) in op.blocks().into_iter().enumerate() {
            if let Some(inner) = scope.enter(op, region) {
                branches.push((block.yielded(), self.choose(block, inner, lent)?));
            }
        }
        let agreed = |number: usize| {
            let lender = branches.first()?.1[number];
            if branches.iter().all(|(_, lenders)| lenders[number] == lender) {
                return lender;
            }
            for (yielded, _) in branches.iter().filter(|(_, lenders)| lenders[number].is_some()) {
                self.taken.remove(&buffer_of(yielded[number]));
            }
            None
        };
        Ok((0..op.results().len()).map(agreed).collect())
    }
}

fn in_group<'c>(
    group: Op<'c>,
    is_free: impl Fn(&Value<'c>) -> bool,
    fits: impl Fn(Value<'c>, Value<'c>) -> bool,
) -> Vec<Option<Value<'c>>> {
    let operands = group.operands().into_iter().map(buffer_of).enumerate();
    let mut free: Vec<_> = operands.filter(|(_, buffer)| is_free(buffer)).collect();
    let take = |(number, result)| {
        let found =
            free.iter().position(|&(operand, buffer)| fits(buffer, result) && may_overwrite(group, number, operand));
        found.map(|found| free.remove(found).1)
    };
    group.results().into_iter().enumerate().map(take).collect()
}
