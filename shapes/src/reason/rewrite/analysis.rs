//! The e-graph's language, and what is known of each class.

use egg::{Analysis, DidMerge, EGraph, Id, Language};
use num_integer::Integer;
use rustc_hash::FxHashMap;

use crate::BinaryOp;
use crate::algebra::Interval;
use crate::reason::{Normal, Reasoner};

#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(super) enum Term {
    /// A whole polynomial. Sums and products are not taken apart, so they cannot flood the graph.
    Leaf(Normal),
    Apply(BinaryOp, [Id; 2]),
}

impl Language for Term {
    type Discriminant = Option<BinaryOp>;

    fn discriminant(&self) -> Option<BinaryOp> {
        match self {
            Self::Leaf(_) => None,
            Self::Apply(op, _) => Some(*op),
        }
    }

    fn matches(&self, other: &Self) -> bool {
        self.discriminant().map_or_else(|| self == other, |op| other.discriminant() == Some(op))
    }

    fn children(&self) -> &[Id] {
        match self {
            Self::Leaf(_) => &[],
            Self::Apply(_, children) => children,
        }
    }

    fn children_mut(&mut self) -> &mut [Id] {
        match self {
            Self::Leaf(_) => &mut [],
            Self::Apply(_, children) => children,
        }
    }
}

#[derive(Clone, Debug, PartialEq)]
pub(super) struct ClassFacts {
    /// The cheapest normal form of a member, which is what is extracted from the class.
    pub value: Normal,
    pub range: Interval,
    /// A number that divides the value; 0 if the value is 0.
    pub factor: i128,
}

#[derive(Clone)]
pub(super) struct Sizes {
    /// The graph borrows it, by swapping, while it is in use.
    pub reasoner: Reasoner,
    classes: FxHashMap<Normal, Id>,
}

pub(super) type Graph = EGraph<Term, Sizes>;

pub(super) fn new_graph(reasoner: Reasoner) -> Graph {
    EGraph::new(Sizes { reasoner, classes: FxHashMap::default() })
}

/// The normal form of a node, from the cheapest forms of its operands.
pub(super) fn value_of(graph: &mut Graph, term: &Term) -> Normal {
    match term {
        Term::Leaf(value) => value.clone(),
        Term::Apply(op, operands) => {
            let [left, right] = operands.map(|operand| graph[operand].data.value.clone());
            graph.analysis.reasoner.apply(*op, &left, &right)
        }
    }
}

/// The length of a form. Ties are broken by the forms themselves, and so not by the order in which they were found.
fn cost(value: &Normal) -> (usize, &Normal) {
    (value.size(), value)
}

impl Analysis<Term> for Sizes {
    type Data = ClassFacts;

    fn make(graph: &mut EGraph<Term, Self>, term: &Term, _: Id) -> ClassFacts {
        let value = value_of(graph, term);
        ClassFacts { range: value.bounds(), factor: value.content(), value }
    }

    fn merge(&mut self, kept: &mut ClassFacts, other: ClassFacts) -> DidMerge {
        let smaller = std::cmp::min_by_key(&kept.value, &other.value, |&value| cost(value));
        let factor = match kept.factor.gcd(&other.factor) {
            0 => 0,
            common => (kept.factor / common).checked_mul(other.factor).unwrap_or(kept.factor),
        };
        let merged = ClassFacts { value: smaller.clone(), range: kept.range.intersect(other.range), factor };
        let changes = DidMerge(merged != *kept, merged != other);
        *kept = merged;
        changes
    }

    /// Classes with one normal form are equal, which stands in for the rules of commutative rings.
    fn modify(graph: &mut EGraph<Term, Self>, id: Id) {
        let value = graph[id].data.value.clone();
        let first = *graph.analysis.classes.entry(value).or_insert(id);
        graph.union(first, id);
    }
}
