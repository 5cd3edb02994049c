//! Released types that are not `#[non_exhaustive]`. Hosts may spell them out in full, so these must keep compiling.

use dynopt::{InputError, Manifest, RunError};

use crate::{floats, runner, scale_by};

#[test]
fn a_manifest_has_these_fields_and_no_others() {
    let runner = runner(&scale_by([1.0, 2.0]));
    let given = runner.program().manifest();
    let Manifest { target, dims, assumptions, inputs, outputs, checks, kernels, transfers, custom_calls } =
        given.clone();
    let built = Manifest { target, dims, assumptions, inputs, outputs, checks, kernels, transfers, custom_calls };
    assert_eq!(&built, given);
}

#[test]
fn an_input_error_has_these_variants_and_no_others() {
    let kind = |error| match error {
        InputError::Missing { missing: _, unused: _, expected: _ } => "missing",
        InputError::Count { expected: _, given: _ } => "count",
        InputError::Rank { name: _, given: _, expected: _ } => "rank",
        InputError::Type { name: _, cause: _ } => "type",
        InputError::Size(_) => "size",
    };
    let outcome = runner(&scale_by([1.0, 2.0])).run(&[floats(&[2], &[1.0, 2.0])]);
    let Err(RunError::Input(error)) = outcome else { panic!("a vector is no matrix") };
    assert_eq!(kind(error), "rank");
}
