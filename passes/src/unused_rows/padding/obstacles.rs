//! Names the ops that keep padded rows alive. No result depends on this.

use std::collections::{HashMap, HashSet};

use dynopt_dialects::Kind;
use dynopt_dialects::ir::{Op, Value};
use dynopt_shapes::Facts;

use super::sweep::Plan;
use crate::unused_rows::flow::sources;
use crate::unused_rows::layout::Layout;
use crate::unused_rows::program::{Program, multiplies};
use crate::unused_rows::{RowsNote, RowsOutcome};

pub(super) fn notes<'c>(program: &Program<'c>, plan: &Plan<'c>) -> Vec<RowsNote> {
    let (mut obstacles, mut followed) = (Vec::new(), HashSet::new());
    let facts: HashMap<_, _> = program.ops.iter().map(|(op, scope)| (*op, &scope.facts)).collect();
    let made = program.ops.iter().flat_map(|(op, _)| op.results());
    for value in program.function.inputs().into_iter().chain(made) {
        let asked = plan.needs.parts(value).iter().find(|rows| plan.region(rows.set).has_mask());
        let is_repeated = value.producer().is_some_and(|op| plan.steps.contains_key(&op));
        let Some(rows) = asked.filter(|_| !is_repeated) else { continue };
        if plan.needs.whole_user(value).is_none() {
            obstacles.extend(value.producer().filter(|op| program.is_costly(value) && !op.is_view()));
            continue;
        }
        // Some user wants every row. It may only be passing on what a later op wants.
        let mut is_wasteful = program.is_costly(value);
        let (mut value, mut layout, mut way) = (value, rows.layout.clone(), Vec::new());
        while let Some(user) = plan.needs.whole_user(value).filter(|_| !followed.contains(&value)) {
            way.push(value);
            is_wasteful |= multiplies(user);
            let next = result_layout(user, value, &layout, facts[&user]);
            match next.filter(|_| plan.needs.whole_user(user.result()).is_some()) {
                Some(next) => (value, layout) = (user.result(), next),
                None => {
                    obstacles.extend(is_wasteful.then_some(user));
                    break;
                }
            }
        }
        followed.extend(way.into_iter().filter(|_| is_wasteful));
    }
    let mut seen = HashSet::new();
    obstacles.into_iter().filter(|&op| seen.insert(op)).map(note).collect()
}

fn note(op: Op<'_>) -> RowsNote {
    let why = match op.kind() {
        None if op.name() == "func.return" => {
            "a result has padded positions. If they are not wanted, name the mask with Options::padding(\"INPUT\")"
        }
        Some(Kind::Attention(_)) => "it reads every key, as far as can be told from the inputs",
        Some(kind) if kind.is_pure() => "it mixes rows",
        _ => "it may read any row",
    };
    RowsNote::new(RowsOutcome::Kept, op, why.to_owned())
}

/// Where an op's result has the rows of one operand, if it keeps them apart.
fn result_layout<'c>(op: Op<'c>, operand: Value<'c>, layout: &Layout, facts: &Facts) -> Option<Layout> {
    let kind = op.kind().filter(Kind::is_pure)?;
    let (rank, mut axes) = (op.result().rank(), layout.axes.clone());
    match &kind {
        Kind::Reshape(shape) => return layout.reshaped(&operand.shape(), shape, facts),
        Kind::Transpose(order) => return Some(layout.transposed(order)),
        Kind::Attention(_) => return (op.operand(0) == operand).then(|| layout.clone()),
        Kind::Reduce { axes: folded, .. } => folded.iter().rev().for_each(|&axis| drop(axes.remove(axis))),
        Kind::Broadcast(_) => drop(axes.splice(0..0, vec![Vec::new(); rank - operand.rank()])),
        _ => axes.resize(rank, Vec::new()),
    }
    let result = layout.with_axes(axes);
    if result.axes.iter().all(Vec::is_empty) {
        return None;
    }
    let sources = sources(op, &result, false, facts)?;
    op.operands()
        .into_iter()
        .zip(sources)
        .any(|(each, source)| each == operand && source.as_ref() == Some(layout))
        .then_some(result)
}
