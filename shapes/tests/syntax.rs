//! Parsing, printing and evaluation.

use dynopt_shapes::{Claim, Constraint, EvalError, Expr, Facts, ParseError};

/// The text under the error's span, and its message.
fn blamed(text: &str, error: ParseError) -> String {
    format!("{}: {}", &text[error.span], error.message)
}

#[test]
fn precedence_and_rounding_are_pythons() {
    let cases = [("-x//2", -4), ("-(x//2)", -3), ("x - 2 - 1", 4), ("2*x%4", 2), ("x%-3", -2), ("min(9, x, 8)", 7)];
    for (text, value) in cases {
        assert_eq!(text.parse::<Expr>().unwrap().eval(&|_| Some(7)), Ok(value), "{text}");
    }
    for text in ["1 < x <= 7", "not x < 3 and x == 7", "x == 7 or x == 1 and False", "x == 7 or x//0 == 1"] {
        assert_eq!(text.parse::<Claim>().unwrap().eval(&|_| Some(7)), Ok(true), "{text}");
    }
}

#[test]
fn spaces_do_not_matter() {
    assert_eq!(" min ( a ,\tb ) // 2\n".parse::<Expr>(), "min(a,b)//2".parse());
    assert_eq!(" and ( mul( 8 ) , max (1000) ) ".parse::<Constraint>().unwrap().to_string(), "and(mul(8),max(1000))");
    assert_eq!(Expr::parse_list(" a , min(b, 2)").unwrap().len(), 2);
}

#[test]
fn evaluation_is_checked() {
    let eval = |text: &str| text.parse::<Expr>().unwrap().eval(&|name| (name == "s").then_some(0));
    assert_eq!(eval("1//s"), Err(EvalError::DivisionByZero));
    assert_eq!(eval("-9223372036854775808//(s - 1)"), Err(EvalError::Overflow));
    assert_eq!(eval("t"), Err(EvalError::UnboundDim("t".into())));
}

#[test]
fn errors_point_at_their_cause() {
    let cases = [
        ("a / 2 > 0", "/: sizes are whole numbers"),
        ("a = 2", "=: compare with `==`"),
        ("a + > 2", ">: expected a number"),
        ("(a > 2", ": expected `)`, but the text ends"),
        ("a > 2)", "): this `)` closes no bracket"),
        ("2a > 0", "2a: expected a whole number"),
        ("é > 0", "é: unexpected character"),
        ("abs(a) > 0", "abs: unknown function"),
        ("min(a) > 0", "min(a): `min` needs two"),
        ("a > 9223372036854775808", "9223372036854775808: this number does not fit"),
        ("a + 1", "a + 1: expected a claim"),
        ("(a > 1) + 1 > 0", "(a > 1): expected a size"),
    ];
    for (text, expected) in cases {
        let found = blamed(text, text.parse::<Claim>().unwrap_err());
        assert!(found.starts_with(expected), "{found}");
    }
    let cases = [
        ("mul(0)", "0: the argument of `mul` must be at least 1"),
        ("max(-1)", "-1: the argument of `max` must be at least 0"),
        ("and(mul(8),min(9),max(15))", "max(15): no size satisfies both and(mul(8),min(9)) and max(15)"),
    ];
    for (text, expected) in cases {
        assert_eq!(blamed(text, text.parse::<Constraint>().unwrap_err()), expected);
    }
}

#[test]
fn text_past_a_limit_is_refused() {
    let deep = ["(", "-", "not ", "min(a,"].map(|opener| opener.repeat(5000));
    for text in deep.into_iter().chain(["a+".repeat(5000), "a//".repeat(300), " ".repeat(100_000)]) {
        assert!(text.parse::<Claim>().unwrap_err().message.contains("limit"), "{text:.20}");
    }
    assert!("and(".repeat(5000).parse::<Constraint>().unwrap_err().message.contains("limit"));
}

#[test]
fn text_at_the_limits_fits_a_threads_stack() {
    let nested = format!("{}s{}", "min(t + ".repeat(200), ", u)".repeat(200));
    for text in [nested, format!("s{}", "//t%u".repeat(100)), format!("s{}", " + s".repeat(1024))] {
        let expr: Expr = text.parse().unwrap();
        let simple = Facts::default().simplify(&expr);
        let sizes = |name: &str| Some(if name == "t" { 1 } else { 1000 + name.len() as i64 + i64::from(name == "u") });
        assert_eq!(simple.to_string().parse::<Expr>().unwrap().eval(&sizes), expr.eval(&sizes));
    }
}

#[test]
fn a_violation_says_what_the_size_must_be() {
    let constraint: Constraint = "and(mul(8),min(8),max(512))".parse().unwrap();
    let complaints = [513, 0, 12, -8].map(|size| constraint.check(size).unwrap_err().to_string());
    assert_eq!(
        complaints,
        ["its max is 512", "its min is 8", "it must be a multiple of 8", "a size cannot be negative"]
    );
    assert_eq!(constraint.check(512), Ok(()));
}
