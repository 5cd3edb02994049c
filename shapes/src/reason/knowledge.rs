//! What has been declared and assumed, sorted into the forms that reasoning uses.
//!
//! The collections are persistent, so a clone is free, and adding a fact costs the same however many there are.

use std::collections::{BTreeSet, VecDeque};
use std::hash::BuildHasherDefault;
use std::sync::Arc;

use rpds::{HashTrieMapSync, HashTrieSetSync, RedBlackTreeSetSync};
use rustc_hash::{FxHashSet, FxHasher};

use super::rewrite::{RULES, Rule};
use super::sample::TRIALS;
use super::{Atom, Condition, DimSet, dims_of};
use crate::{Claim, Constraint, Expr, ShapeError};

type Hasher = BuildHasherDefault<FxHasher>;

/// The most relations that one query uses.
const MAX_USED: usize = 48;
/// Past this many, a query takes no more relations that only tie its dims to later ones. These seldom help.
const MAX_USED_WITH_LATER: usize = 16;

/// An assumed claim that is neither a constraint nor a definition.
#[derive(Debug)]
pub(super) struct Relation {
    pub claim: Claim,
    /// It is normalised without the relations, or it would simplify itself away.
    pub condition: Condition,
    pub dims: DimSet,
    /// Whether each trial satisfies it.
    pub legal: [bool; TRIALS],
}

impl Relation {
    fn dim_names(&self) -> impl Iterator<Item = &str> {
        self.dims.iter().filter_map(Atom::dim_name)
    }
}

#[derive(Clone, Debug, Default)]
struct Dim {
    /// How many dims were known before this one.
    rank: usize,
    constraint: Constraint,
    /// An equal expression over dims of lower rank.
    definition: Option<Expr>,
    /// The numbers of the relations in which no dim has a higher rank than this one.
    with_earlier: RedBlackTreeSetSync<usize>,
    /// The numbers of its other relations.
    with_later: RedBlackTreeSetSync<usize>,
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Knowledge {
    dims: HashTrieMapSync<String, Dim, Hasher>,
    /// By number, counting up as they are added.
    relations: HashTrieMapSync<usize, Arc<Relation>, Hasher>,
    next_relation: usize,
    has_definitions: bool,
    /// Each assumed claim as it was given. It holds even if a query is too far from its relation to use that.
    stated: HashTrieSetSync<Claim, Hasher>,
    /// Lets a test change the rules.
    #[cfg(test)]
    pub rules: Option<&'static [Rule]>,
}

impl Knowledge {
    pub fn constraint(&self, name: &str) -> Constraint {
        self.dims.get(name).map(|dim| dim.constraint).unwrap_or_default()
    }

    pub fn definition(&self, name: &str) -> Option<&Expr> {
        self.dims.get(name)?.definition.as_ref()
    }

    pub fn rank(&self, name: &str) -> Option<usize> {
        self.dims.get(name).map(|dim| dim.rank)
    }

    pub(super) fn rules(&self) -> &'static [Rule] {
        #[cfg(test)]
        if let Some(rules) = self.rules {
            return rules;
        }
        &RULES
    }

    pub(super) fn is_stated(&self, claim: &Claim) -> bool {
        self.stated.contains(claim)
    }

    /// Whether constraints are all that is known.
    pub(super) fn is_unrelated(&self) -> bool {
        self.relations.is_empty() && !self.has_definitions
    }

    pub(super) fn has_relations(&self) -> bool {
        !self.relations.is_empty()
    }

    pub(super) fn is_in_relation(&self, name: &str) -> bool {
        self.dims.get(name).is_some_and(|dim| !dim.with_earlier.is_empty() || !dim.with_later.is_empty())
    }

