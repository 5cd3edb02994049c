//! One e-graph for many sizes, so that those which are equal get one form.

use std::mem::swap;

use egg::Id;
use rustc_hash::{FxHashMap, FxHashSet};

use super::analysis::{Graph, Term, new_graph};
use super::{add_operand, saturate};
use crate::algebra::Monomial;
use crate::reason::atom::Kind;
use crate::reason::prove::Effort;
use crate::reason::render::render;
use crate::reason::sample::Samples;
use crate::reason::{Atom, Condition, Normal, Reasoner};
use crate::{BinaryOp, Expr};

/// A graph with this many nodes is full. Sizes that come after that go into a new one.
const MAX_NODES: usize = 1500;
/// The rules may add this many nodes for each that the sizes have added.
const RULE_NODES: usize = 4;
/// A larger size stays as it is.
const MAX_SIZE: usize = 400;
/// A longer sum is one node, in which the graph does not see quotients and extrema.
const MAX_TERMS: usize = 16;
/// The most forms that the equalities give one polynomial.
const MAX_FORMS: usize = 12;

#[derive(Clone)]
pub(crate) struct SharedGraph {
    graph: Graph,
    /// The first class that had these values at the trial sizes.
    by_samples: FxHashMap<Samples, Id>,
}

impl Default for SharedGraph {
    fn default() -> Self {
        Self { graph: new_graph(Reasoner::default()), by_samples: FxHashMap::default() }
    }
}

impl Reasoner {
    /// Whether a size can have another form than the one that `simplify` gives it.
    pub fn may_have_other_forms(&mut self, size: &Expr) -> bool {
        let normal = self.normalize(size);
        !self.is_unrelated(&normal) && normal.size() <= MAX_SIZE
    }

    /// The cheapest form of each size. All that the graph holds must be true under this reasoner's facts.
    pub fn cheapest_forms(&mut self, shared: &mut SharedGraph, sizes: &[&Expr]) -> Vec<Expr> {
        let normals: Vec<_> = sizes.iter().map(|size| self.normalize(size)).collect();
        let mut cheapest = Vec::new();
        while cheapest.len() < normals.len() {
            if shared.graph.total_size() >= MAX_NODES {
                *shared = SharedGraph::default();
            }
            swap(self, &mut shared.graph.analysis.reasoner);
            cheapest.extend(Batch::new(shared).cheapest(&normals[cheapest.len()..]));
            swap(self, &mut shared.graph.analysis.reasoner);
        }
        let forms = sizes.iter().zip(normals).zip(cheapest).map(|((&size, normal), cheapest)| {
            render(&cheapest).filter(|_| cheapest != normal).map_or_else(|| size.clone(), |form| self.simplify(&form))
        });
        forms.collect()
    }
}

/// The sizes that are added under one set of facts.
struct Batch<'g> {
    graph: &'g mut Graph,
    by_samples: &'g mut FxHashMap<Samples, Id>,
    added: FxHashMap<Normal, Id>,
    stated: FxHashSet<Normal>,
}

impl<'g> Batch<'g> {
    fn new(SharedGraph { graph, by_samples }: &'g mut SharedGraph) -> Self {
        Self { graph, by_samples, added: FxHashMap::default(), stated: FxHashSet::default() }
    }

    /// For as many of the sizes as fit in the graph, which is at least one.
    fn cheapest(mut self, sizes: &[Normal]) -> Vec<Normal> {
        let (first_node, mut classes) = (self.graph.nodes().len(), Vec::new());
        for size in sizes {
            classes.push(self.add_size(size));
            if self.is_full() {
                break;
            }
        }
        let limit = self.graph.total_size() + RULE_NODES * (self.graph.nodes().len() - first_node);
        saturate(self.graph, first_node, limit);
        classes.into_iter().map(|class| self.graph[class].data.value.clone()).collect()
    }

    fn is_full(&self) -> bool {
        self.graph.total_size() >= MAX_NODES
    }

    /// Adds a size, the equalities that bear on it, and what it becomes when they are substituted.
    fn add_size(&mut self, size: &Normal) -> Id {
        let zeros = self.graph.analysis.reasoner.known_zeros(size);
        for zero in &zeros {
            if self.stated.insert(zero.clone()) {
                self.add_equality(zero);
            }
        }
        let class = self.add_with_substitutions(size, &zeros);
        self.merge_with_lookalike(class, size);
        class
    }

