//! Z3 checks every rule, and catches a wrong one that is slipped in.

use super::rules::{Guard, RULES, Rule, STATEMENTS};
use crate::log::Recorder;
use crate::{Claim, Expr, Facts, ReasoningLog, Validation, ValidationError, validate};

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
