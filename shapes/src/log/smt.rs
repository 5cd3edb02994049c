//! Writes steps as SMT-LIB.

use std::collections::BTreeSet;

use super::Step;
use crate::{BinaryOp, Claim, Comparison, Expr, Node};

/// SMT-LIB's `div` and `mod` round down only for a positive divisor. Division by zero is left unspecified.
pub(super) const PRELUDE: &str = "\
(declare-fun div-by-zero (Int) Int)
(declare-fun mod-by-zero (Int) Int)
(define-fun floor-div ((a Int) (b Int)) Int (ite (> b 0) (div a b) (ite (< b 0) (div (- a) (- b)) (div-by-zero a))))
(define-fun floor-mod ((a Int) (b Int)) Int (ite (= b 0) (mod-by-zero a) (- a (* b (floor-div a b)))))
(define-fun least ((a Int) (b Int)) Int (ite (<= a b) a b))
(define-fun greatest ((a Int) (b Int)) Int (ite (>= a b) a b))
";

/// The search for a counterexample to one step. Dims are written by index, so no name reaches the solver.
pub(super) struct Query<'a> {
    step: &'a Step,
    pub dims: Vec<String>,
}

impl<'a> Query<'a> {
    pub fn new(step: &'a Step) -> Self {
        let dims: BTreeSet<String> = step.premises.iter().chain([&step.claim]).flat_map(Claim::dims).collect();
        Self { step, dims: dims.into_iter().collect() }
    }

    /// Commands whose one line of output is `unsat` if the step is right.
    pub fn check(&self) -> String {
        let dims = (0..self.dims.len()).map(|index| format!("(declare-const d{index} Int)(assert (>= d{index} 0))\n"));
        let premises = self.step.premises.iter().map(|premise| format!("(assert {})\n", self.claim(premise)));
        let goal = format!("(assert (not {}))\n(check-sat)\n", self.claim(&self.step.claim));
        dims.chain(premises).chain([goal]).collect()
    }

    /// Commands that print the counterexample, one line for each dim.
    pub fn values(&self) -> String {
        (0..self.dims.len()).map(|index| format!("(eval d{index} :completion true)\n")).collect()
    }

    fn claim(&self, claim: &Claim) -> String {
        let each = |parts: &[Claim]| parts.iter().map(|part| self.claim(part)).collect::<Vec<_>>().join(" ");
        match claim {
            Claim::Bool(value) => value.to_string(),
            Claim::And(parts) => format!("(and true {})", each(parts)),
            Claim::Or(parts) => format!("(or false {})", each(parts)),
            Claim::Not(inner) => format!("(not {})", self.claim(inner)),
            Claim::Compare(comparison, left, right) => {
                let symbol = match comparison {
                    Comparison::Eq => "=",
                    Comparison::Ne => "distinct",
                    other => other.symbol(),
                };
                format!("({symbol} {} {})", self.expr(left), self.expr(right))
            }
        }
    }

    fn expr(&self, expr: &Expr) -> String {
        let (op, left, right) = match expr.node() {
            Node::Int(value) if *value < 0 => return format!("(- {})", value.unsigned_abs()),
            Node::Int(value) => return value.to_string(),
            Node::Dim(name) => return format!("d{}", self.dims.partition_point(|other| **other < **name)),
            Node::Binary(op, left, right) => (op, left, right),
        };
        let by_positive = right.as_int().is_some_and(|value| value > 0);
        let function = match op {
            BinaryOp::Add => "+",
            BinaryOp::Sub => "-",
            BinaryOp::Mul => "*",
            BinaryOp::FloorDiv if by_positive => "div",
            BinaryOp::Mod if by_positive => "mod",
            BinaryOp::FloorDiv => "floor-div",
            BinaryOp::Mod => "floor-mod",
            BinaryOp::Min => "least",
            BinaryOp::Max => "greatest",
        };
        format!("({function} {} {})", self.expr(left), self.expr(right))
    }
}