    /// The relations that are linked to some dims, directly or through each other, oldest first. If there are too
    /// many, the nearest and newest are taken.
    pub(super) fn relations_near(&self, dims: &DimSet) -> Vec<&Arc<Relation>> {
        let (mut chosen, mut seen) = (BTreeSet::new(), FxHashSet::default());
        // The dims take turns, so that one with many relations does not crowd out the others.
        let (mut with_earlier, mut with_later) = (VecDeque::new(), VecDeque::new());
        let mut reached: Vec<&str> = dims.iter().filter_map(Atom::dim_name).collect();
        while chosen.len() < MAX_USED {
            for dim in reached.drain(..).filter(|&name| seen.insert(name)).filter_map(|name| self.dims.get(name)) {
                with_earlier.extend((!dim.with_earlier.is_empty()).then(|| dim.with_earlier.iter().rev()));
                with_later.extend((!dim.with_later.is_empty()).then(|| dim.with_later.iter().rev()));
            }
            let takes_later = with_earlier.is_empty() && chosen.len() < MAX_USED_WITH_LATER;
            let turns = if takes_later { &mut with_later } else { &mut with_earlier };
            let Some(mut numbers) = turns.pop_front() else { break };
            if let Some(&number) = numbers.find(|&&number| chosen.insert(number)) {
                reached.extend(self.relations[&number].dim_names());
                turns.push_back(numbers);
            }
        }
        chosen.iter().map(|number| &self.relations[number]).collect()
    }

    /// The relations that have been added, or sorted again, since this was `earlier`.
    pub(super) fn relations_since(&self, earlier: &Self) -> impl Iterator<Item = &Arc<Relation>> {
        (earlier.next_relation..self.next_relation).filter_map(|number| self.relations.get(&number))
    }

    fn entry(&mut self, name: &str) -> &mut Dim {
        self.mention(name);
        self.dims.get_mut(name).expect("the dim has just been mentioned")
    }

    pub(super) fn mention(&mut self, name: &str) {
        if !self.dims.contains_key(name) {
            self.dims.insert_mut(name.to_owned(), Dim { rank: self.dims.size(), ..Dim::default() });
        }
    }

    pub(super) fn state(&mut self, claim: Claim) {
        self.stated.insert_mut(claim);
    }

    pub(super) fn constrain(&mut self, name: &str, constraint: &Constraint) -> Result<(), ShapeError> {
        let dim = self.entry(name);
        dim.constraint = dim.constraint.and(constraint)?;
        Ok(())
    }

    pub(super) fn define(&mut self, name: &str, definition: Expr) {
        self.entry(name).definition = Some(definition);
        self.has_definitions = true;
    }

    pub(super) fn relate(&mut self, claim: Claim, condition: Condition) {
        let legal = std::array::from_fn(|trial| condition.sample(trial) == Some(true));
        let (relation, number) = (Relation { claim, dims: dims_of(&condition), legal, condition }, self.next_relation);
        let latest = relation.dim_names().max_by_key(|name| self.rank(name));
        for name in relation.dim_names() {
            let dim = self.entry(name);
            if Some(name) == latest { &mut dim.with_earlier } else { &mut dim.with_later }.insert_mut(number);
        }
        self.relations.insert_mut(number, Arc::new(relation));
        self.next_relation += 1;
    }

    /// Removes a dim's newest relations, up to `limit` of each kind, and returns them oldest first.
    pub(super) fn take_relations(&mut self, name: &str, limit: usize) -> Vec<Claim> {
        let Some(dim) = self.dims.get(name) else { return Vec::new() };
        let kinds = [&dim.with_earlier, &dim.with_later].into_iter();
        let numbers: BTreeSet<usize> = kinds.flat_map(|numbers| numbers.iter().rev().take(limit)).copied().collect();
        let take = |number| {
            let relation = self.relations[&number].clone();
            self.relations.remove_mut(&number);
            for name in relation.dim_names() {
                let dim = self.entry(name);
                dim.with_earlier.remove_mut(&number);
                dim.with_later.remove_mut(&number);
            }
            relation.claim.clone()
        };
        numbers.into_iter().map(take).collect()
    }
}
