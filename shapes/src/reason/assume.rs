//! Adds to what is known. A claim becomes a dim's constraint or its definition where it can.

use std::collections::VecDeque;
use std::sync::Arc;

use num_integer::Integer;

use super::atom::Kind;
use super::render::render;
use super::{Atom, Condition, Knowledge, Normal, Reasoner};
use crate::{BinaryOp, Claim, Constraint, Expr, ShapeError};

/// How often one assumption may send earlier relations back to be sorted again.
const MAX_REVISITS: usize = 64;
/// The most relations that a new constraint sends back. The others still hold, under the dim's earlier constraint.
const MAX_REVISITED: usize = 16;

/// Definitions in terms of each other can double in size at each step, so a larger one stays a relation.
const MAX_DEFINITION_SIZE: usize = 512;

/// The best use of one claim.
enum Reading {
    Redundant,
    Impossible,
    Constraint(String, Constraint),
    /// `name == multiple//factor`, with no remainder.
    Definition {
        name: String,
        multiple: Expr,
        factor: i64,
    },
    /// A simpler claim that says the same.
    Equivalent(Claim),
    Relation(Condition),
}

impl Knowledge {
    pub fn declaring(&self, name: &str, constraint: &Constraint) -> Result<Knowledge, ShapeError> {
        let mut extended = self.clone();
        let is_tied = self.rank(name).is_some() && !self.is_unrelated();
        if is_tied {
            self.constraint(name).and(constraint)?;
            extended = self.assuming(&constraint.claim_on(&Expr::dim(name)))?;
        }
        let before = extended.constraint(name);
        extended.constrain(name, constraint)?;
        if extended.constraint(name) != before {
            let relations = extended.take_relations(name, MAX_REVISITED);
            let impossible = || ShapeError::Contradiction(constraint.claim_on(&Expr::dim(name)));
            extended.absorb(relations.into()).ok_or_else(impossible)?;
        }
        Ok(extended)
    }

    pub fn assuming(&self, claim: &Claim) -> Result<Knowledge, ShapeError> {
        let mut extended = self.clone();
        for name in claim.operands().into_iter().flat_map(Expr::parts).filter_map(Expr::as_dim) {
            extended.mention(name);
        }
        extended.state(claim.clone());
        let absorbed = extended.absorb(claim.with_nonzero_divisors().into());
        absorbed.map(|()| extended).ok_or_else(|| ShapeError::Contradiction(claim.clone()))
    }

    /// `None` on a contradiction.
    fn absorb(&mut self, mut pending: VecDeque<Claim>) -> Option<()> {
        let mut revisits = 0;
        while let Some(claim) = pending.pop_front() {
            match self.read(&claim) {
                Reading::Redundant => {}
                Reading::Impossible => return None,
                Reading::Equivalent(simpler) => pending.push_front(simpler),
                Reading::Relation(condition) => self.relate(claim, condition),
                Reading::Constraint(name, constraint) => {
                    self.constrain(&name, &constraint).ok()?;
                    if revisits < MAX_REVISITS {
                        revisits += 1;
                        pending.extend(self.take_relations(&name, MAX_REVISITED));
                    }
                }
                Reading::Definition { name, multiple, factor } => {
                    let definition = multiple.floor_div(factor);
                    pending.push_back(multiple.modulo(factor).equals(0));
                    pending.extend(self.constraint(&name).claim_on(&definition).conjuncts());
                    self.define(&name, definition);
                    pending.extend(self.take_relations(&name, usize::MAX));
                }
            }
        }
        Some(())
    }

    fn read(&self, claim: &Claim) -> Reading {
        let mut plain = Reasoner::without_relations(Arc::new(self.clone()));
        // A claim whose numbers overflow is of no use in a proof.
        let Some(condition) = plain.condition(claim) else { return Reading::Redundant };
        match condition.decide(&mut Normal::bounds) {
            Some(true) => Reading::Redundant,
            Some(false) => Reading::Impossible,
            None => match &condition {
                Condition::NonNegative(value) => as_bound(value),
                Condition::NonZero(value) => as_excluded_end(value),
                Condition::Zero(value) => as_exact_size(value)
                    .or_else(|| as_multiple(value))
                    .or_else(|| as_order(value))
                    .or_else(|| self.as_definition(value)),
                Condition::All(_) | Condition::Any(_) => None,
            }
            .unwrap_or(Reading::Relation(condition)),
        }
    }

