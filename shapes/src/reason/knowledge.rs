//! What has been declared and assumed, sorted into the forms that reasoning uses.

use rustc_hash::FxHashMap;

use super::rewrite::{RULES, Rule};
use crate::{Claim, Constraint, Expr, ShapeError};

#[derive(Clone, Debug)]
struct Dim {
    /// How many dims were known before this one.
    rank: usize,
    constraint: Constraint,
    /// An equal expression over dims of lower rank.
    definition: Option<Expr>,
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Knowledge {
    dims: FxHashMap<String, Dim>,
    /// The assumed claims that are neither a constraint nor a definition.
    relations: Vec<Claim>,
    /// Lets a test slip in a wrong rule.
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

    pub fn relations(&self) -> &[Claim] {
        &self.relations
    }

    /// Whether constraints are all that is known.
    pub(super) fn is_unrelated(&self) -> bool {
        self.relations.is_empty() && self.dims.values().all(|dim| dim.definition.is_none())
    }

    fn entry(&mut self, name: &str) -> &mut Dim {
        let fresh = Dim { rank: self.dims.len(), constraint: Constraint::default(), definition: None };
        self.dims.entry(name.to_owned()).or_insert(fresh)
    }

    pub(super) fn mention(&mut self, name: &str) {
        self.entry(name);
    }

    pub(super) fn constrain(&mut self, name: &str, constraint: &Constraint) -> Result<(), ShapeError> {
        let dim = self.entry(name);
        dim.constraint = dim.constraint.and(constraint)?;
        Ok(())
    }

    pub(super) fn define(&mut self, name: &str, definition: Expr) {
        self.entry(name).definition = Some(definition);
    }

    pub(super) fn relate(&mut self, claim: Claim) {
        self.relations.push(claim);
    }

    /// Removes and returns the relations that `wanted` picks.
    pub(super) fn take_relations(&mut self, wanted: impl Fn(&Claim) -> bool) -> Vec<Claim> {
        self.relations.extract_if(.., |claim| wanted(claim)).collect()
    }
}
