//! Groups that wait for the outcome of the call, so that state which is written in place changes only on success.

use std::collections::{HashMap, HashSet};

use dynopt_dialects::ir::{Op, Value};
use dynopt_dialects::{Builder, Function, Kind, Opcode, Result, ScatterOperands, TensorType};

use super::buffer_of;

const RUNS: &str = "runs";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Deferral {
    /// Such groups come last, and only they and the function's caller read their results.
    OnSuccess,
    /// It puts back what a later scatter replaces. In its own place that would change nothing, so it can be skipped.
    OnFailure,
}

impl Deferral {
    pub fn of(op: Op<'_>) -> Option<Self> {
        let written = op.is(Opcode::Group).then(|| op.get::<String>(RUNS))??;
        [Self::OnSuccess, Self::OnFailure].into_iter().find(|deferral| deferral.text() == written)
    }

    fn text(self) -> &'static str {
        match self {
            Self::OnSuccess => "on_success",
            Self::OnFailure => "on_failure",
        }
    }

    pub(super) fn store(self, group: Op<'_>) {
        group.set(RUNS, &self.text().to_owned());
    }
}

/// Takes out what an earlier memory plan has added.
pub fn forget_deferrals(function: Function<'_>) {
    for op in function.op().descendants().into_iter().filter(|op| op.is(Opcode::Group)) {
        let is_undo = Deferral::of(op) == Some(Deferral::OnFailure) && op.operand_count() >= 2;
        op.unset(RUNS);
        if is_undo && op.results().len() == 1 && op.result().mlir_type() == op.operand(0).mlir_type() {
            let saving = op.operand(1).made_by(Opcode::Group);
            op.result().replace_uses_with(op.operand(0));
            op.erase();
            saving
                .filter(|saving| saving.results().iter().all(|saved| !saved.is_used()))
                .into_iter()
                .for_each(Op::erase);
        }
    }
}

/// Before a group that scatters into one of its operands, adds a group that saves the elements to be replaced, and one
/// that puts them back if the call fails. Returns the result of the latter, which the scatter then writes into.
pub(super) fn add_undo<'c>(builder: &mut Builder<'c>, group: Op<'c>, operand: usize) -> Result<Value<'c>> {
    let scatter = group.blocks()[0].yielded()[0].producer().expect("the group scatters");
    let Some(Kind::Scatter { wrap, .. }) = scatter.kind() else { unreachable!("the group scatters") };
    let (ScatterOperands { updates, base, indices }, mut operands) =
        (ScatterOperands::of(scatter.operands()), group.operands());
    let old = renamed(builder, operands[operand], base.ty());

    let with_indices = |kind: Kind, first: &[Value<'c>], result: TensorType| {
        let mut copier = Copier::new(builder, group, &result);
        let mut own: Vec<_> = first.iter().map(|&value| copier.bring_in(value)).collect();
        own.reverse();
        own.extend(indices.iter().map(|&index| copier.copy(index)));
        let mut inside = builder.inside(copier.group, 0).expect("a group always runs");
        inside.location = scatter.location();
        let result = inside.create(&kind, &own, &[result]).result();
        copier.group.blocks()[0].end_with(&[result], scatter.location());
        copier.group
    };
    let saving = with_indices(Kind::Gather { wrap }, &[old], updates.ty());
    let undo = with_indices(Kind::Scatter { combiner: None, wrap }, &[old, saving.result()], base.ty());
    Deferral::OnFailure.store(undo);
    operands[operand] = renamed(builder, undo.result(), operands[operand].ty());
    group.set_operands(&operands);
    Ok(undo.result())
}

/// The same buffer under a shape of the same size.
fn renamed<'c>(builder: &Builder<'c>, value: Value<'c>, ty: TensorType) -> Value<'c> {
    match [value, buffer_of(value)].into_iter().find(|name| name.ty() == ty) {
        Some(name) => name,
        None => builder.create(&Kind::Reshape(ty.shape.clone()), &[value], &[ty]).result(),
    }
}

/// Fills a new group with ops from another.
struct Copier<'c> {
    source: Op<'c>,
    group: Op<'c>,
    copies: HashMap<Value<'c>, Value<'c>>,
}

impl<'c> Copier<'c> {
    fn new(builder: &Builder<'c>, source: Op<'c>, result: &TensorType) -> Self {
        Self { source, group: builder.create(&Kind::Group, &[], std::slice::from_ref(result)), copies: HashMap::new() }
    }

    fn bring_in(&self, outside: Value<'c>) -> Value<'c> {
        self.group.set_operands(&[self.group.operands(), vec![outside]].concat());
        self.group.blocks()[0].add_argument(outside.mlir_type(), outside.location())
    }

    fn copy(&mut self, value: Value<'c>) -> Value<'c> {
        if let Some(&known) = self.copies.get(&value) {
            return known;
        }
        let copy = match value.producer() {
            Some(op) => {
                let operands: Vec<_> = op.operands().into_iter().map(|operand| self.copy(operand)).collect();
                let copy = self.group.blocks()[0].insert_copy(None, op);
                copy.set_operands(&operands);
                copy.result()
            }
            None => {
                let number = self.source.blocks()[0].arguments().iter().position(|&argument| argument == value);
                self.bring_in(self.source.operand(number.expect("a group sees only its own arguments")))
            }
        };
        self.copies.insert(value, copy);
        copy
    }
}

/// An op of a function's body, with all the groups and reshapes that depend on it. `None` if anything else does, or if
/// one of them is not allowed.
pub(super) fn with_dependents<'c>(first: Op<'c>, is_allowed: impl Fn(Op<'c>) -> bool) -> Option<HashSet<Op<'c>>> {
    let (mut found, mut pending) = (HashSet::new(), vec![first]);
    while let Some(op) = pending.pop() {
        if op.block() != first.block() {
            return None;
        }
        if op.next().is_some() && found.insert(op) {
            (op.is(Opcode::Reshape) || (op.is(Opcode::Group) && is_allowed(op))).then_some(())?;
            pending.extend(op.results().into_iter().flat_map(Value::users));
        }
    }
    Some(found)
}
