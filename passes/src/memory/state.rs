//! Writes the next value of a state in the buffer of the present one.
//!
//! A call that fails must leave the state as it was. An append does that by itself, since it shows only once the
//! length changes. A scatter first saves what it replaces. An elementwise update waits until the call has succeeded.

use std::collections::{HashMap, HashSet};

use dynopt_dialects::ir::{Op, Value};
use dynopt_dialects::{Builder, Function, Kind, Opcode, Result, ScatterOperands, Scope};
use dynopt_shapes::Facts;

use super::deferral::{Deferral, add_undo, forget_deferrals, with_dependents};
use super::in_place::may_overwrite;
use super::overwrites::buffers_read;
use super::{buffer_of, byte_size};

/// On a result that updates an input: why it has a buffer of its own. It is empty if it has not.
const COPIED: &str = "dyn.copied";

/// A state of no more bytes is copied sooner than what is added to it can be saved.
const SMALL: i64 = 64 << 10;

/// How a planned function writes a result that updates state, or another input.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Update {
    Appended,
    InPlace,
    /// With the reason.
    Copied(String),
}

impl Update {
    pub fn of(function: Function<'_>, result: usize) -> Option<Self> {
        let why = function.result_attribute::<String>(result, COPIED)?;
        let value = function.body().terminator()?.operand(result);
        Some(match value.producer().and_then(appended_result) {
            Some(_) => Self::Appended,
            None if why.is_empty() => Self::InPlace,
            None => Self::Copied(why),
        })
    }
}

/// For a concat that appends to a state along its first axis, the number of the function's result that it is. It is
/// in no group: its other operands are copied to the end of the state's buffer.
pub fn appended_result(op: Op<'_>) -> Option<usize> {
    let is_candidate = op.is(Opcode::Concat) && op.operand(0).producer().is_none();
    let function = Function::with_body(op.block().filter(|_| is_candidate)?)?;
    let input = function.inputs().iter().position(|&input| input == op.operand(0))?;
    if !function.is_blank(input) || op.kind() != Some(Kind::Concat { axis: 0 }) {
        return None;
    }
    let returned = function.results().into_iter().enumerate().filter(|&(_, value)| value == op.result());
    returned.map(|(result, _)| result).find(|&result| function.updated_input(result) == Some(input))
}

/// A group that writes one version of a state over the version before.
#[derive(Clone, Copy)]
struct Step<'c> {
    group: Op<'c>,
    operand: usize,
    old: Value<'c>,
    new: Value<'c>,
    scatter: Option<Op<'c>>,
}

/// From a state to its next value.
struct Path<'c> {
    result: usize,
    steps: Vec<Step<'c>>,
}

type Judged<T> = std::result::Result<T, &'static str>;

/// Adds and moves groups as needed, and returns for each version of a state the version whose buffer it takes.
pub(super) fn write_in_place<'c>(function: Function<'c>) -> Result<HashMap<Value<'c>, Value<'c>>> {
    forget_deferrals(function);
    let updates = function.updates();
    if updates.is_empty() {
        return Ok(HashMap::new());
    }
    let mut planner = Planner::new(function)?;
    let (inputs, results) = (function.inputs(), function.results());
    let mut paths = Vec::new();
    for (result, input) in updates {
        planner.note(result, "");
        if results[result].producer().and_then(appended_result).is_none() {
            match planner.steps_between(inputs[input], results[result], function.is_state(input)) {
                Ok(steps) => paths.push(Path { result, steps }),
                Err(why) => planner.note(result, why),
            }
        }
    }
    let tail = planner.choose_tail(&mut paths);
    planner.carry_out(&paths, &tail)
}

struct Planner<'c> {
    function: Function<'c>,
    /// Those of the function's body, each with what is known before it.
    ops: Vec<(Op<'c>, Scope)>,
    positions: HashMap<Op<'c>, usize>,
    /// For each buffer, the positions of the ops that read it, once for each use.
    readers: HashMap<Value<'c>, Vec<usize>>,
    /// The versions that some state has been found to go through.
    claimed: HashSet<Value<'c>>,
}

