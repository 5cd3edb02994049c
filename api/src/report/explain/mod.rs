//! `--explain`: what the compiler knows of an optimised program, and what it has left for run time.

mod communication;
mod memory;
mod report;
mod text;

use std::collections::BTreeSet;

use dynopt_dialects::ir::{Block, Op, Value};
use dynopt_dialects::{Function, Kind, Opcode, Origin, Result, Scope, SourcePoint, walk};
use dynopt_options::Caller;
use dynopt_passes::memory::{Deferral, Placement, Update, only_copies};
use dynopt_passes::{PassContext, RowsNote, RowsOutcome, input_axes};

use super::provenance::{distinct, op_names, rank_functions, to_json, working_origins};
use crate::messages::Renderer;
use report::{
    Check, Dim, Input, Kernel, Memory, Origins, Output, Rank, Reason, Report, SourceLine, Type, UnusedRows, Weight,
    Written,
};

pub(crate) fn explain(module: Op<'_>, passes: &PassContext, caller: Caller, as_json: bool) -> Result<String> {
    let (weights, rows) = (&passes.weight_reports, &passes.unused_rows);
    let (mut reporter, entries) = (Reporter { sources: Renderer::new(false), caller }, Function::entries(module)?);
    let of_entry = |&entry: &Function<'_>| {
        Ok(Report { entry: (entries.len() > 1).then(|| entry.name()), ..reporter.report(entry, rows)? })
    };
    let mut other_entries = entries.iter().map(of_entry).collect::<Result<Vec<_>>>()?;
    let first = other_entries.remove(0);
    let report = Report { other_entries, weights: weights.iter().map(Weight::of).collect(), ..first };
    if as_json { to_json(&report) } else { Ok(text::write(&report)) }
}

struct Reporter {
    sources: Renderer,
    caller: Caller,
}

impl Reporter {
    fn report(&mut self, main: Function<'_>, rows: &[RowsNote]) -> Result<Report> {
        // The only function is renamed when it is partitioned.
        let is_renamed = main.rank().is_some() && Function::entries(main.module())?.len() == 1;
        let is_own = |note: &&RowsNote| is_renamed || note.function == main.name();
        let ranks = rank_functions(main).into_iter().map(|(rank, function)| {
            let (checks, kernels) = (self.checks(function)?, self.kernels(function));
            Ok(Rank { rank, checks, kernels, memory: Memory::of(function)? })
        });
        let mut other_ranks = ranks.collect::<Result<Vec<_>>>()?;
        Ok(Report {
            entry: None,
            other_entries: Vec::new(),
            inputs: inputs(main),
            results: results(main),
            dims: self.dims(main)?,
            assumptions: main.assumptions()?.iter().map(ToString::to_string).collect(),
            unused_rows: rows.iter().filter(is_own).map(|note| self.unused_rows(note)).collect(),
            first_rank: other_ranks.remove(0),
            other_ranks,
            weights: Vec::new(),
            communication: self.communication(main)?,
        })
    }

    fn dims(&mut self, function: Function<'_>) -> Result<Vec<Dim>> {
        let (axes, entry) = (input_axes(function), Scope::at_entry(function)?);
        let mut dims = Vec::new();
        for name in function.dims()?.into_keys().filter(|dim| entry.is_bound(dim)) {
            let axes = axes.iter().filter(|axis| axis.size.dims().contains(&name)).map(ToString::to_string).collect();
            let constraint = entry.facts.constraint(&name).to_string();
            dims.push(Dim { name, constraint, at_most: None, axes, origin: Origins::default() });
        }
        walk(function, &mut |op, scope| {
            for name in scope.dims_defined_by(op) {
                let (constraint, origin) = (scope.declared(&name).to_string(), self.origins(op));
                dims.push(Dim { name, constraint, at_most: op.get("max"), axes: Vec::new(), origin });
            }
            Ok(())
        })?;
        Ok(dims)
    }

    fn checks(&mut self, function: Function<'_>) -> Result<Vec<Check>> {
        let (mut checks, entry) = (Vec::new(), Scope::at_entry(function)?);
        for op in function.op().descendants() {
            let mut why = Reason::DependsOnData;
            let condition = match op.kind() {
                Some(Kind::Assert { claim, message }) => {
                    if claim.dims().iter().all(|dim| entry.is_bound(dim)) {
                        why = Reason::NotImplied;
                    }
                    format!("{claim}: {message}")
                }
                Some(Kind::Require { message }) => message,
                Some(Kind::Item { dim, .. }) => format!("{dim} meets its constraint"),
                Some(Kind::Gather { .. } | Kind::Scatter { .. }) if !serves_to_undo(op) => {
                    format!("the indices of {} are in range", op.name())
                }
                _ if op.takes_offsets() => format!("the offsets of {} are in order and in range", op.name()),
                _ => continue,
            };
            checks.push(Check { condition: self.caller.reword(&condition), why, origin: self.origins(op) });
        }
        Ok(checks)
    }

