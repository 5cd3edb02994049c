//! Compares compiled programs with plain loops. The inputs are small integers, so every sum is exact.

use std::num::NonZeroUsize;

use dynopt::{Compiler, ErrorCode, Runner, Tensor};

fn start(text: &str) -> Runner {
    let program = crate::compile(text, &Compiler::default().cache(None)).unwrap().load().unwrap();
    Runner::new(&program, NonZeroUsize::MIN).unwrap()
}

fn tensor(shape: &[usize], element: impl Fn(&[usize]) -> f32) -> Tensor {
    let position = |flat: usize| -> Vec<_> {
        (0..shape.len()).map(|axis| flat / shape[axis + 1..].iter().product::<usize>() % shape[axis]).collect()
    };
    let values: Vec<_> = (0..shape.iter().product()).map(|flat| element(&position(flat))).collect();
    Tensor::from_slice(shape, &values).unwrap()
}

/// An element of any input.
fn at(position: &[usize]) -> f32 {
    (position.iter().fold(position.len(), |hash, index| hash * 5 + index) % 7) as f32 - 3.0
}

fn sum(count: usize, term: impl Fn(usize) -> f32) -> f32 {
    (0..count).map(term).sum()
}

fn assert_same(results: &[Tensor], expected: &[Tensor]) {
    let contents =
        |all: &[Tensor]| all.iter().map(|one| (one.shape().to_vec(), one.to_vec::<f32>())).collect::<Vec<_>>();
    assert_eq!(contents(results), contents(expected));
}

#[test]
fn the_sample_runs_at_any_size() {
    let runner = start(include_str!("bilinear.ein"));
    for (batch, n) in [(3, 5), (1, 1), (0, 4), (2, 0), (9, 37)] {
        let form = |b| sum(n, |i| sum(n, |j| at(&[b, i]) * at(&[i, j]) * at(&[b, j]))) - 2.0 * sum(n, |i| at(&[i, i]));
        let results = runner.run(&[tensor(&[batch, n], at), tensor(&[n, n], at)]).unwrap();
        assert_same(&results, &[tensor(&[batch], |position| form(position[0]))]);
    }
}

#[test]
fn batches_transposes_outer_products_and_scalars() {
    let runner = start(
        "input a[b, m, k] \n input v[k2] \n input w[3]
         c[j, b, i] = a[b, i, k] * v[k] * w[j] + w[j] + 1.5
         total = c[j, b, i] * c[j, b, i]
         output c \n output total",
    );
    let (b, m, k) = (2, 4, 5);
    let c = |p: &[usize]| sum(k, |k| at(&[p[1], p[2], k]) * at(&[k])) * at(&[p[0]]) + at(&[p[0]]) + 1.5;
    let total = sum(3, |j| sum(b, |b| sum(m, |i| c(&[j, b, i]).powi(2))));
    let run = |length| runner.run(&[tensor(&[b, m, k], at), tensor(&[length], at), tensor(&[3], at)]);
    assert_same(&run(k).unwrap(), &[tensor(&[3, b, m], c), tensor(&[], |_| total)]);
    let error = run(k + 1).unwrap_err();
    assert_eq!(error.code(), ErrorCode::CheckFailed);
    assert!(error.to_string().contains("index k needs axes of one size"), "{error}");
}

#[test]
fn mistakes_name_their_line() {
    for (text, words) in [
        ("input a[2]\nb[i] = a[i, j]", "line 2: there is no tensor a with 2 axes"),
        ("input a[2]\nb[i, j] = a[i]", "line 2: index j must be on the right"),
        ("input a[2, 3]\n\nb = a[i, i]", "line 3: error: index i needs axes of one size"),
        ("output a", "line 1: a is not defined"),
        ("input a[", "line 1: expected a tensor"),
    ] {
        let error = crate::compile(text, &Compiler::default().cache(None)).unwrap_err().to_string();
        assert!(error.starts_with(words), "{error}");
    }
}
