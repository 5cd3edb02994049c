//! A conjunction of constraints, and the steps that shrink it without splitting it into cases.

use std::collections::BTreeMap;

use super::bounds::Bounds;
use super::{Budget, Formula, Poly, Variable, nonlinear};

/// How often consequences are drawn before the search goes on; some chains of them never end.
const DEDUCTION_ROUNDS: usize = 4;
/// The cost of one pass over a term, in the budget's units. A long product costs more.
const TERM_COST: usize = 30;

#[derive(Clone, Default)]
pub(super) struct Problem {
    /// Formulas that are not yet sorted into the fields below.
    pending: Vec<Formula>,
    /// `key + value >= 0`, where the key has no constant and no common factor.
    lower_bounds: BTreeMap<Poly, i128>,
    choices: Vec<Vec<Formula>>,
    pub factors: Vec<Poly>,
}

pub(super) enum Reduced {
    Contradiction,
    Open(Bounds),
}

impl Problem {
    pub fn new(formulas: Vec<Formula>, factors: Vec<Poly>) -> Self {
        Self { pending: formulas, factors, ..Self::default() }
    }

    pub fn with(&self, formula: Formula) -> Self {
        let mut extended = self.clone();
        extended.pending.push(formula);
        extended
    }

    /// Polynomials that are at least zero.
    pub fn inequalities(&self) -> Vec<Poly> {
        self.lower_bounds.iter().filter_map(|(poly, constant)| poly.offset(*constant)).collect()
    }

    /// The polynomials that lie in `0..=width`, each with its width.
    pub fn bands(&self) -> impl Iterator<Item = (Poly, i128)> {
        self.lower_bounds.iter().filter(|(poly, _)| poly.terms()[0].1 > 0).filter_map(|(poly, constant)| {
            let width = self.lower_bounds.get(&poly.negated())?.checked_add(*constant)?;
            Some((poly.offset(*constant)?, width))
        })
    }

    /// Removes the earliest disjunction and gives its cases.
    pub fn take_choice(&mut self) -> Option<Vec<Formula>> {
        (!self.choices.is_empty()).then(|| self.choices.remove(0))
    }

    /// `None` if the budget runs out or a number overflows.
    pub fn reduce(&mut self, budget: &mut Budget) -> Option<Reduced> {
        let mut rounds = 0;
        loop {
            for formula in std::mem::take(&mut self.pending) {
                self.add(formula)?;
            }
            let choices = self.choices.iter().flatten().flat_map(Formula::polys);
            let weight = |poly: &Poly| poly.terms().len() * (poly.degree().pow(2) / 16).max(1);
            let terms: usize = self.lower_bounds.keys().chain(choices).map(weight).sum();
            budget.spend(TERM_COST * (terms + 1))?;

            let equalities: Vec<(Poly, i128)> = self.bands().filter(|(_, width)| *width <= 0).collect();
            if self.choices.iter().any(Vec::is_empty) || equalities.iter().any(|(_, width)| *width < 0) {
                return Some(Reduced::Contradiction);
            }
            let solutions = equalities.iter().filter_map(|(poly, _)| solve(poly));
            let simplest =
                solutions.min_by_key(|step| (step.coefficient, step.value.degree(), step.value.terms().len()));
            if let Some(step) = simplest {
                self.substitute(step.variable, &step.value)?;
                continue;
            }
            if equalities.iter().any(|(poly, _)| nonlinear::has_no_root_modulo(poly, budget)) {
                return Some(Reduced::Contradiction);
            }
            let bounds = Bounds::implied_by(&self.inequalities());
            rounds += 1;
            if rounds > DEDUCTION_ROUNDS || !self.deduce(&bounds) {
                return Some(Reduced::Open(bounds));
            }
        }
    }

