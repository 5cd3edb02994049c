//! States conditions for the solver: each atom becomes a variable, with constraints that define it.

use rustc_hash::FxHashMap;

use super::atom::Kind;
use super::{Atom, Condition, Normal};
use crate::BinaryOp;
use crate::solver::{self, Budget, Formula, Poly};

/// Past this many variables, atoms are known only by their intervals.
const MAX_DEFINED: usize = 160;

/// Whether the conditions are proved to have no common solution. The first is split into cases first.
pub(super) fn refutes(conditions: &[&Condition], budget: Budget) -> bool {
    let mut encoder = Encoder::default();
    let encoded = conditions.iter().filter_map(|condition| condition.map(&mut |normal| encoder.poly(normal)));
    let mut formulas: Vec<Formula> = encoded.collect();
    formulas.extend(encoder.definitions);
    solver::refutes(formulas, encoder.divisors, budget)
}

#[derive(Default)]
struct Encoder {
    variables: usize,
    atoms: FxHashMap<Atom, Poly>,
    /// The quotient and the remainder for each dividend and divisor.
    divisions: FxHashMap<(Poly, Poly), (Poly, Poly)>,
    minima: FxHashMap<(Poly, Poly), Poly>,
    definitions: Vec<Formula>,
    divisors: Vec<Poly>,
}

impl Encoder {
    fn fresh(&mut self) -> Poly {
        self.variables += 1;
        Poly::variable(self.variables)
    }

    fn poly(&mut self, normal: &Normal) -> Option<Poly> {
        normal.compose(|atom| Some(self.atom(atom)))
    }

    fn atom(&mut self, atom: &Atom) -> Poly {
        if let Some(known) = self.atoms.get(atom) {
            return known.clone();
        }
        let own = self.fresh();
        let value = match atom.kind() {
            Kind::Apply(op, left, right) if self.variables < MAX_DEFINED => self.define(*op, left, right),
            _ => None,
        };
        let value = value.unwrap_or(own);
        self.definitions.extend(value.within(atom.interval()).map(Formula::NonNegative));
        self.atoms.insert(atom.clone(), value.clone());
        value
    }

    fn define(&mut self, op: BinaryOp, left: &Normal, right: &Normal) -> Option<Poly> {
        let is_positive = right.bounds().is_at_least(1);
        let (left, right) = (self.poly(left)?, self.poly(right)?);
        match op {
            BinaryOp::FloorDiv => Some(self.division(left, right, is_positive)?.0),
            BinaryOp::Mod => Some(self.division(left, right, is_positive)?.1),
            BinaryOp::Min => self.least(&left, &right),
            BinaryOp::Max => left.plus(&right)?.minus(&self.least(&left, &right)?),
            // These are atoms only because they were too large to multiply out.
            BinaryOp::Add | BinaryOp::Sub | BinaryOp::Mul => None,
        }
    }

    fn least(&mut self, left: &Poly, right: &Poly) -> Option<Poly> {
        let key = (left.min(right).clone(), left.max(right).clone());
        if let Some(known) = self.minima.get(&key) {
            return Some(known.clone());
        }
        let least = self.fresh();
        let second = Formula::All(vec![Formula::equal(&least, right)?, Formula::below(right, left)?]);
        self.definitions.extend([
            Formula::at_most(&least, left)?,
            Formula::at_most(&least, right)?,
            Formula::Any(vec![Formula::equal(&least, left)?, second]),
        ]);
        self.minima.insert(key, least.clone());
        Some(least)
    }

    fn division(&mut self, dividend: Poly, divisor: Poly, is_positive: bool) -> Option<(Poly, Poly)> {
        let key = (dividend, divisor);
        if let Some(known) = self.divisions.get(&key) {
            return Some(known.clone());
        }
        let (dividend, divisor) = &key;
        let quotient = self.fresh();
        let rest = dividend.minus(&divisor.times(&quotient)?)?;
        let in_range = |rest: &Poly, divisor: &Poly| {
            let positive = Formula::below(&Poly::zero(), divisor)?;
            Some(vec![positive, Formula::NonNegative(rest.clone()), Formula::below(rest, divisor)?])
        };
        let mut by_positive = in_range(&rest, divisor)?;
        let remainder = if is_positive {
            self.definitions.extend(by_positive);
            rest
        } else {
            let remainder = self.fresh();
            let mut by_negative = in_range(&rest.negated(), &divisor.negated())?;
            by_positive.push(Formula::equal(&remainder, &rest)?);
            by_negative.push(Formula::equal(&remainder, &rest)?);
            let by_zero = Formula::Zero(divisor.clone());
            self.definitions.push(Formula::Any(vec![by_zero, Formula::All(by_positive), Formula::All(by_negative)]));
            remainder
        };
        self.divisors.push(divisor.clone());
        self.divisions.insert(key, (quotient.clone(), remainder.clone()));
        Some((quotient, remainder))
    }
}
