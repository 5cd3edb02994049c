//! The size graph uses an equality only where it holds, and stays bounded.

mod common;

use common::facts;
use dynopt_shapes::{Expr, Facts, SizeGraph};

fn canonical(graph: &mut SizeGraph, facts: &Facts, sizes: &str) -> Vec<String> {
    let sizes: Vec<_> = Expr::parse_list(sizes).unwrap().iter().map(|size| facts.simplify(size)).collect();
    graph.canonical(facts, &sizes).iter().map(Expr::to_string).collect()
}

#[test]
fn an_equality_does_not_outlive_the_facts_that_hold_it() {
    let (mut graph, outside) = (SizeGraph::default(), facts("c=dynamic", ""));
    let [mut equal, mut unequal] = [outside.clone(), outside.clone()];
    equal.assume(&"c == a*b".parse().unwrap()).unwrap();
    unequal.assume(&"c != a*b".parse().unwrap()).unwrap();
    for (facts, expected) in
        [(&outside, "a*b//2"), (&equal, "c//2"), (&unequal, "a*b//2"), (&equal, "c//2"), (&outside, "a*b//2")]
    {
        assert_eq!(canonical(&mut graph, facts, "a*b//2"), [expected]);
    }
}

#[test]
fn sizes_that_only_the_prover_finds_equal_get_one_form() {
    let (facts, sizes) = (Facts::default(), "(n + 1)//3 + (n + 2)//3, n - n//3");
    assert_eq!(canonical(&mut SizeGraph::default(), &facts, sizes), ["n - n//3"; 2]);
}

#[test]
fn equalities_are_still_used_once_the_graph_has_filled_up() {
    let (facts, shifts) = (facts("", "c == a*b"), 1..300);
    let list = |base: &str| shifts.clone().map(|shift| format!("({base} + {shift})//1000")).collect::<Vec<_>>();
    assert_eq!(canonical(&mut SizeGraph::default(), &facts, &list("a*b").join(", ")), list("c"));
}
