//! The prover decides every claim in `data/claims.txt`.

mod common;

use std::collections::{BTreeMap, BTreeSet};

use common::{entries, facts};
use dynopt_shapes::{Claim, Constraint};

struct Case {
    line: &'static str,
    truth: &'static str,
    claim: Claim,
    dims: &'static str,
    assumptions: &'static str,
}

fn cases() -> impl Iterator<Item = Case> {
    let lines = include_str!("data/claims.txt").lines().filter(|line| !line.is_empty() && !line.starts_with('#'));
    lines.map(|line| {
        let mut fields = line.split('|').map(str::trim);
        let mut next = || fields.next().unwrap_or_default();
        Case { line, truth: next(), claim: next().parse().unwrap(), dims: next(), assumptions: next() }
    })
}

/// The claim's values over small sizes and each dim's greatest; `None` where it divides by zero.
fn outcomes(case: &Case) -> BTreeSet<Option<bool>> {
    let assumed = Claim::And(entries(case.assumptions).map(|claim| claim.parse().unwrap()).collect());
    let declared: BTreeMap<&str, &str> = entries(case.dims).map(|dim| dim.split_once('=').unwrap()).collect();
    let names: Vec<String> = case.claim.dims().union(&assumed.dims()).cloned().collect();
    let per_dim = [1, 600, 48, 13, 7, 5, 4][names.len()];
    let sizes = names.iter().map(|name| {
        let constraint: Constraint = declared.get(name.as_str()).unwrap_or(&"dynamic").parse().unwrap();
        let candidates =
            (0..per_dim).map(|step| (constraint.min / constraint.mul + step) * constraint.mul).chain(constraint.max);
        candidates.filter(|size| constraint.check(*size).is_ok()).collect::<Vec<_>>()
    });
    let sizes: Vec<Vec<i64>> = sizes.collect();
    let points = (0..sizes.iter().map(Vec::len).product()).filter_map(|index: usize| {
        let value_of = |name: &str| {
            let axis = names.iter().position(|other| other == name)?;
            let stride: usize = sizes[..axis].iter().map(Vec::len).product();
            Some(sizes[axis][index / stride % sizes[axis].len()])
        };
        (assumed.eval(&value_of) == Ok(true)).then(|| case.claim.eval(&value_of).ok())
    });
    points.collect()
}

#[test]
fn enumeration_agrees_with_every_label() {
    let label = |case: &Case| match Vec::from_iter(outcomes(case)).as_slice() {
        [] => "vacuous",
        [Some(true)] => "true",
        [Some(false)] => "false",
        _ => "depends",
    };
    let wrong: Vec<_> = cases().filter(|case| label(case) != case.truth).map(|case| case.line).collect();
    assert!(wrong.is_empty(), "{wrong:#?}");
}

#[test]
fn the_prover_agrees_with_every_label() {
    let answer = |case: &Case| facts(case.dims, case.assumptions).prove(&case.claim).to_string();
    let missed = cases().filter(|case| answer(case) != case.truth.replace("depends", "unknown"));
    let missed: Vec<_> = missed.map(|case| case.line).collect();
    assert!(missed.is_empty(), "{missed:#?}");
}
