//! `--reduce` and `--bisect`: the fewest ops, or the fewest rewrites, that still show a fault.

use dynopt_dialects::{Diagnostic, Result};

use super::case::with_case;
use super::oracle::Trial;
use crate::driver::console::Console;
use crate::driver::request::{Request, Search};
use crate::messages::printable;
use crate::source::Source;

/// More rewrites than any program has.
const NO_LIMIT: u64 = 1 << 40;

pub(in crate::driver) fn reduce(
    request: &Request,
    search: &Search,
    source: &Source,
    console: &mut Console<'_>,
) -> Result<()> {
    let path = request.output.as_deref().ok_or_else(|| Diagnostic::error("name a file for the program with -o"))?;
    with_case(request, search, source, |case| {
        let (before, status) = (case.original.ops.len(), &request.status);
        let kept = minimise(case.original.ops.clone(), |ops, best| {
            status.set_stage(Some(&format!("reduce: {best} ops left, trial {}", case.oracle.runs + 1)));
            Ok(case.try_ops(ops)? == case.symptom)
        })?;
        status.set_stage(None);
        case.save(&kept, path)?;
        let (after, runs) = (kept.len(), case.oracle.runs);
        let symptom = case.symptom.as_ref().map_or("", |symptom| &symptom.0);
        let mut report = format!("reduced {before} ops to {after} in {runs} trials\nthe fault: {symptom}\n");
        if !matches!(case.trial, Trial::Command(_)) {
            report += &format!("replay it: {}\n", request.launcher().command_for(path));
        }
        console.print(printable(&report).as_bytes())
    })
}

pub(in crate::driver) fn bisect(
    request: &Request,
    search: &Search,
    source: &Source,
    console: &mut Console<'_>,
) -> Result<()> {
    with_case(request, search, source, |case| {
        let mut fails_at = |limit: u64| {
            request.status.set_stage(Some(&format!("bisect: {limit} rewrites")));
            let flag = [format!("--max-rewrites={limit}")];
            let symptom = case.oracle.run(&case.trial, &case.program, &case.inputs, &flag)?;
            Ok::<_, Diagnostic>((symptom == case.symptom).then(|| case.oracle.said()))
        };
        if fails_at(0)?.is_some() {
            request.status.set_stage(None);
            return console.print(b"the fault shows without any optional rewrite\n");
        }
        let (mut good, mut bad) = (0, None::<(u64, String)>);
        while bad.as_ref().is_none_or(|(bad, _)| bad - good > 1) {
            if good > NO_LIMIT {
                return Err(Diagnostic::error("the fault does not show in every run"));
            }
            let limit = bad.as_ref().map_or(8 * good + 8, |(bad, _)| good.midpoint(*bad));
            match fails_at(limit)? {
                Some(said) => bad = Some((limit, said)),
                None => good = limit,
            }
        }
        request.status.set_stage(None);
        let (first, said) = bad.unwrap_or_default();
        console.print(format!("the fault first shows with --max-rewrites={first}:\n{said}").as_bytes())
    })
}

/// Drops runs of items, ever shorter, until no single one can go. `holds` also gets the best length so far.
fn minimise<T: Copy>(mut items: Vec<T>, mut holds: impl FnMut(&[T], usize) -> Result<bool>) -> Result<Vec<T>> {
    let mut run = items.len().div_ceil(2).max(1);
    loop {
        let (before, mut end) = (items.len(), items.len());
        while end > 0 {
            let start = end.saturating_sub(run);
            let rest = [&items[..start], &items[end..]].concat();
            if !rest.is_empty() && holds(&rest, items.len())? {
                items = rest;
            }
            end = start;
        }
        if run == 1 && items.len() == before {
            return Ok(items);
        }
        run = run.min(items.len()).div_ceil(2).max(1);
    }
}
