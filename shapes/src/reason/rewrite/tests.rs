//! Z3 checks every rule, and catches a wrong one that is slipped in. Turning the rules off shows what needs them.

use super::rules::{Guard, RULES, Rule, STATEMENTS};
use crate::log::Recorder;
use crate::{Claim, Expr, Facts, ReasoningLog, SizeGraph, Validation, ValidationError, validate};

/// Z3 cannot find a quotient by a variable unaided. For such rules it is given a dividend, a divisor and their
/// quotient, and must confirm that too. `times` is the quotient that a `Divides` guard promises.
const HINTS: [(&str, &str); 4] = [
    ("nested-quotient", "x, a*b, x//a//b"),
    ("quotient-of-sum", "x, d, times"),
    ("quotient-of-sum", "x + y, d, times + y//d"),
    ("remainder-of-sum", "x + y, d, times + y//d"),
];

fn leaves_a_remainder(dividend: &Expr, divisor: &Expr, quotient: &Expr) -> Claim {
    let rest = dividend - divisor * quotient;
    let between = |low: Claim, high: Claim| Claim::And(vec![low, high]);
    Claim::Or(vec![between(rest.at_least(0), rest.below(divisor)), between(rest.above(divisor), rest.at_most(0))])
}

fn implies(premise: Claim, conclusion: Claim) -> Claim {
    Claim::Or(vec![premise.negated(), conclusion])
}

/// Dims are never negative but a rule's variables may be, so the claim is checked for each choice of signs.
fn check_for_all_integers(claim: &Claim) -> Result<Validation, ValidationError> {
    let log = ReasoningLog::new();
    let names = Vec::from_iter(claim.dims());
    for signs in 0..1 << names.len() {
        let is_negated =
            |name: &str| names.iter().position(|other| other == name).is_some_and(|bit| signs >> bit & 1 == 1);
        Recorder::new(&log).conclude("rule", claim.substitute(&|name| is_negated(name).then(|| -Expr::dim(name))));
    }
    validate(&log)
}

/// The claims that together show the rule to be right. The last is the rule itself.
fn obligations(rule: &Rule) -> Vec<Claim> {
    let mut claims = Vec::new();
    let mut conclusion = rule.left.equals(&rule.right);
    for (_, hint) in HINTS.iter().filter(|(name, _)| *name == rule.name && !rule.guards.is_empty()) {
        let [dividend, divisor, quotient] = &Expr::parse_list(hint).unwrap()[..] else { panic!("{hint}") };
        claims.push(leaves_a_remainder(dividend, divisor, quotient));
        conclusion = implies(dividend.floor_div(divisor).equals(quotient), conclusion);
    }
    claims.push(conclusion);
    let guarded = |claim: Claim, guard: &Guard| match *guard {
        Guard::Positive(name) => implies(Expr::dim(name).above(0), claim),
        Guard::NonZero(name) => implies(Expr::dim(name).differs(0), claim),
        Guard::Divides(divisor, multiple) => implies(Expr::dim(divisor).differs(0), claim)
            .substitute(&|name| (name == multiple).then(|| Expr::dim(divisor) * Expr::dim("times"))),
    };
    claims.into_iter().map(|claim| rule.guards.iter().fold(claim, guarded)).collect()
}

fn assert_confirmed(name: &str, claim: &Claim) {
    let validation = check_for_all_integers(claim).unwrap_or_else(|error| panic!("{name}: {error}"));
    assert!(validation.confirmed > 0 && validation.undecided.is_empty(), "{name}: {validation}");
}

#[test]
fn z3_confirms_every_rule() {
    let [x, d, q] = ["x", "d", "q"].map(Expr::dim);
    assert_confirmed("the use of hints", &implies(leaves_a_remainder(&x, &d, &q), x.floor_div(&d).equals(&q)));
    for rule in RULES.iter() {
        obligations(rule).iter().for_each(|claim| assert_confirmed(rule.name, claim));
    }
}

#[test]
fn z3_refutes_every_guarded_rule_without_its_guards() {
    for &(name, left, right, _) in STATEMENTS.iter().filter(|statement| !statement.3.is_empty()) {
        let outcome = check_for_all_integers(&obligations(&Rule::new(&(name, left, right, &[])))[0]);
        assert!(matches!(outcome, Err(ValidationError::WrongStep { .. })), "{name}: {outcome:?}");
    }
}