    /// `zero == 0`, as each of its terms being equal to the rest.
    fn add_equality(&mut self, zero: &Normal) {
        for (monomial, coefficient) in zero.varying_terms() {
            let term = Normal::term(monomial.clone(), coefficient.abs());
            let rest = if *coefficient > 0 { term.minus(zero) } else { term.plus(zero) };
            if let Some(rest) = rest {
                let sides = [term, rest].map(|side| self.add_with_substitutions(&side, &[]));
                self.graph.union(sides[0], sides[1]);
            }
        }
    }

    fn add_with_substitutions(&mut self, poly: &Normal, zeros: &[Normal]) -> Id {
        if let Some(&class) = self.added.get(poly) {
            return class;
        }
        let class = add_operand(self.graph, poly, usize::MAX);
        if !zeros.is_empty() {
            self.added.insert(poly.clone(), class);
        }
        self.add_parts(class, poly, zeros);
        for form in substitutions(poly, zeros) {
            let other = self.graph.add(Term::Leaf(form.clone()));
            self.add_parts(other, &form, &[]);
            self.graph.union(class, other);
        }
        class
    }

    /// Adds a polynomial as a sum of products, so that what is found of its quotients and extrema reaches it.
    fn add_parts(&mut self, class: Id, poly: &Normal, zeros: &[Normal]) {
        if poly.is_plain() || poly.terms().len() > MAX_TERMS || self.graph.total_size() >= 2 * MAX_NODES {
            return;
        }
        let mut terms = Vec::new();
        for (monomial, coefficient) in poly.terms() {
            let (dims, others): (Vec<_>, Vec<_>) =
                monomial.factors().iter().cloned().partition(|atom| atom.dim_name().is_some());
            let cofactor = Normal::term(Monomial::new(dims), *coefficient);
            let is_needed = others.is_empty() || cofactor.as_constant() != Some(1);
            let mut factors = Vec::from_iter(is_needed.then(|| self.graph.add(Term::Leaf(cofactor))));
            factors.extend(others.iter().map(|atom| self.add_atom(atom, zeros)));
            terms.extend(self.chain(BinaryOp::Mul, factors));
        }
        self.chain(BinaryOp::Add, terms).map(|sum| self.graph.union(class, sum));
    }

    fn add_atom(&mut self, atom: &Atom, zeros: &[Normal]) -> Id {
        let class = self.graph.add(Term::Leaf(Normal::variable(atom.clone())));
        if let Kind::Apply(op, left, right) = atom.kind() {
            let operands = [left, right].map(|operand| self.add_with_substitutions(operand, zeros));
            let applied = self.graph.add(Term::Apply(*op, operands));
            self.graph.union(class, applied);
        }
        class
    }

    fn chain(&mut self, op: BinaryOp, operands: Vec<Id>) -> Option<Id> {
        operands.into_iter().reduce(|left, right| self.graph.add(Term::Apply(op, [left, right])))
    }

    /// Two sizes that agree at every trial are most likely equal, so the prover is asked.
    fn merge_with_lookalike(&mut self, class: Id, size: &Normal) {
        let earlier = *self.by_samples.entry(std::array::from_fn(|trial| size.sample(trial))).or_insert(class);
        if self.graph.find(earlier) != self.graph.find(class)
            && let Some(equality) = Condition::equal(&self.graph[earlier].data.value, size)
            && self.graph.analysis.reasoner.entails(&equality, Effort::Quick)
        {
            self.graph.union(earlier, class);
        }
    }
}

/// The other forms that a polynomial takes when one term of an equality is replaced by the rest, again and again.
fn substitutions(poly: &Normal, zeros: &[Normal]) -> Vec<Normal> {
    let (mut forms, mut done) = (vec![poly.clone()], 0);
    while done < forms.len() && forms.len() < MAX_FORMS {
        for (zero, term) in zeros.iter().flat_map(|zero| zero.varying_terms().iter().map(move |term| (zero, term))) {
            let form = without_term(&forms[done], zero, term).filter(|form| form.size() <= MAX_SIZE);
            if let Some(form) = form.filter(|form| forms.len() < MAX_FORMS && !forms.contains(form)) {
                forms.push(form);
            }
        }
        done += 1;
    }
    forms.split_off(1)
}

/// Subtracts the multiple of `zero` that cancels each multiple of one of its terms.
fn without_term(poly: &Normal, zero: &Normal, (monomial, coefficient): &(Monomial<Atom>, i128)) -> Option<Normal> {
    let multiples = poly.terms().iter().filter(|term| term.1 % coefficient == 0);
    let times = multiples.filter_map(|(own, factor)| Some((own.divided_by(monomial)?, factor / coefficient)));
    poly.minus(&Normal::from_terms(times.collect())?.times(zero)?)
}
