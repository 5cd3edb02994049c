//! Proves conditions, by the cheapest means that settles them: intervals, trial sizes, the solver, enumeration.

use super::sample::{TRIALS, fails_among_plain_sizes, holds_everywhere};
use super::{Condition, DimSet, Knowledge, Normal, Reasoner, dims_of, encode};
use crate::algebra::Interval;
use crate::solver::Budget;

/// Bounds are searched for up to this magnitude.
const WIDEST_BOUND: i128 = i64::MAX as i128;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Effort {
    /// For the side conditions of simplification, which are many.
    Quick,
    /// For a claim that the caller asked about.
    Full,
}

impl Effort {
    fn work(self) -> usize {
        match self {
            Self::Quick => 100_000,
            Self::Full => 6_000_000,
        }
    }

    /// The solver would spend its whole budget on reading a larger goal.
    pub fn largest_goal(self) -> usize {
        self.work() / 400
    }
}

/// The relations that bear on some dims.
struct Context<'a> {
    conditions: Vec<&'a Condition>,
    dims: DimSet,
    /// Whether each trial satisfies them all.
    legal: [bool; TRIALS],
}

impl Context<'_> {
    fn trials(&self) -> impl Iterator<Item = usize> {
        (0..TRIALS).filter(|&trial| self.legal[trial])
    }

    fn proves(&self, goal: &Condition, effort: Effort) -> bool {
        if self.conditions.contains(&goal) {
            return true;
        }
        if self.trials().any(|trial| goal.sample(trial) == Some(false))
            || (!self.conditions.is_empty() && fails_among_plain_sizes(goal, &self.conditions))
        {
            return false;
        }
        if goal.polys().into_iter().any(|poly| poly.size() > effort.largest_goal()) {
            return false;
        }
        let Some(opposite) = goal.negated() else { return false };
        let all = [&[&opposite], self.conditions.as_slice()].concat();
        let size = all.iter().flat_map(|condition| condition.polys()).map(Normal::size).fold(1, usize::saturating_add);
        let enumerate = |limit| holds_everywhere(goal, &self.conditions, &self.dims, limit);
        enumerate(Effort::Quick.work() / 32 / size).unwrap_or_else(|| {
            encode::refutes(&all, Budget(effort.work())) || enumerate(effort.work() / 2 / size) == Some(true)
        })
    }
}

impl Reasoner {
    fn context(&self, dims: DimSet) -> Context<'_> {
        let relations = if self.uses_relations { self.knowledge.relations_near(&dims) } else { Vec::new() };
        let mut context = Context { conditions: Vec::new(), dims, legal: [true; TRIALS] };
        for relation in relations {
            context.conditions.push(&relation.condition);
            context.dims.extend(relation.dims.iter().cloned());
            context.legal = std::array::from_fn(|trial| context.legal[trial] && relation.legal[trial]);
        }
        context
    }

    pub(super) fn entails(&mut self, goal: &Condition, effort: Effort) -> bool {
        if let Some(verdict) = goal.decide(&mut Normal::bounds) {
            return verdict;
        }
        let key = (goal.clone(), effort);
        if let Some(&known) = self.entailed.get(&key) {
            return known;
        }
        let proved = match goal {
            Condition::All(parts) => parts.iter().all(|part| self.entails(part, effort)),
            _ => self.context(dims_of(goal)).proves(goal, effort),
        };
        self.entailed.insert(key, proved);
        proved
    }

    /// Whether the relations are proved to have no solution. Those that `earlier` has were checked then.
    pub fn is_contradictory_since(&self, earlier: &Knowledge) -> bool {
        let mut checked = DimSet::new();
        self.knowledge.relations_since(earlier).any(|relation| {
            if relation.dims.is_subset(&checked) {
                return false;
            }
            let context = self.context(relation.dims.clone());
            checked.extend(context.dims.iter().cloned());
            context.proves(&Condition::constant(false), Effort::Quick)
        })
    }

    pub(super) fn is_at_most(&mut self, left: &Normal, right: &Normal) -> bool {
        Condition::at_most(left, right).is_some_and(|goal| self.entails(&goal, Effort::Quick))
    }

    pub(super) fn is_nonzero(&mut self, value: &Normal) -> bool {
        self.entails(&Condition::NonZero(value.clone()), Effort::Quick)
    }

    /// The values at the trial sizes that the assumptions allow.
    fn trial_values<'a>(&self, value: &'a Normal) -> impl Iterator<Item = i128> + use<'a> {
        let legal = if self.uses_relations { self.context(value.dims()).legal } else { [true; TRIALS] };
        (0..TRIALS).filter(move |&trial| legal[trial]).filter_map(|trial| value.sample(trial))
    }

    /// The value, if it is proved to be the same at all legal sizes.
    pub(super) fn constant_value(&mut self, value: &Normal) -> Option<i128> {
        if let Some(only) = value.bounds().as_point() {
            return Some(only);
        }
        let mut seen = self.trial_values(value);
        let guesses = match seen.next() {
            Some(first) if seen.all(|other| other == first) => vec![first],
            Some(_) => return None,
            None => self.values_stated_for(value),
        };
        guesses.into_iter().find(|&guess| {
            let goal = Condition::equal(value, &Normal::constant(guess));
            goal.is_some_and(|goal| self.entails(&goal, Effort::Quick))
        })
    }

    /// Guesses for when no trial is legal: zero, and what is left on dividing by an assumed equality.
    fn values_stated_for(&self, value: &Normal) -> Vec<i128> {
        let stated = self.context(value.dims()).conditions.into_iter().filter_map(|condition| match condition {
            Condition::Zero(zero) => value.div_rem(zero)?.1.as_constant(),
            _ => None,
        });
        stated.chain([0]).collect()
    }

    /// The polynomials that the equalities which bear on a value make zero, each with no common factor.
    pub(super) fn known_zeros(&self, value: &Normal) -> Vec<Normal> {
        let zeros = self.context(value.dims()).conditions.into_iter().filter_map(|condition| match condition {
            Condition::Zero(zero) => zero.exact_div(&Normal::constant(zero.content())),
            _ => None,
        });
        zeros.collect()
    }

    /// The tightest bounds that can be proved.
    pub(super) fn tight_bounds(&mut self, value: &Normal) -> Interval {
        let is_exact = value.degree() < 2 && value.is_plain() && self.context(value.dims()).conditions.is_empty();
        if is_exact {
            return value.bounds();
        }
        let low = self.least_upper_bound(&value.negated()).and_then(i128::checked_neg);
        Interval { low, high: self.least_upper_bound(value) }
    }

    fn least_upper_bound(&mut self, value: &Normal) -> Option<i128> {
        let Interval { low, high } = value.bounds();
        let reached = self.trial_values(value).max().or(low).unwrap_or(-WIDEST_BOUND);
        if reached.unsigned_abs() > WIDEST_BOUND.unsigned_abs() {
            return high;
        }
        let mut is_bound = |bound| self.is_at_most(value, &Normal::constant(bound));
        let mut proved = high.filter(|high| high.unsigned_abs() <= WIDEST_BOUND.unsigned_abs());
        if proved.is_none() && is_bound(WIDEST_BOUND) {
            proved = Some(WIDEST_BOUND);
        }
        let Some(mut proved) = proved else { return high };
        // The answer is most often at one end, so both are tried before bisecting.
        let mut refused = reached - 1;
        let mut ends = [reached, proved - 1].into_iter();
        while proved - refused > 1 {
            let probe = ends.next().unwrap_or(refused + (proved - refused) / 2);
            if is_bound(probe) { proved = probe } else { refused = probe }
        }
        Some(proved)
    }
}
