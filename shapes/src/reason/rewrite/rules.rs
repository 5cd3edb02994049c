//! The rewrite rules.
//!
//! A rule states an identity that the normal form cannot use by itself, because whether it helps depends on
//! the rest of the sum. It must hold for all integers, negative ones too, under its guards. Rules only offer
//! forms: one is taken when it makes the whole expression smaller, so no rule can make a result worse.

use std::sync::LazyLock;

use egg::{ENodeOrVar, Id, Pattern, PatternAst, Var};

use super::Term;
use crate::reason::Normal;
use crate::{Expr, Node};
use Guard::{Divides, NonZero, Positive};

/// A condition on the variables that a rule has matched.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Guard {
    Positive(&'static str),
    NonZero(&'static str),
    /// The first is not zero, and the second is a multiple of it.
    Divides(&'static str, &'static str),
}

/// Name, left side, right side, guards.
pub(crate) type Statement = (&'static str, &'static str, &'static str, &'static [Guard]);

pub(super) const STATEMENTS: &[Statement] = &[
    ("remainder-by-quotient", "x%d", "x - d*(x//d)", &[NonZero("d")]),
    ("quotient-by-remainder", "k*(x//d)", "(k//d)*(x - x%d)", &[Divides("d", "k")]),
    ("round-up", "x//d", "-((d - 1 - x)//d)", &[Positive("d")]),
    ("nested-quotient", "x//a//b", "x//(a*b)", &[Positive("a"), Positive("b")]),
    ("quotient-of-sum", "(x + y)//d", "x//d + y//d", &[Divides("d", "x")]),
    ("remainder-of-sum", "(x + y)%d", "y%d", &[Divides("d", "x")]),
    ("min-commutes", "min(a, b)", "min(b, a)", &[]),
    ("max-commutes", "max(a, b)", "max(b, a)", &[]),
    ("min-by-max", "min(a, b)", "a + b - max(a, b)", &[]),
    ("max-by-min", "max(a, b)", "a + b - min(a, b)", &[]),
    ("min-by-excess", "min(a, b)", "a - max(a - b, 0)", &[]),
    ("max-by-excess", "max(a, b)", "b + max(a - b, 0)", &[]),
    ("shift-min", "min(x + k, y)", "min(x, y - k) + k", &[]),
    ("shift-max", "max(x + k, y)", "max(x, y - k) + k", &[]),
    ("shift-min-to-max", "min(x + k, y)", "x + y - max(x, y - k)", &[]),
    ("shift-max-to-min", "max(x + k, y)", "x + y - min(x, y - k)", &[]),
    ("min-of-quotients", "min(x//d, y//d)", "min(x, y)//d", &[Positive("d")]),
    ("max-of-quotients", "max(x//d, y//d)", "max(x, y)//d", &[Positive("d")]),
    ("min-of-maxima", "min(max(a, b), max(a, c))", "max(a, min(b, c))", &[]),
    ("max-of-minima", "max(min(a, b), min(a, c))", "min(a, max(b, c))", &[]),
];

pub(crate) static RULES: LazyLock<Vec<Rule>> = LazyLock::new(|| STATEMENTS.iter().map(Rule::new).collect());

#[derive(Debug)]
pub(crate) struct Rule {
    pub name: &'static str,
    pub(super) left: Expr,
    pub(super) right: Expr,
    pub(super) guards: &'static [Guard],
    pub(super) searcher: Pattern<Term>,
    pub(super) replacement: PatternAst<Term>,
}

impl Rule {
    pub fn new(&(name, left, right, guards): &Statement) -> Self {
        let [left, right] = [left, right].map(|side| side.parse().expect("a rule's sides are expressions"));
        Self { name, searcher: Pattern::new(pattern(&left)), replacement: pattern(&right), left, right, guards }
    }
}

/// Rules name their variables by one letter.
pub(super) fn variable(name: &str) -> Var {
    Var::from_u32(name.as_bytes()[0].into())
}

fn pattern(expr: &Expr) -> PatternAst<Term> {
    fn add(ast: &mut PatternAst<Term>, expr: &Expr) -> Id {
        let node = match expr.node() {
            Node::Int(value) => ENodeOrVar::ENode(Term::Leaf(Normal::constant((*value).into()))),
            Node::Dim(name) => ENodeOrVar::Var(variable(name)),
            Node::Binary(op, left, right) => ENodeOrVar::ENode(Term::Apply(*op, [add(ast, left), add(ast, right)])),
        };
        ast.add(node)
    }
    let mut ast = PatternAst::default();
    add(&mut ast, expr);
    ast
}
