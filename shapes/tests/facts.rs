//! Simplification, and the other questions that `Facts` answers.

mod common;

use common::facts;
use dynopt_shapes::{Claim, Constraint, Expr, Facts, Range, ReasoningLog, ShapeError, Truth, validate};

fn expr(text: &str) -> Expr {
    text.parse().unwrap()
}

fn claim(text: &str) -> Claim {
    text.parse().unwrap()
}

/// Expression, constraints, assumptions, canonical form.
const SIMPLIFICATIONS: &[[&str; 4]] = &[
    ["1 + n + n", "", "", "2*n + 1"],
    ["-a + b", "", "", "b - a"],
    ["(a + b)*(a - b)", "", "", "a*a - b*b"],
    ["(h + 2 - 3)//2 + 1", "", "", "(h + 1)//2"],
    ["((h - 1)//2)//2 + 1", "", "", "(h + 3)//4"],
    ["-(-s//8)", "", "", "(s + 7)//8"],
    ["(6*s + 4)//4", "", "", "3*s//2 + 1"],
    ["4*((s + 3)//4)", "s=mul(4)", "", "s"],
    ["2*(s//4)", "s=mul(8)", "", "s//2"],
    ["s//16", "s=mul(8)", "", "s//16"],
    ["s%16", "s=mul(8)", "", "s%16"],
    ["(s%16)%4", "", "", "s%4"],
    ["s + t", "s=and(mul(8),min(10),max(20))", "", "t + 16"],
    ["s//64", "s=max(63)", "", "0"],
    ["min(s, 512)", "s=max(512)", "", "s"],
    ["max(0, min(b, a))", "", "", "min(a, b)"],
    ["min(a, b) + max(a, b)", "", "", "a + b"],
    ["max(0, min(s, k)) + max(0, s - k)", "", "", "s"],
    ["s - max(s - k, 0)", "", "", "min(k, s)"],
    ["min(a//4, b//4)", "", "", "min(a, b)//4"],
    ["min(max(a, b), max(a, c))", "", "", "max(a, min(b, c))"],
    ["s//2 + (s + 1)//2", "", "", "s"],
    ["s - s//4*4", "", "", "s%4"],
    ["s//n*n + s%n", "n=min(1)", "", "s"],
    ["s//a//b", "a=min(1); b=min(1)", "", "s//(a*b)"],
    ["(b*s*384)//(b*12*32)", "b=min(1)", "", "s"],
    ["(b*s)//b", "", "", "b*s//b"],
    ["(i*n + j)//n", "", "j < n", "i"],
    ["(i*n + j)%n", "", "j < n", "j"],
    ["(s + n - 1)//n", "n=min(1)", "s%n == 0", "s//n"],
    ["(a + b)//4*4", "", "(a + b)%4 == 0", "a + b"],
    ["s//4*4", "", "s%4 == 0", "s"],
    ["2*h*w", "", "h*w == 6400", "12800"],
    ["a + z", "z=dynamic; a=dynamic", "a == z", "2*z"],
    ["b", "a=dynamic; b=dynamic", "a + b == 20", "20 - a"],
    ["b", "a=dynamic; b=dynamic", "a == 2*b", "a//2"],
    ["n", "n=dynamic; a=dynamic; b=dynamic", "n == a*b", "n"],
    ["c", "a=dynamic; b=dynamic; c=dynamic", "b == c; a == b", "a"],
    ["9223372036854775807 + 1", "", "", "9223372036854775807 + 1"],
    ["(9223372036854775807*s + 9223372036854775807*s)//9223372036854775807", "", "", "2*s"],
];

#[test]
fn an_extremum_that_equals_an_operand_is_a_bound() {
    let facts = facts("", "min(n, 512) == n; max(m - 2, 0) + 2 == m; min(a, b) == a");
    assert_eq!(facts.constraint("n").max, Some(512));
    assert_eq!(facts.constraint("m").min, 2);
    assert_eq!(facts.simplify(&expr("max(a, b)")), expr("b"));
    assert_eq!(facts.prove(&claim("a == b")), Truth::Unknown);
}

