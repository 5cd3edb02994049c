//! Reasoning under one fixed set of facts.
//!
//! Division by zero has an unspecified value, as in SMT-LIB: a result stands only if it is right whatever
//! that value is.

mod assume;
mod atom;
mod divide;
mod encode;
mod knowledge;
mod normalize;
mod prove;
mod query;
mod render;
mod rewrite;
mod sample;
mod shrink;

use std::sync::Arc;

use rustc_hash::FxHashMap;

use crate::algebra::{Formula, Interval};
use crate::{BinaryOp, Claim, Expr};
use atom::{Atom, DimSet, Normal};
pub(crate) use knowledge::Knowledge;
use prove::Effort;
#[cfg(test)]
pub(crate) use rewrite::Rule;
pub(crate) use rewrite::SharedGraph;

/// A claim in normal form.
type Condition = Formula<Atom>;

/// Answers queries and remembers the answers. No answer depends on what was asked before.
#[derive(Clone, Default)]
pub(crate) struct Reasoner {
    knowledge: Arc<Knowledge>,
    uses_relations: bool,
    /// Uses of rewrite rules that are yet to be logged; `None` if there is no log.
    pub rewrites: Option<Vec<(&'static str, Claim)>>,

    normal_forms: FxHashMap<Expr, Normal>,
    reductions: FxHashMap<(BinaryOp, Normal, Normal), Normal>,
    forms: FxHashMap<(Normal, Atom), Vec<Normal>>,
    shrunk: FxHashMap<Normal, Normal>,
    simplified: FxHashMap<Expr, Expr>,
    quotients: FxHashMap<(Expr, Expr), Option<Expr>>,
    ranges: FxHashMap<Expr, Interval>,
    claims: FxHashMap<Claim, bool>,
    entailed: FxHashMap<(Condition, Effort), bool>,
}

impl Reasoner {
    pub fn new(knowledge: Arc<Knowledge>) -> Self {
        Self { uses_relations: knowledge.has_relations(), ..Self::without_relations(knowledge) }
    }

    fn without_relations(knowledge: Arc<Knowledge>) -> Self {
        Self { knowledge, ..Self::default() }
    }

    /// Whether the value is a polynomial in dims of which only their constraints are known.
    fn is_unrelated(&self, value: &Normal) -> bool {
        let is_free = |name| !self.uses_relations || !self.knowledge.is_in_relation(name);
        value.variables().all(|atom| atom.dim_name().is_some_and(is_free))
    }
}

fn dims_of(condition: &Condition) -> DimSet {
    condition.polys().into_iter().flat_map(Normal::dims).collect()
}
