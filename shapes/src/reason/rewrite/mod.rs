//! Equality saturation: for one term of a polynomial here, and for all the sizes of a function in [`shared`].

mod analysis;
mod rules;
mod shared;
#[cfg(test)]
mod tests;

use std::collections::BTreeSet;

use egg::{Id, Searcher, Subst};

use super::atom::Kind;
use super::prove::Effort;
use super::render::render;
use super::{Atom, Condition, Normal, Reasoner};
use crate::{BinaryOp, Claim, Expr};
use analysis::{Graph, Term, new_graph, value_of};
use rules::{Guard, variable};
pub(crate) use rules::{RULES, Rule};
pub(crate) use shared::SharedGraph;

/// Saturation is bounded by size alone, so its result does not depend on the machine's load.
const ROUNDS: usize = 2;
const MAX_NODES: usize = 120;
/// The most matches of one rule in one class.
const MAX_MATCHES: usize = 32;
/// Atoms nested deeper than this stay leaves.
const MAX_DEPTH: usize = 2;
const MAX_SPLIT_TERMS: usize = 3;

impl Reasoner {
    /// Normal forms that equal `cofactor*atom`.
    pub(super) fn other_forms(&mut self, cofactor: &Normal, atom: &Atom) -> Vec<Normal> {
        let key = (cofactor.clone(), atom.clone());
        if let Some(known) = self.forms.get(&key) {
            return known.clone();
        }
        let mut graph = new_graph(std::mem::take(self));
        let operands = [graph.add(Term::Leaf(cofactor.clone())), add_atom(&mut graph, atom, 0)];
        let product = graph.add(Term::Apply(BinaryOp::Mul, operands));
        saturate(&mut graph, 0, MAX_NODES);

        let mut forms = forms_of(&mut graph, product);
        forms.extend(forms_of(&mut graph, operands[1]).iter().filter_map(|form| form.times(cofactor)));
        *self = graph.analysis.reasoner;
        let forms: Vec<Normal> = forms.into_iter().collect();
        self.forms.insert(key, forms.clone());
        forms
    }
}

fn forms_of(graph: &mut Graph, class: Id) -> BTreeSet<Normal> {
    graph[class].nodes.clone().iter().map(|term| value_of(graph, term)).collect()
}

fn add_atom(graph: &mut Graph, atom: &Atom, depth: usize) -> Id {
    let term = match atom.kind() {
        Kind::Apply(op, left, right) if depth < MAX_DEPTH => {
            Term::Apply(*op, [left, right].map(|operand| add_operand(graph, operand, depth + 1)))
        }
        _ => Term::Leaf(Normal::variable(atom.clone())),
    };
    graph.add(term)
}

/// A short sum is shown to the rules as each of its terms added to the rest; a longer one not at all.
fn add_operand(graph: &mut Graph, operand: &Normal, depth: usize) -> Id {
    if let Some(atom) = operand.as_atom() {
        return add_atom(graph, atom, depth);
    }
    let whole = graph.add(Term::Leaf(operand.clone()));
    if (2..=MAX_SPLIT_TERMS).contains(&operand.terms().len()) {
        for (monomial, coefficient) in operand.terms() {
            let term = Normal::term(monomial.clone(), *coefficient);
            let Some(rest) = operand.minus(&term) else { continue };
            let parts = [rest, term].map(|part| graph.add(Term::Leaf(part)));
            let sum = graph.add(Term::Apply(BinaryOp::Add, parts));
            graph.union(whole, sum);
        }
    }
    whole
}

/// Applies the rules to the classes of the nodes from `first_node` on, until the graph has `limit` nodes.
fn saturate(graph: &mut Graph, first_node: usize, limit: usize) {
    let rules = graph.analysis.reasoner.knowledge.rules();
    graph.rebuild();
    for _ in 0..ROUNDS {
        let classes: BTreeSet<Id> = (first_node..graph.nodes().len()).map(|node| graph.find(node.into())).collect();
        let pairs = rules.iter().flat_map(|rule| classes.iter().map(move |&class| (rule, class)));
        let search = |(rule, class): (&'static Rule, Id)| {
            Some((rule, class, rule.searcher.search_eclass_with_limit(graph, class, MAX_MATCHES)?.substs))
        };
        let found: Vec<_> = pairs.filter_map(search).collect();
        for (rule, class, matches) in found {
            for matched in &matches {
                if graph.total_size() < limit {
                    apply(graph, rule, class, matched);
                }
            }
        }
        graph.rebuild();
    }
}

fn apply(graph: &mut Graph, rule: &Rule, class: Id, matched: &Subst) {
    if !rule.guards.iter().all(|guard| allows(graph, *guard, matched)) {
        return;
    }
    let instance = graph.analysis.reasoner.rewrites.is_some().then(|| instance(graph, rule, matched));
    let replacement = graph.add_instantiation(&rule.replacement, matched);
    graph.union(class, replacement);
    if let (Some(rewrites), Some(Some(claim))) = (&mut graph.analysis.reasoner.rewrites, instance) {
        rewrites.push((rule.name, claim));
    }
}

/// Asks the class's range and factor, and then the prover, which also knows the assumed claims.
fn allows(graph: &mut Graph, guard: Guard, matched: &Subst) -> bool {
    let facts = |name| graph[matched[variable(name)]].data.clone();
    match guard {
        Guard::Positive(name) => {
            let facts = facts(name);
            facts.range.is_at_least(1) || graph.analysis.reasoner.is_at_most(&Normal::constant(1), &facts.value)
        }
        Guard::NonZero(name) => {
            let facts = facts(name);
            facts.range.is_at_least(1) || graph.analysis.reasoner.is_nonzero(&facts.value)
        }
        Guard::Divides(divisor, multiple) => {
            let (divisor, multiple) = (facts(divisor), facts(multiple));
            let reasoner = &mut graph.analysis.reasoner;
            divisor.range.as_point().and_then(|divisor| multiple.factor.checked_rem(divisor)) == Some(0)
                || (reasoner.remainder(&multiple.value, &divisor.value))
                    .is_some_and(|rest| reasoner.entails(&Condition::Zero(rest), Effort::Quick))
        }
    }
}

/// The equality that one use of a rule asserts.
fn instance(graph: &Graph, rule: &Rule, matched: &Subst) -> Option<Claim> {
    let value = |name: &str| render(&graph[matched[variable(name)]].data.value);
    let is_printable = rule.left.parts().filter_map(Expr::as_dim).all(|name| value(name).is_some());
    is_printable.then(|| rule.left.equals(&rule.right).substitute(&value))
}
