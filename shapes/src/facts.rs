//! What is known of the dims at one point of a program, and the questions that it answers.

use std::fmt::{self, Debug, Display, Formatter};
use std::sync::{Arc, Mutex, PoisonError};

use rpds::VectorSync;

use crate::log::Recorder;
use crate::reason::{Knowledge, Reasoner};
use crate::{Claim, Constraint, Expr, ReasoningLog, ShapeError};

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
    /// All that was declared and assumed, as it was given. A log states its steps under these.
    premises: VectorSync<Claim>,
    recorder: Option<Recorder>,
}

impl Debug for Facts {
    fn fmt(&self, f: &mut Formatter) -> fmt::Result {
        self.knowledge.fmt(f)
    }
}

impl Facts {
    /// Adds to what is known of a dim. After an error the facts are as they were.
    pub fn declare(&mut self, name: &str, constraint: &Constraint) -> Result<(), ShapeError> {
        self.learn(self.knowledge.declaring(name, constraint), constraint.claim_on(&Expr::dim(name)))
    }

    /// Takes `claim` as true from here on, and so its divisors as nonzero. After an error the facts are as
    /// they were.
    pub fn assume(&mut self, claim: &Claim) -> Result<(), ShapeError> {
        self.learn(self.knowledge.assuming(claim), Claim::all(claim.with_nonzero_divisors()))
    }

    fn learn(&mut self, outcome: Result<Knowledge, ShapeError>, premise: Claim) -> Result<(), ShapeError> {
        let checked = outcome.and_then(|knowledge| {
            let knowledge = Arc::new(knowledge);
            let reasoner = Reasoner::new(knowledge.clone());
            if reasoner.is_contradictory_since(&self.knowledge) {
                return Err(ShapeError::Contradiction(premise.clone()));
            }
            Ok((knowledge, Arc::new(Mutex::new(Some(reasoner)))))
        });
        if let Err(ShapeError::Contradiction(_)) = checked {
            self.record("contradiction", || premise.negated());
        }
        (self.knowledge, self.reasoner) = checked?;
        if let Some(recorder) = &mut self.recorder {
            recorder.assume(&premise);
        }
        self.premises.push_back_mut(premise);
        Ok(())
    }

    /// Records every conclusion of these facts, and of clones made from now on, in `log`.
    pub fn record_into(&mut self, log: &ReasoningLog) {
        let recorder = self.recorder.insert(Recorder::new(log));
        self.premises.iter().for_each(|premise| recorder.assume(premise));
        self.reasoner = Arc::default();
    }

    /// A clone that records nothing, for trying out facts that may never be used.
    pub(crate) fn unrecorded(&self) -> Facts {
        Facts { knowledge: self.knowledge.clone(), premises: self.premises.clone(), ..Facts::default() }
    }

    #[cfg(test)]
    pub(crate) fn with_rules(rules: &'static [crate::reason::Rule]) -> Facts {
        let mut facts = Facts::default();
        Arc::make_mut(&mut facts.knowledge).rules = Some(rules);
        facts
    }

    /// Whether these facts are `earlier`, or a clone of them that has learnt more.
    pub(crate) fn has_grown_from(&self, earlier: &Facts) -> bool {
        // A clone shares the premises themselves, so the last one stands for all before it.
        earlier
            .premises
            .last()
            .is_none_or(|last| self.premises.get(earlier.premises.len() - 1).is_some_and(|own| std::ptr::eq(own, last)))
    }

    pub(crate) fn record(&self, reason: &str, conclusion: impl FnOnce() -> Claim) {
        if let Some(recorder) = &self.recorder {
            recorder.conclude(reason, conclusion());
        }
    }

    pub(crate) fn ask<T>(&self, query: impl FnOnce(&mut Reasoner) -> T) -> T {
        let mut reasoner = self.reasoner.lock().unwrap_or_else(PoisonError::into_inner);
        let reasoner = reasoner.get_or_insert_with(|| Reasoner::new(self.knowledge.clone()));
        reasoner.rewrites = self.recorder.as_ref().map(|_| Vec::new());
        let answer = query(reasoner);
        for (rule, instance) in reasoner.rewrites.take().unwrap_or_default() {
            self.record(rule, || instance);
        }
        answer
    }

    /// What was declared of a dim, with the bounds and factors that assumed claims add.
    pub fn constraint(&self, name: &str) -> Constraint {
        let constraint = self.ask(|reasoner| reasoner.constraint(name));
        self.record("constraint", || constraint.claim_on(&Expr::dim(name)));
        constraint
    }

    /// The canonical form. Of dims assumed equal, it uses the one declared first.
    pub fn simplify(&self, expr: &Expr) -> Expr {
        let simple = self.ask(|reasoner| reasoner.simplify(expr));
        if simple != *expr {
            self.record("simplify", || expr.equals(&simple));
        }
        simple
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
        self.proved(claim, self.ask(|reasoner| reasoner.holds(claim)))
    }

    /// Like `holds` with a small budget, for searches that try many claims and can do without any of them.
    pub fn holds_quickly(&self, claim: &Claim) -> bool {
        self.proved(claim, self.ask(|reasoner| reasoner.holds_quickly(claim)))
    }

    fn proved(&self, claim: &Claim, holds: bool) -> bool {
        if holds {
            self.record("prove", || claim.clone());
        }
        holds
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
        let quotient = self.ask(|reasoner| reasoner.exact_div(expr, divisor))?;
        self.record("divide", || (&quotient * divisor).equals(expr));
        Some(quotient)
    }

    pub fn range(&self, expr: &Expr) -> Range {
        let interval = self.ask(|reasoner| reasoner.range(expr));
        let narrow = |bound: Option<i128>| bound?.try_into().ok();
        let range = Range { min: narrow(interval.low), max: narrow(interval.high) };
        range.min.inspect(|&min| self.record("range", || expr.at_least(min)));
        range.max.inspect(|&max| self.record("range", || expr.at_most(max)));
        range
    }

    /// Whether the size can differ between runs: it depends on a dim that is not `static`.
    pub fn is_dynamic(&self, expr: &Expr) -> bool {
        self.simplify(expr).dims().iter().any(|name| !self.knowledge.constraint(name).is_static)
    }
}