impl<'c> Planner<'c> {
    fn new(function: Function<'c>) -> Result<Self> {
        let (mut scope, mut ops, mut readers) = (Scope::at_entry(function)?, Vec::new(), HashMap::<_, Vec<_>>::new());
        for op in function.body().ops() {
            buffers_read(op).into_iter().for_each(|buffer| readers.entry(buffer).or_default().push(ops.len()));
            ops.push((op, scope.clone()));
            scope.advance(op)?;
        }
        let positions = ops.iter().map(|(op, _)| *op).zip(0..).collect();
        Ok(Self { function, ops, positions, readers, claimed: HashSet::new() })
    }

    fn note(&self, result: usize, why: &str) {
        self.function.set_result_attribute(result, COPIED, &why.to_owned());
    }

    fn end(&self) -> &(Op<'c>, Scope) {
        self.ops.last().expect("a function ends in a return")
    }

    fn facts(&self) -> &Facts {
        &self.end().1.facts
    }

    fn later_readers(&self, step: &Step<'c>) -> impl Iterator<Item = Op<'c>> {
        let own = self.positions[&step.group];
        self.readers[&step.old].iter().filter(move |&&reader| reader > own).map(|&reader| self.ops[reader].0)
    }

    fn steps_between(&mut self, state: Value<'c>, next: Value<'c>, is_state: bool) -> Judged<Vec<Step<'c>>> {
        if !state.is_used() {
            return Err("it replaces a value that is not read");
        }
        if !self.end().1.same_shape(&state.shape(), &next.shape()) {
            return Err("its shape changes, and not by one concat of the state and more");
        }
        let steps =
            self.search(state, buffer_of(next), &mut HashSet::new()).ok_or(match buffer_of(next).producer() {
                Some(op)
                    if op
                        .operands()
                        .into_iter()
                        .any(|operand| buffer_of(operand).producer().is_some_and(is_control)) =>
                {
                    "it comes from a loop or a branch"
                }
                _ => "its kernel neither scatters into the old value, nor only maps each element to the new one",
            })?;
        // The runtime starts with a copy of an input that its host does not lend, and only a scatter needs that anyway.
        if !is_state && steps.iter().any(|step| step.scatter.is_none()) {
            return Err("it is no state, and an input is changed in place only by scatters");
        }
        for (number, step) in steps.iter().enumerate() {
            self.check(step, steps[..number].iter().all(|earlier| earlier.scatter.is_some()))?;
        }
        self.claimed.extend(steps.iter().map(|step| step.new));
        Ok(steps)
    }

