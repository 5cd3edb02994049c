use dynopt_runtime::{InputError, Manifest};
use serde_json::json;

use crate::assert_fails;
use crate::support::{dim, manifest, tensor, with};

fn text_model() -> Manifest {
    manifest(json!({
        "dims": [dim("batch", "min(1)"), dim("seq", "and(mul(2), max(512))"), dim("n", "max(10)")],
        "assumptions": ["batch + n < 20"],
        "inputs": [
            tensor("input_ids", "i64", &["batch", "seq"]),
            tensor("mask", "bool", &["batch", "seq"]),
            tensor("extra", "f32", &["2*n + 1", "4"]),
        ],
    }))
}

fn solve(shapes: [&[usize]; 3]) -> Result<Vec<i64>, InputError> {
    text_model().solve_dims(&shapes)
}

#[test]
fn dims_are_solved_from_plain_and_derived_sizes() {
    assert_eq!(solve([&[3, 512], &[3, 512], &[21, 4]]).unwrap(), [3, 512, 10]);
    assert_eq!(solve([&[1, 0], &[1, 0], &[1, 4]]).unwrap(), [1, 0, 0]);
}

#[test]
fn a_broken_condition_names_the_axis() {
    let cases: [([&[usize]; 3], &str); 9] = [
        ([&[1, 514], &[1, 514], &[1, 4]], "input_ids[1] is 514, but its max is 512"),
        ([&[0, 2], &[0, 2], &[1, 4]], "input_ids[0] is 0, but its min is 1"),
        ([&[1, 3], &[1, 3], &[1, 4]], "input_ids[1] is 3, but it must be a multiple of 2"),
        ([&[1, 2], &[1, 4], &[1, 4]], "mask[1] is 4, but must equal input_ids[1], which is 2"),
        ([&[1, 2], &[1, 2], &[1, 5]], "extra[1] is 5, but must be 4"),
        ([&[1, 2], &[1, 2], &[2, 4]], "extra[0] is 2, but must be 2*n + 1"),
        ([&[1, 2], &[1, 2], &[23, 4]], "extra[0] is 23, which makes n 11, but its max is 10"),
        ([&[2], &[1, 2], &[1, 4]], "input 'input_ids' has rank 1 (shape [2]), but must have rank 2"),
        (
            [&[15, 2], &[15, 2], &[11, 4]],
            "needs batch + n < 20, where batch = 15 (from input_ids[0]), n = 5 (from extra[0])",
        ),
    ];
    for (shapes, expected) in cases {
        assert_fails(solve(shapes), expected);
    }
}

#[test]
fn a_guard_against_size_one_names_the_option_that_lifts_it() {
    let is_advised = |assumption: &str, size: usize| {
        let fields = json!({"dims": [dim("n", "dynamic")], "inputs": [tensor("x", "f32", &["n"])]});
        let refusal = manifest(with(fields, "assumptions", json!([assumption]))).solve_dims(&[[size]]).unwrap_err();
        refusal.to_string().contains("ignore_size_one_guards")
    };
    assert!(is_advised("n // 32 != 1", 32) && is_advised("n >= 2", 1) && is_advised("1 < n", 0));
    assert!(!is_advised("n != 7", 7) && !is_advised("n >= 3", 1) && !is_advised("n < 1", 1));
}

#[test]
fn inputs_are_found_by_name_and_extras_matter_only_when_one_is_missing() {
    assert_eq!(text_model().find_inputs(&["extra", "labels", "mask", "input_ids"]).unwrap(), [3, 2, 0].map(Some));
    assert_eq!(
        text_model().find_inputs(&["ids", "mask"]).unwrap_err().to_string(),
        "missing input 'input_ids', 'extra' (given 'ids', which the program does not take); it takes\n  \
         input_ids: int64 [batch, seq]\n  mask: bool [batch, seq]\n  extra: float32 [2*n + 1, 4]"
    );
}

#[test]
fn a_dim_with_one_possible_value_needs_no_axis_of_its_own() {
    let manifest = manifest(json!({
        "dims": [dim("heads", "and(min(4), max(4))"), dim("width", "dynamic")],
        "inputs": [tensor("x", "f32", &["heads*width"]), tensor("y", "f32", &["width + 1"])],
    }));
    assert_eq!(manifest.solve_dims(&[[12], [4]]).unwrap(), [4, 3]);
    assert_fails(manifest.solve_dims(&[[12], [5]]), "y[0] is 5, but must be width + 1 = 4, since x[0] is 12");
}
