//! Looks for a smaller normal form with the same value, across the terms of a sum.

use super::atom::Kind;
use super::{Atom, Normal, Reasoner};
use crate::algebra::Monomial;

/// Larger sums are left in normal form, and larger atoms as they are.
const MAX_TERMS: usize = 256;
const MAX_ATOM_SIZE: usize = 200;
/// The most plainer expressions that a sum's divisions and extrema are compared with.
const MAX_GUESSES: usize = 24;

impl Reasoner {
    pub(super) fn shrink(&mut self, normal: &Normal) -> Normal {
        if self.is_unrelated(normal) {
            return normal.clone();
        }
        if let Some(known) = self.shrunk.get(normal) {
            return known.clone();
        }
        let mut best = self.constant_value(normal).map_or_else(|| normal.clone(), Normal::constant);
        if !best.is_plain() && best.terms().len() <= MAX_TERMS {
            let inside = best.compose(|atom| Some(self.shrink_operands(atom)));
            best = inside.filter(|inside| inside.size() <= best.size()).unwrap_or(best);
            while let Some(smaller) = self.by_rewriting(&best).or_else(|| self.by_guessing(&best)) {
                best = smaller;
            }
        }
        self.shrunk.insert(normal.clone(), best.clone());
        best
    }

    fn shrink_operands(&mut self, atom: &Atom) -> Normal {
        match atom.kind() {
            Kind::Apply(op, left, right) if atom.size() <= MAX_ATOM_SIZE => {
                let (left, right) = (self.shrink(left), self.shrink(right));
                self.apply(*op, &left, &right)
            }
            _ => Normal::variable(atom.clone()),
        }
    }

    /// Puts each term in turn into the form that makes the sum smallest. `None` if that gains nothing.
    fn by_rewriting(&mut self, sum: &Normal) -> Option<Normal> {
        let mut best = sum.clone();
        for term @ (monomial, coefficient) in sum.terms() {
            let is_open = |atom: &&Atom| atom.dim_name().is_none() && atom.size() <= MAX_ATOM_SIZE;
            for atom in monomial.factors().iter().filter(is_open) {
                if !best.terms().contains(term) {
                    break;
                }
                let others = best.minus(&Normal::term(monomial.clone(), *coefficient))?;
                let cofactor = Normal::term(monomial.divided_by(&Monomial::new(vec![atom.clone()]))?, *coefficient);
                let forms = self.other_forms(&cofactor, atom);
                let smallest = forms.iter().filter_map(|form| others.plus(form)).min_by_key(Normal::size);
                best = smallest.filter(|smallest| smallest.size() < best.size()).unwrap_or(best);
            }
        }
        (best.size() < sum.size()).then_some(best)
    }

    /// Tries whether the terms that are not plain add up to a constant, plus or minus one of their own parts.
    /// Trial sizes dismiss nearly all guesses, and the prover confirms the rest.
    fn by_guessing(&mut self, sum: &Normal) -> Option<Normal> {
        let is_plain = |monomial: &Monomial<Atom>| monomial.factors().iter().all(|atom| atom.dim_name().is_some());
        let hard = Normal::from_terms(sum.terms().iter().filter(|term| !is_plain(&term.0)).cloned().collect())?;
        if hard.is_zero() || hard.size() > MAX_ATOM_SIZE {
            return None;
        }
        let mut parts = vec![Normal::zero()];
        for atom in hard.atoms() {
            parts.push(Normal::variable(atom.clone()));
            if let Kind::Apply(_, left, right) = atom.kind() {
                parts.extend([left, right].map(Normal::without_constant));
            }
        }
        parts.sort_by_cached_key(|part| (part.size(), part.clone()));
        parts.dedup();
        parts.truncate(MAX_GUESSES);
        let scale = hard.content();
        let guesses = parts.iter().flat_map(|part| [1, -1, scale, -scale].map(|factor| part.scaled(factor)));
        guesses.flatten().find_map(|guess| {
            let difference = hard.minus(&guess)?;
            let smaller = sum.minus(&difference).filter(|rest| rest.size() < sum.size())?;
            smaller.offset(self.constant_value(&difference)?).filter(|result| result.size() < sum.size())
        })
    }
}