    fn search(&self, state: Value<'c>, new: Value<'c>, seen: &mut HashSet<Value<'c>>) -> Option<Vec<Step<'c>>> {
        if new == state {
            return Some(Vec::new());
        }
        let group = new.made_by(Opcode::Group).filter(|_| !self.claimed.contains(&new) && seen.insert(new))?;
        let number = group.results().iter().position(|&result| result == new)?;
        let scatter = group.blocks()[0].yielded()[number].made_by(Opcode::Scatter);
        let mut operands: Vec<_> = group.operands().into_iter().map(buffer_of).enumerate().collect();
        operands.sort_by_key(|&(_, old)| old != state);
        operands.into_iter().find_map(|(operand, old)| {
            let may_lead_back = old == state || old.made_by(Opcode::Group).is_some();
            let fits = || self.facts().equal(&byte_size(old), &byte_size(new));
            (may_lead_back && may_overwrite(group, number, operand) && fits()).then_some(())?;
            let mut steps = self.search(state, old, seen)?;
            steps.push(Step { group, operand, old, new, scatter });
            Some(steps)
        })
    }

    /// `is_early` says that no step before this one is deferred.
    fn check(&self, step: &Step<'c>, is_early: bool) -> Judged<()> {
        let own = self.positions[&step.group];
        if self.readers[&step.old].iter().filter(|&&reader| reader == own).count() > 1 {
            return Err("its kernel reads the old value in two ways");
        }
        if self.later_readers(step).any(|reader| reader == self.end().0) {
            return Err("an earlier value of it is a result too");
        }
        let Some(scatter) = step.scatter else { return Ok(()) };
        if !is_early {
            return Err("a scatter, which may fail, follows a change to every element");
        }
        if self.later_readers(step).next().is_some() {
            return Err("the old value is read after the scatter");
        }
        let ScatterOperands { updates, base, .. } = ScatterOperands::of(scatter.operands());
        let combines = matches!(scatter.kind(), Some(Kind::Scatter { combiner: Some(_), .. }));
        let is_small = byte_size(base).as_int().is_some_and(|bytes| bytes <= SMALL);
        if combines && is_small && !self.facts().holds_quickly(&byte_size(updates).at_most(byte_size(base))) {
            return Err("it is small, so a copy costs less than saving what the scatter replaces");
        }
        Ok(())
    }

    /// The ops that must wait for the call to succeed. Drops the paths that cannot be had with them.
    fn choose_tail(&self, paths: &mut Vec<Path<'c>>) -> HashSet<Op<'c>> {
        let steps = || paths.iter().flat_map(|path| &path.steps);
        let updating: HashSet<_> = steps().map(|step| step.group).collect();
        let lost_early: HashSet<_> = steps().filter(|step| step.scatter.is_some()).map(|step| step.old).collect();
        // The tail cannot fail or be cancelled, so it gets no check, and no long kernel that could run earlier.
        let may_wait = |group: Op<'c>| {
            let inner = group.blocks()[0].ops();
            !inner.iter().any(|op| op.is(Opcode::Gather) || op.is(Opcode::Scatter))
                && (updating.contains(&group) || !inner.iter().any(|op| op.is_anchor()))
                && group.operands().into_iter().all(|operand| !lost_early.contains(&buffer_of(operand)))
        };
        let mut tails = HashMap::new();
        paths.retain(|path| {
            let first = path.steps.iter().find(|step| step.scatter.is_none());
            match first.map_or(Some(HashSet::new()), |first| with_dependents(first.group, may_wait)) {
                Some(tail) => drop(tails.insert(path.result, tail)),
                None => self.note(path.result, "its new value is needed before the call is sure to succeed"),
            }
            tails.contains_key(&path.result)
        });
        let widest: HashSet<_> = tails.values().flatten().copied().collect();
        paths.retain(|path| {
            let is_safe = path.steps.iter().flat_map(|step| self.later_readers(step)).all(|op| !widest.contains(&op));
            if !is_safe {
                self.note(path.result, "the old value is read by a later update");
            }
            is_safe
        });
        paths.iter().flat_map(|path| &tails[&path.result]).copied().collect()
    }

    fn carry_out(&self, paths: &[Path<'c>], tail: &HashSet<Op<'c>>) -> Result<HashMap<Value<'c>, Value<'c>>> {
        let mut taken = HashMap::new();
        for &Step { group, operand, mut old, new, scatter } in paths.iter().flat_map(|path| &path.steps) {
            if scatter.is_some() {
                let scope = self.ops[self.positions[&group]].1.clone();
                let restored = add_undo(&mut Builder::before(self.function, group, scope), group, operand)?;
                taken.insert(restored, std::mem::replace(&mut old, restored));
            }
            taken.insert(new, old);
        }
        for op in self.ops.iter().map(|(op, _)| *op).filter(|op| tail.contains(op)) {
            op.move_before(self.end().0);
            if op.is(Opcode::Group) {
                Deferral::OnSuccess.store(op);
            }
        }
        self.function.update_signature();
        Ok(taken)
    }
}

fn is_control(op: Op<'_>) -> bool {
    op.is(Opcode::If) || op.is(Opcode::While)
}
