//! Z3 checks every rule, and catches a wrong one that is slipped in.

use super::rules::{Guard, RULES, Rule, STATEMENTS};
use crate::log::Recorder;
use crate::{Claim, Expr, Facts, ReasoningLog, Validation, ValidationError, validate};

fn guard_claim(guard: &Guard) -> Claim {
    match *guard {
        Guard::Positive(name) => Expr::dim(name).above(0),
        Guard::NonZero(name) => Expr::dim(name).differs(0),
        Guard::Divides(divisor, _) => Expr::dim(divisor).differs(0),
    }
}

/// Dims are never negative but a rule's variables may be, so each is shifted by a dim of its own.
fn check(rule: &Rule) -> Result<Validation, ValidationError> {
    let mut broken: Vec<Claim> = rule.guards.iter().map(|guard| guard_claim(guard).negated()).collect();
    broken.push(rule.left.equals(&rule.right));
    let mut claim = Claim::Or(broken);
    for guard in rule.guards {
        if let Guard::Divides(divisor, multiple) = *guard {
            claim =
                claim.substitute(&|name| (name == multiple).then(|| Expr::dim(divisor) * Expr::dim("times")));
        }
    }
    let signed = claim.substitute(&|name| Some(Expr::dim(name) - Expr::dim(&format!("{name}_shift"))));
    let log = ReasoningLog::new();
    Recorder::new(&log).conclude(rule.name, signed);
    validate(&log)
}

#[test]
fn z3_confirms_every_rule() {
    let unconfirmed = RULES.iter().map(|rule| (rule.name, check(rule)));
    let unconfirmed =
        unconfirmed.filter(|(_, outcome)| !matches!(outcome, Ok(Validation { confirmed: 1, .. })));
    let unconfirmed: Vec<_> = unconfirmed.collect();
    assert!(unconfirmed.is_empty(), "{unconfirmed:#?}");
}

#[test]
fn z3_refutes_every_guarded_rule_without_its_guards() {
    for &(name, left, right, _) in STATEMENTS.iter().filter(|statement| !statement.3.is_empty()) {
        let outcome = check(&Rule::new(&(name, left, right, &[])));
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

    let Err(ValidationError::WrongStep { step, counterexample }) =
        validate(&log.to_string().parse().unwrap())
    else {
        panic!("the wrong rule was not caught");
    };
    assert_eq!(step.reason, "forget-rounding");
    assert!(step.number > right_steps);
    assert_ne!(counterexample[0].1.parse::<i64>().unwrap() % 4, 0);
}
