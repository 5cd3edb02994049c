//! Models of padded batches under random masks, and ops over random offsets.

use std::ops::Range;

use dynopt_dialects::Opcode;
use dynopt_passes::PassContext;
use dynopt_random_test::{Coverage, GRAPH_PASSES, Recipe, Subject, check, host_cpus, with_program};
use dynopt_simulator::{Driver, in_child};

fn recipe(seed: u64) -> Recipe {
    Recipe {
        seed,
        steps: 1 + seed as usize % 3,
        most_elements: 1200,
        only_result: None,
        is_padded: true,
        has_state: false,
    }
}

fn sweep<'a>(seeds: Range<u64>, subject: impl Fn(u64) -> Subject<'a>) {
    let mut coverage = Coverage::default();
    for seed in seeds {
        if let Err(report) = check(recipe(seed), &[subject(seed)], &mut coverage) {
            panic!("{report}");
        }
    }
    assert!(coverage.checked * 5 > coverage.elements * 4, "too few elements have a bound: {coverage:?}");
}

#[test]
fn many_lose_their_padding() {
    let is_packed = |seed: &u64| {
        with_program(recipe(*seed), |_, program| {
            let mut context = PassContext { weights: program.weights, ..PassContext::default() };
            GRAPH_PASSES.iter().for_each(|(_, pass)| pass(program.function, &mut context).expect("the pass succeeds"));
            program.function.op().descendants().iter().any(|op| op.is(Opcode::Item))
        })
    };
    let packed = (0..30).filter(is_packed).count();
    assert!(packed >= 15, "only {packed} of 30 programs are packed");
}

#[test]
fn passes_keep_results() {
    sweep(0..60, |_| Subject::Passes(&GRAPH_PASSES));
}

#[test]
fn plans_keep_results() {
    sweep(100..115, Subject::Partitioned);
}

#[test]
fn compiled_code_agrees() {
    let cpus = host_cpus();
    sweep(200..212, |seed| Subject::Compiled(cpus[seed as usize % cpus.len()]));
}

#[test]
fn gpu_code_agrees() {
    in_child(Driver::any().environment(), || sweep(300..308, |_| Subject::Compiled("sm_75")));
}
