//! The quick set of random programs. The binary of this package runs longer sweeps.

use std::ops::Range;

use dynopt_dialects::ir::Op;
use dynopt_dialects::{Function, Kind, MapFn, Result};
use dynopt_passes::PassContext;
use dynopt_random_test::{Coverage, GRAPH_PASSES, Recipe, Subject, check, host_cpus};
use dynopt_simulator::{Driver, in_child};

fn recipe(seed: u64) -> Recipe {
    Recipe { seed, steps: 8, most_elements: 1500, only_result: None, is_padded: false, has_state: false }
}

fn sweep<'a>(seeds: Range<u64>, subjects: impl Fn(usize) -> Vec<Subject<'a>>) {
    sweep_over(seeds.map(recipe), subjects);
}

fn sweep_over<'a>(recipes: impl Iterator<Item = Recipe>, subjects: impl Fn(usize) -> Vec<Subject<'a>>) {
    let mut coverage = Coverage::default();
    for recipe in recipes {
        if let Err(report) = check(recipe, &subjects(recipe.seed as usize), &mut coverage) {
            panic!("{report}");
        }
    }
    assert!(coverage.checked * 5 > coverage.elements * 4, "too few elements have a bound: {coverage:?}");
}

#[test]
fn graph_passes_keep_results() {
    sweep(0..120, |seed| {
        let alone = seed % GRAPH_PASSES.len();
        vec![Subject::Passes(&GRAPH_PASSES), Subject::Passes(&GRAPH_PASSES[alone..=alone])]
    });
}

#[test]
fn every_plan_keeps_results() {
    sweep(3000..3120, |seed| vec![Subject::Partitioned(seed as u64)]);
}

#[test]
fn compiled_code_agrees_with_the_interpreter() {
    let cpus = host_cpus();
    sweep(1000..1060, |seed| vec![Subject::Compiled(cpus[seed % cpus.len()])]);
}

#[test]
fn gpu_code_agrees_with_the_interpreter() {
    in_child(Driver::any().environment(), || sweep(2000..2040, |_| vec![Subject::Compiled("sm_80")]));
}

fn with_state(seed: u64) -> Recipe {
    Recipe { has_state: true, ..recipe(seed) }
}

#[test]
fn state_changes_as_in_the_interpreter_and_only_on_success() {
    sweep_over((4000..4030).map(with_state), |seed| {
        vec![Subject::Compiled("native"), Subject::Partitioned(seed as u64)]
    });
}

#[test]
fn state_does_so_on_a_gpu() {
    in_child(Driver::any().environment(), || {
        sweep_over((4100..4115).map(with_state), |_| vec![Subject::Compiled("sm_80")])
    });
}

fn swap_subtractions(function: Function<'_>, _: &mut PassContext) -> Result<()> {
    let is_subtraction = |op: &Op<'_>| op.kind() == Some(Kind::Map(MapFn::Sub)) && op.result().element().is_float();
    for op in function.op().descendants().into_iter().filter(is_subtraction) {
        op.set_operands(&[op.operand(1), op.operand(0)]);
    }
    Ok(())
}

#[test]
fn a_wrong_pass_is_caught_and_shrunk() {
    let subject = Subject::Passes(&[("swap-subtractions", swap_subtractions)]);
    let report = (0..20).find_map(|seed| check(recipe(seed), &[subject], &mut Coverage::default()).err());
    let report = report.expect("some program subtracts");
    for part in ["swap-subtractions: at {", "are wrong", "only_result: Some(", "dyn.sub"] {
        assert!(report.contains(part), "{part} is not in {report}");
    }
}
