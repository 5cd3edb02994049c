//! The annotation grammar, and inference from it.

mod common;

use std::collections::BTreeMap;

use common::{entries, facts};
use dynopt_shapes::annotation::Mark;
use dynopt_shapes::{Annotation, Expr};

/// Shapes are parted by `;`, and `()` has no dims. Gives the outputs and conditions, or the blamed text and error.
fn infer(text: &str, shapes: &str, kwargs: &str) -> String {
    let shape = |sizes: &str| (sizes != "None").then(|| Expr::parse_list(sizes.trim_start_matches("()")).unwrap());
    let inputs: Vec<_> = entries(shapes).map(shape).collect();
    let kwargs = entries(kwargs).map(|entry| entry.split_once('=').unwrap());
    let kwargs: BTreeMap<_, _> = kwargs.map(|(name, value)| (name.to_owned(), value.parse().unwrap())).collect();
    let alternatives = match Annotation::parse_alternatives(text) {
        Ok(alternatives) => alternatives,
        Err(error) => return format!("{}: {error}", &text[error.span.clone()]),
    };
    match Annotation::infer_first(&alternatives, &inputs, &kwargs, &facts("m=mul(4); fixed=static", "")) {
        Ok(inference) => {
            let outputs = format!("{:?}", inference.outputs).replace("Some(", "").replace(")]", "]").replace("),", ",");
            inference.conditions.iter().fold(outputs, |all, condition| format!("{all} if {condition}"))
        }
        Err(error) => format!("{}: {error}", &text[error.span.clone()]),
    }
}

fn check(cases: &[[&str; 4]]) {
    let results = cases.iter().map(|[text, shapes, kwargs, expected]| (text, infer(text, shapes, kwargs), expected));
    let wrong: Vec<_> = results.filter(|(_, found, expected)| found != *expected).collect();
    assert!(wrong.is_empty(), "{wrong:#?}");
}

#[test]
fn shapes_and_conditions_are_inferred() {
    check(&[
        ["a k+, k+ b -> a b", "s, t; 8, 4", "", "[[s, 4]] if 8 == t"],
        ["* d, * -> d *", "2, s, 4; 2, s", "", "[[4, 2, s]]"],
        ["*, 1 -> *", "(); ()", "", "[[]]"],
        ["(h d) -> d h", "m", "h=4", "[[m//4, 4]]"],
        ["(h d) -> d h", "s", "h=4", "[[s//4, 4]] if s%4 == 0"],
        ["(a b), a -> b", "s*t; s", "", "[[t]]"],
        ["(a b), a -> b", "t; s", "", "[[t//s]] if s != 0 if t%s == 0"],
        ["a, (a b) -> b", "3; 12", "a=4", "[[4]]"],
        ["a, {a + 1} -> a", "s; s + 1", "", "[[s]]"],
        ["a -> {a - k}", "s", "k=2", "[[s - 2]] if s - 2 >= 0"],
        ["a -> 5!a (2! a)", "fixed", "", "[[5, None]]"],
        ["?, a -> ?, a ?", "None; 3", "", "[None, [3, None]]"],
        ["a ->", "3", "", "[]"],
        ["a -> a; a b -> b", "3, 4", "", "[[4]]"],
        ["a, 1 -> a; a, a -> a", "s; s", "", "[[s]]"],
        ["1 -> 7; a -> a", "s", "", "[[7]] if s == 1"],
    ]);
}

#[test]
fn inputs_that_do_not_fit_are_errors() {
    check(&[
        ["a k, k -> a", "s, 8; 9", "", "k: dim 0 of input 1 is 9, but `k` is 8"],
        ["a 3 -> a", "s, m", "", "3: dim 1 of input 0 is m, but must be 3"],
        ["a b -> a", "s", "", "a b: input 0 has 1 dim, but `a b` needs 2"],
        ["a -> a", "s; s", "", "a -> a: `a -> a` takes 1 input, but has 2"],
        ["a -> a", "None", "", "a: input 0 is not a tensor, but `a` needs one"],
        ["*, * -> *", "2, 3; 2", "", "*: `*` is 1 dim in input 1, but 2 before it"],
        ["(h d) -> d", "10", "h=4", "(h d): dim 0 of input 0 is 10, but `(h d)` needs a multiple of 4"],
        ["(h d) -> d", "0", "h=0", "(h d): `d` cannot be found, as the rest of `(h d)` is 0"],
        ["(h d) h -> d", "12, 3", "h=4", "h: dim 1 of input 0 is 3, but `h` is 4"],
        ["a -> {a//k}", "s", "k=0", "{a//k}: `{a//k}` divides by zero"],
        ["a -> {a - 5}", "3", "", "{a - 5}: `{a - 5}` is -2, which is negative"],
        ["a -> 7!z", "3", "", "7!z: `z` is neither an input dim nor an integer keyword argument"],
        ["3 4 ->", "s, s", "", "3 4 ->: the inputs need `s == 3 and s == 4`, which cannot hold"],
        ["a -> (a a)", "4294967296", "", "(a a): `(a a)` has no value: a size does not fit in 64 bits"],
    ]);
}

#[test]
fn malformed_annotations_are_errors() {
    let cases = [
        ("a b", ": expected `->`, but the text ends"),
        ("a -> a -> a", "-: an annotation has only one `->`"),
        ("a,, b -> a", ",: expected a dim: a name, a number, `*`, `?` or `{...}`, found `,`"),
        ("2a -> 1", "2a: expected a name or a 64-bit whole number"),
        ("a+b -> a", "b: expected a space between dims, found `b`"),
        ("a+^ -> a", "^: an atom has at most one mark"),
        ("(a (b c)) -> a", "(: brackets cannot be nested"),
        ("(a b -> a", "(: this `(` is never closed"),
        ("a) -> a", "): this `)` closes no bracket"),
        ("(a *) -> a", "*: `*` cannot be part of a product"),
        ("* a * -> a", "*: an operand has at most one `*`"),
        ("a^ -> a", "a: `a` was first written `a^`: a name has one mark throughout"),
        ("a -> b", "b: `b` is in an output but in no input"),
        ("a -> *", "*: `*` is in an output but in no input"),
        ("a -> 4!*", "4!*: this depends on `*`, but no input has `*`"),
        ("4! -> 4", "4!: `!` belongs only in outputs"),
        ("a -> {a / 2}", "/: sizes are whole numbers: divide with `//`"),
    ];
    check(&cases.map(|(text, expected)| [text, "", "", expected]));
}

#[test]
fn printing_normalises_spaces() {
    let annotation: Annotation = " a  ( h^ d ) ,* k + ,?->4!a,h,  { (a+1) //2 } ?".parse().unwrap();
    assert_eq!(annotation.to_string(), "a (h^ d), * k+, ? -> 4!a,h, {(a + 1)//2} ?");
}

#[test]
fn inner_names_are_never_split() {
    let annotation: Annotation = "(1 a b) k+ c^ * -> a b".parse().unwrap();
    let marks = ["a", "b", "k", "c", "*"].map(|name| annotation.splitting(name).unwrap());
    assert_eq!(marks, [Mark::Split, Mark::Whole, Mark::Sum, Mark::Whole, Mark::Split]);
}
