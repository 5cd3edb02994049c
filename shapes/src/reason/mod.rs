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
use sample::TRIALS;

/// A claim in normal form.
type Condition = Formula<Atom>;

struct Assumption {
    condition: Condition,
    dims: DimSet,
    /// Whether each trial satisfies it.
    legal: [bool; TRIALS],
}

impl Assumption {
    fn new(condition: Condition) -> Self {
        let legal = std::array::from_fn(|trial| condition.sample(trial) == Some(true));
        Self { dims: dims_of(&condition), legal, condition }
    }
}

/// Answers queries and remembers the answers. No answer depends on what was asked before.
#[derive(Default)]
pub(crate) struct Reasoner {
    knowledge: Arc<Knowledge>,
    assumptions: Vec<Assumption>,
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
        // An assumption is normalised without the assumptions, or it would simplify itself away.
        let mut plain = Self::without_relations(knowledge.clone());
        let conditions = knowledge.relations().iter().filter_map(|claim| plain.condition(claim));
        Self { assumptions: conditions.map(Assumption::new).collect(), ..Self::without_relations(knowledge) }
    }

    fn without_relations(knowledge: Arc<Knowledge>) -> Self {
        Self { knowledge, ..Self::default() }
    }
}

fn dims_of(condition: &Condition) -> DimSet {
    condition.polys().into_iter().flat_map(Normal::dims).collect()
}
