//! The questions that `Facts` asks.

use super::render::render;
use super::{Condition, Effort, Normal, Reasoner};
use crate::algebra::Interval;
use crate::{BinaryOp, Claim, Constraint, Expr};

/// How often a result is simplified again before it is taken as settled.
const MAX_PASSES: usize = 12;

impl Reasoner {
    pub fn simplify(&mut self, expr: &Expr) -> Expr {
        if let Some(known) = self.simplified.get(expr) {
            return known.clone();
        }
        let simple = self.settle(expr);
        self.simplified.insert(expr.clone(), simple.clone());
        simple
    }

    /// Repeats until a form comes back, which makes `simplify` idempotent.
    fn settle(&mut self, expr: &Expr) -> Expr {
        let mut seen = vec![expr.clone()];
        loop {
            let last = &seen[seen.len() - 1];
            let normal = self.normalize(last);
            let normal = self.shrink(&normal);
            let Some(next) = render(&normal) else { return last.clone() };
            if self.is_unrelated(&normal) || seen.len() == MAX_PASSES {
                return next;
            }
            if let Some(start) = seen.iter().position(|earlier| *earlier == next) {
                return seen.drain(start..).min().unwrap_or(next);
            }
            seen.push(next);
        }
    }

    pub fn holds(&mut self, claim: &Claim) -> bool {
        if let Some(&known) = self.claims.get(claim) {
            return known;
        }
        let holds = self.knowledge.is_stated(claim)
            || self.condition(claim).is_some_and(|condition| self.entails(&condition, Effort::Full));
        self.claims.insert(claim.clone(), holds);
        holds
    }

    pub fn holds_quickly(&mut self, claim: &Claim) -> bool {
        self.knowledge.is_stated(claim)
            || self.condition(claim).is_some_and(|condition| self.entails(&condition, Effort::Quick))
    }

    pub fn exact_div(&mut self, dividend: &Expr, divisor: &Expr) -> Option<Expr> {
        let key = (dividend.clone(), divisor.clone());
        if let Some(known) = self.quotients.get(&key) {
            return known.clone();
        }
        let (dividend, divisor) = (self.normalize(dividend), self.normalize(divisor));
        let quotient = self.exact_quotient(&dividend, &divisor).or_else(|| {
            let (dividend, divisor) = (self.shrink(&dividend), self.shrink(&divisor));
            self.exact_quotient(&dividend, &divisor)
        });
        let quotient = quotient.as_ref().and_then(render).map(|quotient| self.simplify(&quotient));
        self.quotients.insert(key, quotient.clone());
        quotient
    }

    fn exact_quotient(&mut self, dividend: &Normal, divisor: &Normal) -> Option<Normal> {
        if dividend.is_zero() {
            return Some(Normal::zero());
        }
        if let Some(quotient) = self.cancel_factor(dividend, divisor) {
            return Some(quotient);
        }
        // A shared factor may be zero, so it is cancelled before anything is divided.
        let common = dividend.common_term(divisor);
        let (dividend, divisor) = (dividend.exact_div(&common)?, divisor.exact_div(&common)?);
        let remainder = self.remainder(&dividend, &divisor)?;
        // Long products are divided often, when a tensor has many axes, and the solver does not finish on them.
        let effort = if remainder.size() > Effort::Quick.largest_goal() { Effort::Quick } else { Effort::Full };
        self.entails(&Condition::Zero(remainder), effort).then(|| self.apply(BinaryOp::FloorDiv, &dividend, &divisor))
    }

    /// Divides polynomials, or one factor of a product that was too large to multiply out.
    fn cancel_factor(&mut self, dividend: &Normal, divisor: &Normal) -> Option<Normal> {
        dividend.exact_div(divisor).or_else(|| {
            let (left, right) = dividend.as_atom()?.operands_of(BinaryOp::Mul)?;
            let (left, right) = match self.cancel_factor(right, divisor) {
                Some(right) => (left.clone(), right),
                None => (self.cancel_factor(left, divisor)?, right.clone()),
            };
            Some(self.apply(BinaryOp::Mul, &left, &right))
        })
    }

    pub fn range(&mut self, expr: &Expr) -> Interval {
        if let Some(&known) = self.ranges.get(expr) {
            return known;
        }
        let normal = self.normalize(expr);
        let range = self.tight_bounds(&normal);
        self.ranges.insert(expr.clone(), range);
        range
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
}
