//! The questions that `Facts` asks.

use super::render::render;
use super::{Condition, Normal, Reasoner};
use crate::algebra::Interval;
use crate::{BinaryOp, Claim, Constraint, Expr};

impl Reasoner {
    pub fn simplify(&mut self, expr: &Expr) -> Expr {
        if let Some(known) = self.simplified.get(expr) {
            return known.clone();
        }
        let simple = render(&self.normalize(expr)).unwrap_or_else(|| expr.clone());
        self.simplified.insert(expr.clone(), simple.clone());
        simple
    }

    pub fn holds(&mut self, claim: &Claim) -> bool {
        if let Some(&known) = self.claims.get(claim) {
            return known;
        }
        let holds = self.condition(claim).is_some_and(|condition| self.entails(&condition));
        self.claims.insert(claim.clone(), holds);
        holds
    }

    pub fn exact_div(&mut self, dividend: &Expr, divisor: &Expr) -> Option<Expr> {
        let (dividend, divisor) = (self.normalize(dividend), self.normalize(divisor));
        let quotient = self.exact_quotient(&dividend, &divisor)?;
        Some(self.simplify(&render(&quotient)?))
    }

    fn exact_quotient(&mut self, dividend: &Normal, divisor: &Normal) -> Option<Normal> {
        if dividend.is_zero() {
            return Some(Normal::zero());
        }
        if let Some(quotient) = dividend.exact_div(divisor) {
            return Some(quotient);
        }
        // A shared factor may be zero, so it is cancelled before anything is divided.
        let common = dividend.common_term(divisor);
        let (dividend, divisor) = (dividend.exact_div(&common)?, divisor.exact_div(&common)?);
        let remainder = self.remainder(&dividend, &divisor)?;
        self.entails(&Condition::Zero(remainder)).then(|| self.apply(BinaryOp::FloorDiv, &dividend, &divisor))
    }

    pub fn range(&mut self, expr: &Expr) -> Interval {
        self.normalize(expr).bounds()
    }

    /// The dim's own constraint, and for a dim that equals an expression, what follows from that.
    pub fn constraint(&mut self, name: &str) -> Constraint {
        let own = self.knowledge.constraint(name);
        if self.knowledge.definition(name).is_none() {
            return own;
        }
        let value = self.normalize(&Expr::dim(name));
        let narrow = |bound: Option<i128>| bound.and_then(|bound| i64::try_from(bound).ok());
        let implied = Constraint {
            mul: narrow(Some(value.content())).filter(|_| value.degree() > 0).unwrap_or(1),
            min: narrow(value.bounds().low).unwrap_or(0),
            max: narrow(value.bounds().high),
            is_static: false,
        };
        own.and(&implied).unwrap_or(own)
    }

    pub(super) fn entails(&mut self, goal: &Condition) -> bool {
        goal.decide(&mut Normal::bounds).unwrap_or_else(|| {
            let dims = super::dims_of(goal);
            self.assumptions.iter().any(|known| known.dims == dims && known.condition == *goal)
        })
    }

    pub(super) fn is_contradictory(&mut self) -> bool {
        self.assumptions.iter().any(|known| known.condition.decide(&mut Normal::bounds) == Some(false))
    }

    pub(super) fn is_at_most(&mut self, left: &Normal, right: &Normal) -> bool {
        Condition::at_most(left, right).is_some_and(|goal| self.entails(&goal))
    }

    pub(super) fn constant_value(&mut self, value: &Normal) -> Option<i128> {
        value.bounds().as_point()
    }
}
