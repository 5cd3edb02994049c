//! Brings expressions and claims into polynomial normal form.

use std::sync::Arc;

use super::{Atom, Condition, Normal, Reasoner};
use crate::{BinaryOp, Claim, Comparison, Expr, Node};

/// The most operands of one `min` or `max` that are compared pair by pair.
const MAX_COMPARED_OPERANDS: usize = 16;

/// Past this size a result may not outgrow its operands.
const MAX_EXPANDED_SIZE: usize = 1024;

/// `op` on the operands as they are.
pub(super) fn unreduced(op: BinaryOp, left: Normal, right: Normal) -> Normal {
    Normal::variable(Atom::apply(op, left, right))
}

impl Reasoner {
    pub(super) fn normalize(&mut self, expr: &Expr) -> Normal {
        // Operands are visited from a list, since a long chain would overflow the stack.
        let mut pending = vec![expr.clone()];
        while let Some(next) = pending.pop() {
            if self.normal_forms.contains_key(&next) {
                continue;
            }
            match self.normalize_top(&next) {
                Ok(normal) => drop(self.normal_forms.insert(next, normal)),
                Err(missing) => pending.extend([next, missing]),
            }
        }
        self.normal_forms[expr].clone()
    }

    /// The normal form of `expr`, or else a part of it that must be normalised first.
    fn normalize_top(&mut self, expr: &Expr) -> Result<Normal, Expr> {
        let known = |part: &Expr| self.normal_forms.get(part).cloned().ok_or_else(|| part.clone());
        match expr.node() {
            Node::Int(value) => Ok(Normal::constant((*value).into())),
            Node::Dim(name) => self.knowledge.definition(name).map_or_else(|| Ok(self.free_dim(name)), known),
            Node::Binary(op, left, right) => {
                let (left, right) = (known(left)?, known(right)?);
                Ok(self.apply(*op, &left, &right))
            }
        }
    }

    fn free_dim(&self, name: &Arc<str>) -> Normal {
        let constraint = self.knowledge.constraint(name);
        match constraint.single_value() {
            Some(value) => Normal::constant(value.into()),
            None => {
                let multiple = Normal::variable(Atom::dim(name.clone(), &constraint));
                multiple.map_coefficients(|_| constraint.mul.into())
            }
        }
    }

    pub(super) fn apply(&mut self, op: BinaryOp, left: &Normal, right: &Normal) -> Normal {
        let reduced = match op {
            BinaryOp::Add => left.plus(right),
            BinaryOp::Sub => left.minus(right),
            BinaryOp::Mul => left.times(right),
            _ => self.reduce(op, left, right),
        };
        // Multiplying out copies atoms, which would double the size at each level of a deep expression.
        let is_modest = |result: &Normal| {
            let coefficients = 2 * result.terms().len();
            result.size()
                <= left.size().saturating_add(right.size()).saturating_add(coefficients + 2).max(MAX_EXPANDED_SIZE)
        };
        reduced.filter(is_modest).unwrap_or_else(|| unreduced(op, left.clone(), right.clone()))
    }

    /// A division or an extremum. These may call the prover, so they are remembered.
    fn reduce(&mut self, op: BinaryOp, left: &Normal, right: &Normal) -> Option<Normal> {
        let key = (op, left.clone(), right.clone());
        if let Some(known) = self.reductions.get(&key) {
            return Some(known.clone());
        }
        let reduced = match op {
            BinaryOp::FloorDiv => self.quotient(left, right),
            BinaryOp::Mod => self.remainder(left, right),
            _ => self.extremum(op, left, right),
        }?;
        self.reductions.insert(key, reduced.clone());
        Some(reduced)
    }

    /// A sorted chain of the operands that can be the least (for `min`) or the greatest.
    fn extremum(&mut self, op: BinaryOp, left: &Normal, right: &Normal) -> Option<Normal> {
        let mut kept = chain_operands(op, left);
        let added = chain_operands(op, right);
        if kept.len() + added.len() > MAX_COMPARED_OPERANDS {
            return None;
        }
        for operand in added {
            if !kept.iter().any(|other| self.wins(op, other, &operand)) {
                kept.retain(|other| !self.wins(op, &operand, other));
                kept.push(operand);
            }
        }
        kept.sort_by(|left, right| left.is_zero().cmp(&right.is_zero()).then_with(|| left.cmp(right)));
        kept.into_iter().reduce(|chain, operand| unreduced(op, chain, operand))
    }

    fn wins(&mut self, op: BinaryOp, winner: &Normal, loser: &Normal) -> bool {
        if op == BinaryOp::Min { self.is_at_most(winner, loser) } else { self.is_at_most(loser, winner) }
    }

    /// `None` if a coefficient overflows.
    pub(super) fn condition(&mut self, claim: &Claim) -> Option<Condition> {
        let mut each = |parts: &[Claim]| parts.iter().map(|part| self.condition(part)).collect::<Option<_>>();
        match claim {
            Claim::Bool(value) => Some(Condition::constant(*value)),
            Claim::And(parts) => Some(Condition::All(each(parts)?)),
            Claim::Or(parts) => Some(Condition::Any(each(parts)?)),
            Claim::Not(inner) => self.condition(inner)?.negated(),
            Claim::Compare(comparison, left, right) => {
                let (left, right) = (self.normalize(left), self.normalize(right));
                match comparison {
                    Comparison::Eq => Condition::equal(&left, &right),
                    Comparison::Ne => Condition::equal(&left, &right)?.negated(),
                    Comparison::Lt => Condition::below(&left, &right),
                    Comparison::Le => Condition::at_most(&left, &right),
                    Comparison::Gt => Condition::below(&right, &left),
                    Comparison::Ge => Condition::at_most(&right, &left),
                }
            }
        }
    }
}

fn chain_operands(op: BinaryOp, chain: &Normal) -> Vec<Normal> {
    let mut operands = Vec::new();
    let mut pending = vec![chain];
    while let Some(next) = pending.pop() {
        match next.as_atom().and_then(|atom| atom.operands_of(op)) {
            Some((left, right)) if operands.len() <= MAX_COMPARED_OPERANDS => pending.extend([left, right]),
            _ => operands.push(next.clone()),
        }
    }
    operands
}
