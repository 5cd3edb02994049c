//! `--explain`: what the compiler knows of an optimised function, and what it has left for run time.

use std::collections::{BTreeMap, BTreeSet};

use dynopt_dialects::ir::{Op, Value};
use dynopt_dialects::{Diagnostic, Function, Kind, Result, Scope, SourcePoint, walk};
use dynopt_passes::memory::byte_size;
use dynopt_passes::{MemoryPlan, input_axes};
use dynopt_shapes::{Constraint, Expr, Facts};

use super::console::printable;

pub(super) fn explain(function: Function<'_>) -> Result<String> {
    let entry = Scope::at_entry(function)?;
    let assumptions = function.assumptions()?.iter().map(ToString::to_string).collect();
    let sections = [
        ("inputs", inputs(function)),
        ("results", results(function)),
        ("dims", dims(function, &entry)?),
        ("assumed, and checked before each run", assumptions),
        ("checks left for run time", checks(function, &entry)?),
        ("kernels", kernels(function)),
        ("memory", memory(function)?),
    ];
    let mut report = String::new();
    for (title, entries) in sections {
        report += &format!("{title}:{}\n", if entries.is_empty() { " none" } else { "" });
        report.extend(entries.iter().map(|entry| format!("  {}\n", printable(entry))));
    }
    Ok(report)
}

fn inputs(function: Function<'_>) -> Vec<String> {
    let describe = |(index, input): (usize, Value<'_>)| {
        let state = function.input_attribute::<String>(index, Function::STATE).map_or("", |_| ", kept between calls");
        format!("{}: {}{state}", function.input_name(index), input.ty())
    };
    function.inputs().into_iter().enumerate().map(describe).collect()
}

fn results(function: Function<'_>) -> Vec<String> {
    let mut numbers = 0..;
    let describe =
        |(index, result): (usize, Value<'_>)| match function.result_attribute::<i64>(index, Function::UPDATES) {
            Some(input) => format!("new {}: {}", function.input_name(input as usize), result.ty()),
            None => format!("out{}: {}", numbers.next().unwrap_or(index), result.ty()),
        };
    function.results().into_iter().enumerate().map(describe).collect()
}

fn dims(function: Function<'_>, entry: &Scope) -> Result<Vec<String>> {
    let axes = input_axes(function);
    let mut lines = Vec::new();
    for dim in function.dims()?.keys().filter(|dim| entry.is_bound(dim)) {
        let carriers = axes.iter().filter(|axis| axis.size.dims().contains(dim));
        let carriers: Vec<_> = carriers.map(ToString::to_string).collect();
        lines.push(format!("{dim}: {}, from {}", entry.facts.constraint(dim), carriers.join(", ")));
    }
    walk(function, &mut |op, scope| {
        for dim in scope.dims_defined_by(op) {
            let limit = op.get::<String>("max").map(|max| format!(", at most {max}")).unwrap_or_default();
            lines.push(format!("{dim}: {}{limit}, from data{}", scope.declared(&dim), places([op])));
        }
        Ok(())
    })?;
    Ok(lines)
}

fn checks(function: Function<'_>, entry: &Scope) -> Result<Vec<String>> {
    let mut lines = Vec::new();
    walk(function, &mut |op, _| {
        let check = match op.kind() {
            Some(Kind::Assert { claim, message }) => {
                let on_inputs = claim.dims().iter().all(|dim| entry.is_bound(dim));
                format!(
                    "{claim}: {message} ({})",
                    if on_inputs { "not implied by the constraints" } else { "depends on data" }
                )
            }
            Some(Kind::Require { message }) => format!("{message} (depends on data)"),
            Some(Kind::Item { dim, .. }) => format!("{dim} meets its constraint (depends on data)"),
            Some(Kind::Gather { .. } | Kind::Scatter { .. }) => {
                format!("the indices of {} are in range (depends on data)", op.name())
            }
            _ => return Ok(()),
        };
        lines.push(check + &places([op]));
        Ok(())
    })?;
    Ok(lines)
}

fn kernels(function: Function<'_>) -> Vec<String> {
    let groups = function.op().descendants().into_iter().filter(|op| op.name() == "dyn.group");
    let describe = |(number, group): (usize, Op<'_>)| {
        let is_work = |op: &Op<'_>| {
            op.kind().is_some_and(|kind| !kind.is_view() && !op.operands().is_empty() && kind != Kind::Yield)
        };
        let work: Vec<_> = group.descendants().into_iter().filter(is_work).collect();
        let names: Vec<_> = work.iter().map(|op| op.name().trim_start_matches("dyn.")).collect();
        let what = if names.is_empty() { "copy".to_owned() } else { names.join(" ") };
        format!(
            "{number}: {what} -> {}{}",
            group.result().ty(),
            places(if work.is_empty() { vec![group] } else { work })
        )
    };
    groups.enumerate().map(describe).collect()
}

fn memory(function: Function<'_>) -> Result<Vec<String>> {
    // A dim that is defined inside a region is known only there, so its bounds are carried out.
    let mut facts = Scope::at_entry(function)?.facts;
    walk(function, &mut |op, scope| {
        for dim in scope.dims_defined_by(op) {
            let mut after = scope.clone();
            after.advance(op)?;
            let max = after.facts.range(&Expr::dim(&dim)).max;
            facts.declare(&dim, &Constraint { max, ..scope.declared(&dim) }).map_err(Diagnostic::error)?;
        }
        Ok(())
    })?;
    let weights = function.op().descendants().into_iter().filter(|op| op.name() == "dyn.weight");
    let weights: BTreeMap<Option<String>, Expr> = weights.map(|op| (op.get("key"), byte_size(op.result()))).collect();
    let results: Vec<_> = function.results().into_iter().map(byte_size).collect();
    Ok(vec![
        amount("working", &MemoryPlan::of(function)?.total_bytes(), &facts),
        amount("results", &Expr::sum(&results), &facts),
        amount("weights", &Expr::sum(weights.values()), &facts),
    ])
}

fn amount(what: &str, bytes: &Expr, facts: &Facts) -> String {
    let simplified = facts.simplify(bytes);
    let with_unit = |bytes: i64| format!("{bytes} bytes ({:.1} MiB)", bytes as f64 / f64::from(1 << 20));
    if let Some(bytes) = simplified.as_int() {
        return format!("{what}: {}", with_unit(bytes));
    }
    let unbounded: Vec<_> =
        simplified.dims().into_iter().filter(|dim| facts.range(&Expr::dim(dim)).max.is_none()).collect();
    let worst = match facts.range(&simplified).max.into_iter().chain(facts.range(bytes).max).min() {
        Some(most) => format!("at worst {}", with_unit(most)),
        None if unbounded.is_empty() => "at worst more than 64 bits can count".to_owned(),
        None => format!("no worst case, for want of a max on {}", unbounded.join(", ")),
    };
    format!("{what}: {worst}\n      {simplified} bytes")
}

/// A line for each file that the ops came from.
fn places<'c>(ops: impl IntoIterator<Item = Op<'c>>) -> String {
    let points = ops.into_iter().filter_map(|op| SourcePoint::of(op.location()));
    let points: Vec<_> = points.map(|point| (point.file, point.line)).collect::<BTreeSet<_>>().into_iter().collect();
    let in_file = |points: &[(String, usize)]| {
        let lines: Vec<_> = points.iter().map(|(_, line)| line.to_string()).collect();
        format!("\n      at {}:{}", points[0].0, lines.join(", "))
    };
    points.chunk_by(|a, b| a.0 == b.0).map(in_file).collect()
}
