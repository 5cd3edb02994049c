//! Sizes, claims, constraints and annotations. What is printed must parse again, and mean the same.

use std::collections::BTreeMap;
use std::fmt::{Debug, Display};
use std::str::FromStr;

use dynopt_shapes::{Annotation, Claim, Constraint, Expr, Facts, Truth};

/// The ways in which dims get values. Each depends on a name's length and first letter.
const SCALES: [i64; 4] = [0, 1, 7, 1000];

fn value_of(name: &str, scale: i64) -> Option<i64> {
    Some(scale * (name.len() as i64 + i64::from(name.as_bytes()[0] % 3)))
}

/// What the text means, and what that means once it has been printed and parsed.
fn parsed_twice<T: FromStr<Err: Debug> + Display>(text: &str) -> Option<[T; 2]> {
    let first: T = text.parse().ok()?;
    let second = first.to_string().parse().expect("what is printed parses");
    Some([first, second])
}

/// Either may overflow where the other does not.
fn assert_agree<T: PartialEq + Debug, E>(first: Result<T, E>, second: Result<T, E>) {
    if let (Ok(first), Ok(second)) = (first, second) {
        assert_eq!(first, second);
    }
}

pub fn sizes(input: &[u8]) {
    let (text, facts) = (String::from_utf8_lossy(input), Facts::default());
    if let Some([size, again]) = parsed_twice::<Expr>(&text) {
        let simple = facts.simplify(&size);
        for scale in SCALES {
            let value = |size: &Expr| size.eval(&|name| value_of(name, scale));
            assert_agree(value(&size), value(&again));
            assert_agree(value(&size), value(&simple));
        }
    }
    if let Some([claim, again]) = parsed_twice::<Claim>(&text) {
        let truth = facts.prove(&claim);
        for scale in SCALES {
            let value = |claim: &Claim| claim.eval(&|name| value_of(name, scale));
            assert_agree(value(&claim), value(&again));
            if truth != Truth::Unknown {
                assert_agree(value(&claim), Ok(truth == Truth::True));
            }
        }
    }
    if let Some([constraint, again]) = parsed_twice::<Constraint>(&text) {
        assert!((0..64).all(|size| constraint.check(size).is_ok() == again.check(size).is_ok()));
    }
}

pub fn annotations(input: &[u8]) {
    let facts = Facts::default();
    for annotation in Annotation::parse_alternatives(&String::from_utf8_lossy(input)).unwrap_or_default() {
        let printed = annotation.to_string();
        assert_eq!(printed.parse::<Annotation>().expect("what is printed parses").to_string(), printed);
        for size in [Expr::int(0), Expr::int(12), Expr::dim("n")] {
            let shape = |rank: usize| Some(vec![size.clone(); rank]);
            let inputs: Vec<_> = annotation.inputs().iter().map(|input| shape(input.axes().len())).collect();
            let keywords: BTreeMap<_, _> =
                annotation.size_keywords().into_iter().map(|name| (name, 2.into())).collect();
            let is_valid = annotation.infer(&inputs, &keywords, &facts).is_ok();
            assert_eq!(annotation.splittable(&inputs, &keywords, &facts).is_ok(), is_valid);
        }
    }
}