#[test]
fn validation_names_an_injected_wrong_rule() {
    let wrong = ("forget-rounding", "k*(x//k)", "x", &[Guard::Positive("k")][..]);
    let rules: Vec<Rule> = STATEMENTS.iter().chain([&wrong]).map(Rule::new).collect();
    let log = ReasoningLog::new();
    let mut facts = Facts::with_rules(rules.leak());
    facts.record_into(&log);

    assert_eq!(facts.simplify(&"min(a, b) + max(a, b)".parse().unwrap()).to_string(), "a + b");
    let right_steps = validate(&log).unwrap().confirmed;
    assert_eq!(facts.simplify(&"4*(s//4)".parse().unwrap()).to_string(), "s");

    let Err(ValidationError::WrongStep { step, counterexample }) = validate(&log.to_string().parse().unwrap()) else {
        panic!("the wrong rule was not caught");
    };
    assert_eq!(step.reason, "forget-rounding");
    assert!(step.number > right_steps);
    assert_ne!(counterexample[0].1.parse::<i64>().unwrap() % 4, 0);
}

/// The part of the compiler without which two equal sizes keep different forms.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Needs {
    Polynomials,
    /// The shared e-graph, with no rules: equalities, congruence and trial sizes.
    Graph,
    /// The rules, on one term at a time.
    Rules,
    GraphAndRules,
}

/// Assumptions, two sizes, their one form, and what it takes to find that.
const EQUAL_SIZES: &[(&str, &str, &str, Needs)] = &[
    ("", "(a + b)*(a - b), a*a - b*b", "a*a - b*b", Needs::Polynomials),
    ("", "n//2//3, n//6", "n//6", Needs::Polynomials),
    ("a*b == c", "4*a*b, 4*c", "4*a*b", Needs::Polynomials),
    ("c == a*b", "4*a*b, 4*c", "4*c", Needs::Graph),
    ("a*b == c*d", "a*b*e + 1, c*d*e + 1", "a*b*e + 1", Needs::Graph),
    ("c == a*b", "64*((a*b + 15)//16), 64*((c + 15)//16)", "64*((c + 15)//16)", Needs::Graph),
    ("e == c*d and c == a*b", "a*b*d, e", "e", Needs::Graph),
    ("h == (n + 1)//2", "max(w*((n + 1)//2), 8), max(w*h, 8)", "max(h*w, 8)", Needs::Graph),
    ("", "max(a, b) - b, max(a - b, 0)", "max(a - b, 0)", Needs::Rules),
    ("", "min(a//4, b//4), min(a, b)//4", "min(a, b)//4", Needs::Rules),
    ("r == n%8", "8*(n//8), n - r", "n - r", Needs::GraphAndRules),
    ("m == max(a, b)", "a + b - min(a, b), m", "m", Needs::GraphAndRules),
];

#[test]
fn each_pair_of_equal_sizes_needs_the_parts_that_are_listed_for_it() {
    for &(assumed, pair, expected, needs) in EQUAL_SIZES {
        let forms = |rules: &'static [Rule], has_graph: bool| {
            let mut facts = Facts::with_rules(rules);
            assumed.parse().iter().for_each(|claim| facts.assume(claim).unwrap());
            let sizes: Vec<_> = Expr::parse_list(pair).unwrap().iter().map(|size| facts.simplify(size)).collect();
            let forms = if has_graph { SizeGraph::default().canonical(&facts, &sizes) } else { sizes };
            forms.iter().map(Expr::to_string).collect::<Vec<_>>()
        };
        assert_eq!(forms(&RULES, true), [expected; 2], "{pair}");
        let found = match [forms(&[], false), forms(&[], true), forms(&RULES, false)].map(|pair| pair[0] == pair[1]) {
            [true, ..] => Needs::Polynomials,
            [_, true, false] => Needs::Graph,
            [_, _, true] => Needs::Rules,
            _ => Needs::GraphAndRules,
        };
        assert_eq!(found, needs, "{pair}");
    }
}