    /// Solves `value == 0` for its latest dim, if that occurs once and linearly.
    fn as_definition(&self, value: &Normal) -> Option<Reading> {
        let value = value.exact_div(&Normal::constant(value.content()))?;
        let latest = value.dims().into_iter().max_by_key(|dim| dim.dim_name().and_then(|name| self.rank(name)))?;
        let (_, coefficient) = value.linear_terms().find(|(atom, _)| **atom == latest)?;
        let rest = value.minus(&Normal::variable(latest.clone()).scaled(coefficient)?)?;
        if rest.size() > MAX_DEFINITION_SIZE || rest.dims().contains(&latest) {
            return None;
        }
        let (name, mul) = dim_parts(&latest)?;
        let common = coefficient.gcd(&mul);
        let multiple = render(&rest.scaled(-coefficient.signum() * (mul / common))?)?;
        Some(Reading::Definition { name, multiple, factor: (coefficient.abs() / common).try_into().ok()? })
    }
}

impl Claim {
    /// The conjuncts, after what they imply by having a value at all: that their divisors are not zero.
    pub(crate) fn with_nonzero_divisors(&self) -> Vec<Claim> {
        let mut all = Vec::new();
        for conjunct in self.conjuncts() {
            if let Claim::Compare(_, left, right) = &conjunct {
                let divisors = left.divisors().chain(right.divisors());
                let doubtful = divisors.filter(|divisor| divisor.as_int().is_none_or(|value| value == 0));
                all.extend(doubtful.map(|divisor| divisor.differs(0)));
            }
            all.push(conjunct);
        }
        all
    }
}

fn dim_parts(atom: &Atom) -> Option<(String, i128)> {
    match atom.kind() {
        Kind::Dim { name, mul } => Some((name.to_string(), *mul)),
        Kind::Apply(..) => None,
    }
}

fn size(multiples: i128, mul: i128) -> Option<i64> {
    multiples.checked_mul(mul)?.try_into().ok()
}

/// `a*dim + b >= 0`.
fn as_bound(value: &Normal) -> Option<Reading> {
    let (atom, coefficient) = value.as_affine()?;
    let (name, mul) = dim_parts(atom)?;
    let limit = value.constant_term().div_euclid(coefficient.abs());
    let mut bound = Constraint::default();
    if coefficient > 0 {
        bound.min = size(-limit, mul)?;
    } else {
        bound.max = Some(size(limit, mul)?);
    }
    Some(Reading::Constraint(name, bound))
}

/// `a*dim + b != 0`, where that rules out the dim's least or greatest size.
fn as_excluded_end(value: &Normal) -> Option<Reading> {
    let positive = [value.clone(), value.negated()].into_iter().find(|side| side.bounds().is_at_least(0))?;
    as_bound(&positive.offset(-1)?)
}

/// `a*dim + b == 0`, where `a` is known to divide `b`.
fn as_exact_size(value: &Normal) -> Option<Reading> {
    let (atom, coefficient) = value.as_affine()?;
    let (name, mul) = dim_parts(atom)?;
    Some(Reading::Constraint(name, Constraint::exactly(size(-value.constant_term() / coefficient, mul)?)))
}

/// `min(a, b) == a`, which is `a <= b`, or the like for `max`.
fn as_order(value: &Normal) -> Option<Reading> {
    value.linear_terms().find_map(|(atom, _)| {
        let Kind::Apply(op @ (BinaryOp::Min | BinaryOp::Max), left, right) = atom.kind() else { return None };
        let is_equated = |operand: &Normal| {
            let gap = Normal::variable(atom.clone()).minus(operand);
            gap.and_then(|gap| value.exact_div(&gap)).is_some_and(|factor| factor.as_constant().is_some())
        };
        let (winner, loser) = [(left, right), (right, left)].into_iter().find(|(operand, _)| is_equated(operand))?;
        let (winner, loser) = (render(winner)?, render(loser)?);
        Some(Reading::Equivalent(if *op == BinaryOp::Min { winner.at_most(loser) } else { winner.at_least(loser) }))
    })
}

/// `(a*dim) % k == 0`, or the same written as `k*(dim//k) == dim`.
fn as_multiple(value: &Normal) -> Option<Reading> {
    let (dividend, divisor) = match value.as_affine() {
        Some((atom, _)) if value.constant_term() == 0 => atom.operands_of(BinaryOp::Mod)?,
        _ => value.linear_terms().find_map(|(atom, _)| {
            let (dividend, divisor) = atom.operands_of(BinaryOp::FloorDiv)?;
            let remainder = dividend.minus(&divisor.times(&Normal::variable(atom.clone()))?)?;
            value.exact_div(&remainder)?.as_constant().map(|_| (dividend, divisor))
        })?,
    };
    let (atom, coefficient) = dividend.as_affine().filter(|_| dividend.constant_term() == 0)?;
    let (name, mul) = dim_parts(atom)?;
    let divisor = divisor.as_constant().filter(|&divisor| divisor > 0)?;
    let mul = size(divisor / divisor.gcd(&coefficient), mul)?;
    Some(Reading::Constraint(name, Constraint { mul, ..Constraint::default() }))
}
