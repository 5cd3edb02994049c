//! Parts a product whose result is only ever sliced, such as a fused projection of queries, keys and values, into
//! one product for each slice. The sliced axis could not be split; each slice's can.

use dynopt_dialects::ir::{Op, Value};
use dynopt_dialects::{Builder, Function, Kind, Result, rewrite};
use dynopt_shapes::{Expr, Splittable};

use crate::dist::source::{Source, resized};

/// A run of one axis.
#[derive(Clone, Copy)]
struct Run {
    axis: usize,
    start: i64,
    size: i64,
}

pub(super) fn part_fused_products(function: Function<'_>) -> Result<()> {
    let source = Source::of(function)?;
    let is_partible = |op: Op<'_>| {
        let Some(run) = run_of(op).filter(|_| op.block() == Some(function.body())) else { return false };
        let runs: Option<Vec<_>> = op.input().users().into_iter().map(run_of).collect();
        let whole = op.input().shape()[run.axis].as_int();
        runs.is_some_and(|runs| {
            runs.iter().all(|other| other.axis == run.axis) && Some(runs.iter().map(|run| run.size).sum()) <= whole
        })
    };
    let reaches_weights =
        |op| run_of(op).is_some_and(|run| !source.is_constant(op.input()) && ends_in_weights(&source, op.input(), run));
    let slices: Vec<_> =
        function.body().ops().into_iter().filter(|&op| is_partible(op) && reaches_weights(op)).collect();
    rewrite(function, &mut |builder, op| match run_of(op).filter(|_| slices.contains(&op)) {
        Some(run) => compute_run(builder, &source, op.input(), run).map(Some),
        None => Ok(None),
    })
    .map(drop)
}

fn run_of(op: Op<'_>) -> Option<Run> {
    match op.kind()? {
        Kind::Slice { axis, start, size, step: 1 } => Some(Run { axis, start: start.as_int()?, size: size.as_int()? }),
        _ => None,
    }
}

/// The op that makes a value, and for each of its operands the run that gives this run of the value, if not all.
fn runs_behind<'c>(source: &Source<'c>, value: Value<'c>, run: Run) -> Option<(Op<'c>, Vec<Option<Run>>)> {
    let op = value.producer().filter(|op| op.is_pure())?;
    let name: &Splittable = source.names(op).iter().find(|name| name.outputs[0] == Some(run.axis))?;
    let unit = |value: Value<'_>, axis: usize| value.shape()[axis].as_int()?.checked_div(name.size.as_int()?);
    let own = unit(value, run.axis).filter(|&own| own > 0 && run.start % own == 0 && run.size % own == 0)?;
    let behind = |(operand, axis): (Value<'_>, &Option<usize>)| match *axis {
        Some(axis) => unit(operand, axis)
            .map(|unit| Some(Run { axis, start: run.start / own * unit, size: run.size / own * unit })),
        None => Some(None),
    };
    Some((op, op.operands().into_iter().zip(&name.inputs).map(behind).collect::<Option<_>>()?))
}

/// Whether the run can be computed from runs of weights, without doing any work twice.
fn ends_in_weights<'c>(source: &Source<'c>, value: Value<'c>, run: Run) -> bool {
    source.is_constant(value)
        || runs_behind(source, value, run).is_some_and(|(op, runs)| {
            let is_private = |operand: Value<'c>| source.is_constant(operand) || operand.users().len() == 1;
            let mut cut = op.operands().into_iter().zip(runs).filter_map(|(operand, run)| Some((operand, run?)));
            cut.all(|(operand, run)| is_private(operand) && ends_in_weights(source, operand, run))
        })
}

fn compute_run<'c>(builder: &mut Builder<'c>, source: &Source<'c>, value: Value<'c>, run: Run) -> Result<Value<'c>> {
    let is_known = value.producer().is_some_and(|op| source.knows(op));
    let Some((op, runs)) = is_known.then(|| runs_behind(source, value, run)).flatten() else {
        return builder.slice(value, run.axis, Expr::int(run.start), Expr::int(run.size));
    };
    let mut operands = op.operands();
    for (operand, run) in operands.iter_mut().zip(runs) {
        *operand = run.map_or(Ok(*operand), |run| compute_run(builder, source, *operand, run))?;
    }
    let mut shape = value.shape();
    shape[run.axis] = Expr::int(run.size);
    builder.location = op.location();
    builder.build(resized(op.kind().expect("it is pure"), shape), &operands)
}
