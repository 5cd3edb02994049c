//! Finds constraints that would make a claim hold.

use std::collections::BTreeSet;

use crate::{Claim, Constraint, Expr, Facts, Node};

/// The most dims, and the most factors, that are tried for one claim.
const MAX_DIMS: usize = 6;
const MAX_FACTORS: usize = 12;
const MAX_BOUND: i64 = 1 << 48;

type Suggestion = Vec<(String, Constraint)>;

impl Facts {
    /// Satisfiable constraints that, added to these facts, are proved to make `claim` hold. As few dims as
    /// possible are constrained, as weakly as the search finds. The list is empty if the claim already holds.
    pub fn suggest(&self, claim: &Claim) -> Option<Vec<(String, Constraint)>> {
        let mut facts = self.unrecorded();
        let mut all: Suggestion = Vec::new();
        for conjunct in claim.conjuncts() {
            let found = Search::new(&facts, &conjunct).run()?;
            facts = with(&facts, &found)?;
            for (name, constraint) in found {
                match all.iter_mut().find(|(other, _)| *other == name) {
                    Some((_, earlier)) => *earlier = earlier.and(&constraint).ok()?,
                    None => all.push((name, constraint)),
                }
            }
        }
        with(self, &all)?.holds(claim).then_some(all)
    }
}

fn with(facts: &Facts, added: &[(String, Constraint)]) -> Option<Facts> {
    let mut extended = facts.clone();
    added.iter().try_for_each(|(name, constraint)| extended.declare(name, constraint)).ok()?;
    Some(extended)
}

#[derive(Clone, Copy)]
enum Side {
    Min,
    Max,
}

struct Search<'a> {
    facts: &'a Facts,
    claim: &'a Claim,
    dims: Vec<String>,
    /// The numbers in the claim, which hint at factors and sizes.
    numbers: BTreeSet<i64>,
}

impl<'a> Search<'a> {
    fn new(facts: &'a Facts, claim: &'a Claim) -> Self {
        let sides: Vec<Expr> = claim.operands().into_iter().map(|side| facts.simplify(side)).collect();
        let dims: BTreeSet<String> = sides.iter().flat_map(Expr::dims).collect();
        let numbers = sides.iter().flat_map(Expr::parts).filter_map(|part| match part.node() {
            Node::Int(value) => value.checked_abs(),
            _ => None,
        });
        Self { facts, claim, dims: dims.into_iter().take(MAX_DIMS).collect(), numbers: numbers.collect() }
    }

    fn run(&self) -> Option<Suggestion> {
        if self.facts.holds(self.claim) {
            return Some(Vec::new());
        }
        if self.facts.holds(&self.claim.negated()) {
            return None;
        }
        let singles = || self.dims.chunks(1);
        let groups = || singles().chain((self.dims.len() > 1).then_some(self.dims.as_slice()));
        let dynamic = Constraint::default();
        let multiples = |dims| self.factors().into_iter().map(move |mul| (dims, Constraint { mul, ..dynamic }));
        let bounded = |(dims, base)| self.bound(dims, base, Side::Min).or_else(|| self.bound(dims, base, Side::Max));
        let found = (groups().flat_map(multiples).find_map(|(dims, mul)| self.accept(dims, mul)))
            .or_else(|| groups().map(|dims| (dims, dynamic)).find_map(bounded))
            .or_else(|| singles().flat_map(multiples).find_map(bounded))
            .or_else(|| singles().find_map(|dims| self.exact_size(dims)))?;
        Some(self.without_needless(found))
    }

    /// Divisors of the claim's numbers and of their product, least first.
    fn factors(&self) -> Vec<i64> {
        let divisors: BTreeSet<i64> = self
            .claim
            .operands()
            .into_iter()
            .flat_map(Expr::divisors)
            .filter_map(|divisor| self.facts.simplify(divisor).as_int())
            .collect();
        if divisors.is_empty() {
            return Vec::new();
        }
        let product = divisors.iter().try_fold(1i64, |product, divisor| product.checked_mul(*divisor));
        let wholes = self.numbers.iter().chain(&divisors).copied().chain(product).filter(|&whole| whole > 1);
        let wholes: BTreeSet<i64> = wholes.take(MAX_FACTORS).collect();
        let parts = wholes
            .iter()
            .flat_map(|&whole| (1..=64).filter(move |part| whole % part == 0).map(move |part| whole / part));
        parts.filter(|&factor| factor > 1).collect::<BTreeSet<_>>().into_iter().collect()
    }

    /// `None` if the constraint cannot be added; otherwise whether it settles the claim.
    fn settles(&self, dims: &[String], constraint: Constraint) -> Option<bool> {
        Some(with(self.facts, &on_each(dims, constraint))?.holds_quickly(self.claim))
    }

    /// Leaving a dim no size but zero settles most claims, and helps nobody.
    fn accept(&self, dims: &[String], constraint: Constraint) -> Option<Suggestion> {
        let suggestion = on_each(dims, constraint);
        let facts = with(self.facts, &suggestion)?;
        let empties = dims.iter().any(|name| facts.constraint(name).single_value() == Some(0));
        (!empties && facts.holds_quickly(self.claim)).then_some(suggestion)
    }

    /// Bisects for the weakest bound that settles the claim.
    fn bound(&self, dims: &[String], base: Constraint, side: Side) -> Option<Suggestion> {
        let at = |limit| match side {
            Side::Min => Constraint { min: limit, ..base },
            Side::Max => Constraint { max: Some(limit), ..base },
        };
        let (mut weak, mut strong): (i64, i64) = match side {
            Side::Min => (0, MAX_BOUND),
            Side::Max => (MAX_BOUND, 1),
        };
        if self.settles(dims, at(strong)) == Some(false) {
            return None;
        }
        while weak.abs_diff(strong) > 1 {
            let middle = weak.midpoint(strong);
            if self.settles(dims, at(middle)) == Some(false) { weak = middle } else { strong = middle }
        }
        // `and(mul(8),max(64))` allows the same sizes as `and(mul(8),max(71))`, and reads better.
        if let (Side::Max, [name]) = (side, dims) {
            strong -= strong % self.facts.constraint(name).and(&base).ok()?.mul;
        }
        self.accept(dims, at(strong))
    }

    fn exact_size(&self, dims: &[String]) -> Option<Suggestion> {
        // The least size at which an equality's larger side catches up is the only one that can satisfy it.
        let solved = match self.claim {
            Claim::Compare(_, left, right) => [left.at_least(right), left.at_most(right)].map(|reached| {
                let found = Search::new(self.facts, &reached).bound(dims, Constraint::default(), Side::Min)?;
                Some(found.first()?.1.min)
            }),
            _ => [None, None],
        };
        let sizes = solved.into_iter().flatten().chain(self.numbers.iter().copied().take(MAX_FACTORS)).chain([1]);
        sizes.map(Constraint::exactly).find_map(|size| self.accept(dims, size))
    }

    fn without_needless(&self, mut suggestion: Suggestion) -> Suggestion {
        for index in (0..suggestion.len()).rev() {
            let mut fewer = suggestion.clone();
            fewer.remove(index);
            if with(self.facts, &fewer).is_some_and(|facts| facts.holds_quickly(self.claim)) {
                suggestion = fewer;
            }
        }
        suggestion
    }
}

fn on_each(dims: &[String], constraint: Constraint) -> Suggestion {
    dims.iter().map(|name| (name.clone(), constraint)).collect()
}