    fn add(&mut self, formula: Formula) -> Option<()> {
        match formula {
            Formula::NonNegative(poly) => match poly.as_constant() {
                Some(0..) => {}
                Some(_) => self.choices.push(Vec::new()),
                None => {
                    let (key, constant) = tightened(&poly);
                    let known = self.lower_bounds.entry(key).or_insert(constant);
                    *known = constant.min(*known);
                }
            },
            Formula::Zero(poly) => {
                self.add(Formula::NonNegative(poly.negated()))?;
                self.add(Formula::NonNegative(poly))?;
            }
            Formula::NonZero(poly) => {
                let sides = [poly.offset(-1)?, poly.negated().offset(-1)?];
                self.choices.push(sides.map(Formula::NonNegative).into());
            }
            Formula::All(parts) => parts.into_iter().try_for_each(|part| self.add(part))?,
            Formula::Any(mut cases) if cases.len() == 1 => self.add(cases.remove(0))?,
            Formula::Any(cases) => self.choices.push(cases),
        }
        Some(())
    }

    fn substitute(&mut self, variable: Variable, value: &Poly) -> Option<()> {
        let mut change = |poly: &Poly| poly.substitute(&variable, value);
        // An inequality that grows too large is dropped, which only weakens the problem.
        let inequalities = self.inequalities().iter().filter_map(&mut change).map(Formula::NonNegative).collect();
        let mut changed = Self::new(inequalities, self.factors.iter().filter_map(&mut change).collect());
        for cases in self.choices.drain(..) {
            changed.pending.push(Formula::Any(cases).map(&mut change)?);
        }
        *self = changed;
        Some(())
    }

    /// Whether the inequality is one that is held, or a weaker form of one.
    pub fn states(&self, poly: &Poly) -> bool {
        if let Some(value) = poly.as_constant() {
            return value >= 0;
        }
        let (key, constant) = tightened(poly);
        self.lower_bounds.get(&key).is_some_and(|known| *known <= constant)
    }

    /// Adds what the bounds imply, and drops the cases that they rule out. Gives whether anything is new.
    fn deduce(&mut self, bounds: &Bounds) -> bool {
        let mut implied = nonlinear::cancellations(self, bounds);
        for (variable, interval) in bounds.iter() {
            implied.extend(Poly::variable(variable).within(interval));
        }
        implied.retain(|poly| !self.states(poly));
        self.pending.extend(implied.into_iter().map(Formula::NonNegative));

        let verdict = |case: &Formula| case.decide(&mut |poly| bounds.of(poly));
        for mut cases in std::mem::take(&mut self.choices) {
            if cases.iter().any(|case| verdict(case) == Some(true)) {
                continue;
            }
            cases.retain(|case| verdict(case).is_none());
            if cases.len() > 1 { self.choices.push(cases) } else { self.pending.push(Formula::Any(cases)) }
        }
        !self.pending.is_empty()
    }
}

/// The same inequality over the integers, divided by the common factor of its varying terms.
fn tightened(poly: &Poly) -> (Poly, i128) {
    let factor = poly.varying_content();
    (poly.without_constant().map_coefficients(|value| value / factor), poly.constant_term().div_euclid(factor))
}

struct Substitution {
    variable: Variable,
    /// The magnitude of the variable's coefficient in the equality.
    coefficient: i128,
    value: Poly,
}

/// A substitution that uses `equality == 0` to remove a variable, or to make its coefficients smaller.
fn solve(equality: &Poly) -> Option<Substitution> {
    let occurs_once = |variable: &Variable| equality.variables().filter(|other| *other == variable).count() == 1;
    let candidates = equality.linear_terms().filter(|(variable, _)| occurs_once(variable));
    let (&variable, least) = candidates.min_by_key(|(_, coefficient)| coefficient.abs())?;
    if least.abs() > 1 && equality.degree() > 1 {
        return None;
    }
    let own = Poly::variable(variable);
    let solved = own.minus(&equality.map_coefficients(|value| value / least))?;
    // With no unit coefficient this is a step of Euclid's algorithm, and the variable is reused for the rest.
    let value = if least.abs() == 1 { solved } else { solved.plus(&own)? };
    Some(Substitution { variable, coefficient: least.abs(), value })
}
