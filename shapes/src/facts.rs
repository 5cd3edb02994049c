//! What is known of the dims at one point of a program, and the questions that it answers.

use std::fmt::{self, Debug, Display, Formatter};
use std::sync::{Arc, Mutex, PoisonError};

use crate::reason::{Knowledge, Reasoner};
use crate::{Claim, Constraint, Expr, ShapeError};

/// Whether a claim holds for all legal sizes, for none, or neither is proved.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Truth {
    True,
    False,
    Unknown,
}

impl Display for Truth {
    fn fmt(&self, f: &mut Formatter) -> fmt::Result {
        f.write_str(match self {
            Self::True => "true",
            Self::False => "false",
            Self::Unknown => "unknown",
        })
    }
}

/// Inclusive bounds on a size; `None` where no 64-bit bound is known.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Range {
    pub min: Option<i64>,
    pub max: Option<i64>,
}

/// Constraints on dims and assumed claims. A clone is cheap, and what is added to it stays in it.
#[derive(Clone, Default)]
pub struct Facts {
    knowledge: Arc<Knowledge>,
    /// Made on the first query, and shared with clones until one of them learns more.
    reasoner: Arc<Mutex<Option<Reasoner>>>,
}

impl Debug for Facts {
    fn fmt(&self, f: &mut Formatter) -> fmt::Result {
        self.knowledge.fmt(f)
    }
}

impl Facts {
    /// Adds to what is known of a dim. After an error the facts are as they were.
    pub fn declare(&mut self, name: &str, constraint: &Constraint) -> Result<(), ShapeError> {
        self.learn(self.knowledge.declaring(name, constraint)?);
        Ok(())
    }

    /// Takes `claim` as true from here on. After an error the facts are as they were.
    pub fn assume(&mut self, claim: &Claim) -> Result<(), ShapeError> {
        self.learn(self.knowledge.assuming(claim)?);
        Ok(())
    }

    fn learn(&mut self, knowledge: Knowledge) {
        self.knowledge = Arc::new(knowledge);
        self.reasoner = Arc::default();
    }

    fn ask<T>(&self, query: impl FnOnce(&mut Reasoner) -> T) -> T {
        let mut reasoner = self.reasoner.lock().unwrap_or_else(PoisonError::into_inner);
        query(reasoner.get_or_insert_with(|| Reasoner::new(self.knowledge.clone())))
    }

    /// What was declared of a dim, with the bounds and factors that assumed claims add.
    pub fn constraint(&self, name: &str) -> Constraint {
        self.ask(|reasoner| reasoner.constraint(name))
    }

    /// The canonical form. Of dims assumed equal, it uses the one declared first.
    pub fn simplify(&self, expr: &Expr) -> Expr {
        self.ask(|reasoner| reasoner.simplify(expr))
    }

    pub fn prove(&self, claim: &Claim) -> Truth {
        if self.holds(claim) {
            Truth::True
        } else if self.holds(&claim.negated()) {
            Truth::False
        } else {
            Truth::Unknown
        }
    }

    /// Whether `claim` is proved for all legal sizes.
    pub fn holds(&self, claim: &Claim) -> bool {
        self.ask(|reasoner| reasoner.holds(claim))
    }

    pub fn equal(&self, left: &Expr, right: &Expr) -> bool {
        left == right || self.holds(&left.equals(right))
    }

    /// Whether `expr` is proved to be a whole multiple of `divisor`.
    pub fn divides(&self, divisor: &Expr, expr: &Expr) -> bool {
        self.exact_div(expr, divisor).is_some()
    }

    /// A quotient with `quotient*divisor == expr` for all legal sizes, also where `divisor` is zero.
    pub fn exact_div(&self, expr: &Expr, divisor: &Expr) -> Option<Expr> {
        self.ask(|reasoner| reasoner.exact_div(expr, divisor))
    }

    pub fn range(&self, expr: &Expr) -> Range {
        let interval = self.ask(|reasoner| reasoner.range(expr));
        let narrow = |bound: Option<i128>| bound?.try_into().ok();
        Range { min: narrow(interval.low), max: narrow(interval.high) }
    }

    /// Whether the size can differ between runs: it depends on a dim that is not `static`.
    pub fn is_dynamic(&self, expr: &Expr) -> bool {
        self.simplify(expr).dims().iter().any(|name| !self.knowledge.constraint(name).is_static)
    }
}