#[test]
fn a_query_finds_its_own_relations_among_many() {
    let bounds: Vec<_> = (0..300).map(|number| format!("u{number} <= n")).collect();
    let facts = facts("n=dynamic; m=dynamic", &format!("n <= m; {}", bounds.join("; ")));
    for (claim, holds) in [("u0 <= m", true), ("u150 + u299 <= 2*m", true), ("u0 <= u1", false)] {
        assert_eq!(facts.holds(&claim.parse().unwrap()), holds, "{claim}");
    }
}

#[test]
fn an_assumed_claim_holds_however_many_come_after_it() {
    let claims: Vec<_> = (1..300).map(|number| format!("n != {}", 2 * number)).collect();
    let facts = facts("", &claims.join("; "));
    assert!(claims.iter().all(|claim| facts.holds_quickly(&claim.parse().unwrap())));
    assert!(!facts.holds(&"n != 3".parse().unwrap()));
}

#[test]
fn expressions_reach_their_canonical_form() {
    let results = SIMPLIFICATIONS.iter().map(|[text, dims, assumptions, expected]| {
        (text, facts(dims, assumptions).simplify(&expr(text)).to_string(), expected)
    });
    let wrong: Vec<_> = results.filter(|(_, found, expected)| found != *expected).collect();
    assert!(wrong.is_empty(), "{wrong:#?}");
}

#[test]
fn wide_sums_and_long_chains_collapse() {
    let facts = Facts::default();
    let dims: Vec<Expr> = (0..100).map(|index| Expr::dim(&format!("d{index}"))).collect();
    assert_eq!(facts.simplify(&Expr::sum(&dims)), facts.simplify(&Expr::sum(dims.iter().rev())));

    let chain = (0..50).fold(Expr::dim("h"), |size, _| (size + 2 - 3).floor_div(2) + 1);
    assert_eq!(facts.simplify(&chain), Expr::dim("h").ceil_div(1 << 50));
}

#[test]
fn a_product_too_large_to_expand_keeps_its_value() {
    let factors: Vec<Expr> = (0..30).map(|index| Expr::dim(&format!("d{index}")) + 1).collect();
    let simple = Facts::default().simplify(&Expr::product(&factors));
    assert_eq!(simple.eval(&|_| Some(2)), Ok(3i64.pow(30)));
}

#[test]
fn chained_definitions_stay_small() {
    let squares: String = (0..30).map(|index| format!("d{index}*d{index} + d{index} == d{};", index + 1)).collect();
    assert!(facts("", &squares).simplify(&expr("d30")).to_string().len() < 2000);
}

#[test]
fn arithmetic_does_not_wrap() {
    let facts = Facts::default();
    assert_eq!(facts.prove(&claim("s + 9223372036854775807 + 1 < 0")), Truth::False);
    assert_eq!(facts.prove(&claim("s*4611686018427387904*4 == 0")), Truth::Unknown);
    let huge = ["4611686018427387904"; 5].join("*");
    assert_ne!(facts.prove(&claim(&format!("{huge} <= 0"))), Truth::True);
}

#[test]
fn exact_division_holds_at_zero_too() {
    let facts = facts("n=mul(4); g=min(1)", "h%g == 0");
    let quotient = |dividend, divisor| facts.exact_div(&expr(dividend), &expr(divisor)).map(|found| found.to_string());
    assert_eq!(quotient("b*s + b", "s + 1").as_deref(), Some("b"));
    assert_eq!(quotient("b*s*384", "b*12").as_deref(), Some("32*s"));
    assert_eq!(quotient("n", "4").as_deref(), Some("n//4"));
    assert_eq!(quotient("n", "n//4").as_deref(), Some("4"));
    assert_eq!(quotient("b*h", "b*g").as_deref(), Some("h//g"));
    assert_eq!(quotient("n", "8"), None);
    assert_eq!(quotient("s", "0"), None);
    assert_eq!(quotient("s", "b"), None);
}

#[test]
fn ranges_use_constraints_and_assumptions() {
    let facts = facts("b=max(8); s=and(min(1),max(512))", "u <= b*s");
    let range = |text| facts.range(&expr(text));
    assert_eq!(range("b*s + 1"), Range { min: Some(1), max: Some(4097) });
    assert_eq!(range("u"), Range { min: Some(0), max: Some(4096) });
    assert_eq!(range("(n + 7)//8*8 - n"), Range { min: Some(0), max: Some(7) });
    assert_eq!(range("n - s"), Range { min: Some(-512), max: None });
    assert_eq!(range("s//b"), Range { min: None, max: None });
}

