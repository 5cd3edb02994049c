//! Solving dims from sizes.

use dynopt_shapes::{Expr, SolveError, SolveFailure, solve_dims, unsolvable_dims};

fn solve(exprs: &str, sizes: &[i64]) -> Result<Vec<i64>, SolveError> {
    let entries: Vec<_> = Expr::parse_list(exprs).unwrap().into_iter().zip(sizes.iter().copied()).collect();
    solve_dims(&entries).map(|values| values.into_values().collect())
}

#[test]
fn derived_dims_are_solved_in_any_order() {
    assert_eq!(solve("b*c, a + b, 2*a + 1, 4", &[20, 7, 7, 4]), Ok(vec![3, 4, 5]));
    assert_eq!(solve("(n + 1)//2, 10 - n", &[4, 3]), Ok(vec![7]));
    assert_eq!(solve("a, a*b, b + 1", &[0, 0, 6]), Ok(vec![0, 5]));
}

#[test]
fn a_failure_names_its_entry_and_its_cause() {
    let failure = |exprs, sizes: &[i64]| solve(exprs, sizes).map_err(|error| (error.entry, error.reason)).unwrap_err();
    assert_eq!(failure("2*n + 1", &[8]), (0, SolveFailure::NoWholeSolution { dim: "n".into() }));
    assert_eq!(failure("n + 5", &[3]), (0, SolveFailure::NoWholeSolution { dim: "n".into() }));
    assert_eq!(failure("a + b, a, b", &[9, 3, 4]), (0, SolveFailure::Conflict { expected: 7, others: vec![1, 2] }));
    assert_eq!(failure("a, a*b", &[0, 5]), (1, SolveFailure::Conflict { expected: 0, others: vec![0] }));
    assert_eq!(failure("a, a*b", &[0, 0]), (1, SolveFailure::Undetermined { dim: "b".into() }));
}

#[test]
fn unsolvable_dims_are_known_without_sizes() {
    let exprs = Expr::parse_list("a + b, 2*b, c + d, e//2, f*f, a*g").unwrap();
    assert_eq!(Vec::from_iter(unsolvable_dims(&exprs)), ["c", "d", "e", "f"]);
}