    fn kernels(&mut self, function: Function<'_>) -> Vec<Kernel> {
        let groups = function.op().descendants().into_iter().filter(|&op| runs_a_kernel(op));
        let kernel = |group: Op<'_>| {
            let mut results = group.results().into_iter().map(Type::of);
            let result = results.next().expect("a group has a result");
            Kernel { ops: op_names(group), result, other_results: results.collect(), origin: self.origins(group) }
        };
        groups.map(kernel).collect()
    }

    fn unused_rows(&mut self, RowsNote { outcome, text, op, origins, .. }: &RowsNote) -> UnusedRows {
        let outcome = match outcome {
            RowsOutcome::Packed => "packed",
            RowsOutcome::Narrowed => "narrowed",
            RowsOutcome::Kept => "kept",
        };
        UnusedRows { outcome, op: op.clone(), text: self.caller.reword(text), origin: self.places(origins) }
    }

    fn origins(&mut self, op: Op<'_>) -> Origins {
        self.places(&working_origins(op))
    }

    fn places(&mut self, origins: &[Origin]) -> Origins {
        let line = |origin: &Origin| {
            let point @ SourcePoint { file, line, .. } = origin.model_point()?;
            // A line of IR would only repeat the list of ops.
            let text = origin.op_name().and_then(|_| self.sources.source_line(point));
            Some(SourceLine { file: file.clone(), line: *line, text })
        };
        Origins {
            lines: origins.iter().filter_map(line).collect::<BTreeSet<_>>().into_iter().collect(),
            modules: distinct(origins.iter().filter_map(Origin::module_path).map(str::to_owned)),
            source_ops: distinct(origins.iter().filter_map(Origin::op_name).map(str::to_owned)),
        }
    }
}

/// A copy that is placed over its own operand has nothing to do, and a call that succeeds undoes nothing.
fn runs_a_kernel(op: Op<'_>) -> bool {
    let is_in_place = |result| matches!(Placement::of(result), Ok(Placement::Operand(_)));
    op.is(Opcode::Group)
        && Deferral::of(op) != Some(Deferral::OnFailure)
        && !(only_copies(op) && op.results().into_iter().all(is_in_place))
}

/// Whether an op saves or restores what a scatter replaces, and so only repeats its checks.
fn serves_to_undo(op: Op<'_>) -> bool {
    let undoes = |group: Op<'_>| Deferral::of(group) == Some(Deferral::OnFailure);
    let saves = |group: Op<'_>| {
        group.result().users().into_iter().any(|user| undoes(user) && user.operand(1) == group.result())
    };
    op.block().map(Block::parent).is_some_and(|group| group.is(Opcode::Group) && (undoes(group) || saves(group)))
}

/// With the axes of a state in the order in which users see them.
fn type_for_users(function: Function<'_>, input: Option<usize>, value: Value<'_>) -> Type {
    let Type { element, shape } = Type::of(value);
    Type { element, shape: input.into_iter().fold(shape, |shape, input| function.in_users_order(input, shape)) }
}

fn inputs(function: Function<'_>) -> Vec<Input> {
    let describe = |(index, input): (usize, Value<'_>)| Input {
        name: function.input_name(index),
        ty: type_for_users(function, Some(index), input),
        is_state: function.is_state(index),
    };
    function.inputs().into_iter().enumerate().map(describe).collect()
}

fn results(function: Function<'_>) -> Vec<Output> {
    let mut numbers = 0..;
    let describe = |(index, result): (usize, Value<'_>)| {
        let updated = function.updated_input(index);
        let name = match updated {
            Some(input) => function.input_name(input),
            None => format!("out{}", numbers.next().unwrap_or(index)),
        };
        let written = Update::of(function, index).map(|update| match update {
            Update::Appended => Written::Appended,
            Update::InPlace => Written::InPlace,
            Update::Copied(why) => Written::Copied(why),
        });
        Output { name, ty: type_for_users(function, updated, result), is_update: updated.is_some(), written }
    };
    function.results().into_iter().enumerate().map(describe).collect()
}