#[test]
fn an_assumption_stays_in_its_branch() {
    let outer = facts("s=max(100)", "");
    let mut branch = outer.clone();
    branch.assume(&claim("s%4 == 0 and s > 0")).unwrap();
    assert_eq!(branch.constraint("s").to_string(), "and(mul(4),min(4),max(100))");
    assert_eq!(outer.prove(&claim("s%4 == 0")), Truth::Unknown);
}

#[test]
fn a_contradiction_is_refused_and_changes_nothing() {
    let mut known = facts("a=mul(2); b=dynamic; c=dynamic; d=dynamic", "a < b; b < c; d == a + 1");
    for text in ["c <= a", "a == 3", "d%2 == 0", "False", "a//0 == 1", "c == 1"] {
        assert!(matches!(known.assume(&claim(text)), Err(ShapeError::Contradiction(_))), "{text}");
    }
    assert!(known.declare("c", &"max(1)".parse().unwrap()).is_err());
    assert!(known.declare("d", &"mul(2)".parse().unwrap()).is_err());
    assert_eq!(known.prove(&claim("c == 2")), Truth::Unknown);
}

#[test]
fn a_constraint_reaches_equal_dims() {
    let mut known = facts("a=dynamic; b=max(64)", "a == b");
    known.declare("b", &"mul(8)".parse().unwrap()).unwrap();
    let expected: Constraint = "and(mul(8),max(64))".parse().unwrap();
    assert_eq!([known.constraint("a"), known.constraint("b")], [expected; 2]);
}

#[test]
fn suggestions_are_the_weakest_that_settle_the_claim() {
    let cases = [
        ("s%4 == 0", "", Some("s=mul(4)")),
        ("(6*s)%4 == 0", "", Some("s=mul(2)")),
        ("s//2//2*4 == s", "", Some("s=mul(4)")),
        ("(h + 1)//2%16 == 0", "", Some("h=mul(32)")),
        ("s <= 512", "", Some("s=max(512)")),
        ("s != 1", "", Some("s=min(2)")),
        ("(h - 7)//2 + 1 >= 1", "", Some("h=min(7)")),
        ("b*s <= 4096", "b=max(8)", Some("s=max(512)")),
        ("b*s > 0", "", Some("b=min(1) s=min(1)")),
        ("(a + b)%8 == 0", "", Some("a=mul(8) b=mul(8)")),
        ("s%8 == 0 and s <= 64", "", Some("s=and(mul(8),max(64))")),
        ("2*s + 1 == 15", "", Some("s=and(min(7),max(7))")),
        ("s >= 0", "", Some("")),
        ("s < 0", "", None),
        ("a == b", "", None),
        ("a <= b", "", None),
        ("a <= b", "a=max(64)", Some("b=min(64)")),
        ("s%8 == 0", "s=max(7)", None),
    ];
    let wrong = cases.into_iter().filter_map(|(text, dims, expected)| {
        let suggestion = facts(dims, "").suggest(&claim(text));
        let flags =
            suggestion.map(|all| Vec::from_iter(all.iter().map(|(name, added)| format!("{name}={added}"))).join(" "));
        (flags.as_deref() != expected).then_some((text, flags))
    });
    assert_eq!(Vec::from_iter(wrong), []);
}

#[test]
fn a_log_keeps_each_step_under_its_own_branch() {
    let log = ReasoningLog::new();
    let mut outer = facts("s=mul(8)", "");
    outer.record_into(&log);
    let mut branch = outer.clone();
    branch.assume(&claim("u < s")).unwrap();
    assert!(branch.holds(&claim("s >= 8")));
    assert!(outer.divides(&4.into(), &expr("s")));

    let text = log.to_string();
    assert_eq!(text.parse::<ReasoningLog>().unwrap().to_string(), text);
    assert_eq!(validate(&log).unwrap().to_string(), "Z3 confirmed 2 of 2 shape steps");
    let misplaced = text.replace("step 1 under 2", "step 1 under 1").parse().unwrap();
    assert_eq!(validate(&misplaced).unwrap_err().to_string(), "step 1 (prove): `s >= 8` is wrong at s = 0");
}
