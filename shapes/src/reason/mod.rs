//! Reasoning under one fixed set of facts.
//!
//! Division by zero has an unspecified value, as in SMT-LIB: a result stands only if it is right whatever
//! that value is.

mod assume;
mod atom;
mod divide;
mod knowledge;
mod normalize;
mod query;
mod render;

use std::sync::Arc;

use rustc_hash::FxHashMap;

use crate::algebra::Formula;
use crate::{Claim, Expr};
use atom::{Atom, DimSet, Normal};
pub(crate) use knowledge::Knowledge;

/// A claim in normal form.
type Condition = Formula<Atom>;

struct Assumption {
    condition: Condition,
    dims: DimSet,
}

/// Answers queries and remembers the answers. No answer depends on what was asked before.
pub(crate) struct Reasoner {
    knowledge: Arc<Knowledge>,
    assumptions: Vec<Assumption>,
    normal_forms: FxHashMap<Expr, Normal>,
    simplified: FxHashMap<Expr, Expr>,
    claims: FxHashMap<Claim, bool>,
}

impl Reasoner {
    pub fn new(knowledge: Arc<Knowledge>) -> Self {
        let mut plain = Self::with_assumptions(knowledge.clone(), Vec::new());
        // An assumption is normalised without the assumptions, or it would simplify itself away.
        let conditions = knowledge.relations().iter().filter_map(|claim| plain.condition(claim));
        let assumptions = conditions.map(|condition| Assumption { dims: dims_of(&condition), condition });
        let assumptions = assumptions.collect();
        Self::with_assumptions(knowledge, assumptions)
    }

    fn with_assumptions(knowledge: Arc<Knowledge>, assumptions: Vec<Assumption>) -> Self {
        Self {
            knowledge,
            assumptions,
            normal_forms: FxHashMap::default(),
            simplified: FxHashMap::default(),
            claims: FxHashMap::default(),
        }
    }
}

fn dims_of(condition: &Condition) -> DimSet {
    condition.polys().into_iter().flat_map(Normal::dims).collect()
}
