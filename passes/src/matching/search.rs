//! Pairs a pattern's values with the graph's, from the results backwards, and backtracks over the choices.

use std::collections::BTreeMap;

use dynopt_dialects::ir::{Block, Op, Value};
use dynopt_dialects::{Array, Diagnostic, Kind, MapFn, Result};
use dynopt_shapes::{Expr, Facts};

use super::bindings::Bindings;
use super::template::Role;
use super::unify::unify;
use super::{Match, Pattern};
use crate::patterns::{behind_views, reshape_input, uniform};

/// For one op of the graph. Each commutative op of a pattern can double the choices.
const MOST_STEPS: usize = 200_000;
/// What a look at the sizes counts for.
const STEPS_TO_UNIFY: usize = 100;

/// What a node of the pattern stands for.
#[derive(Clone, Copy)]
pub(super) struct Partner<'c> {
    pub value: Value<'c>,
    /// False for a broadcast that repeats nothing, and so is not in the graph.
    pub has_op: bool,
}

struct Search<'p, 'c, 'f> {
    pattern: &'p Pattern,
    facts: &'f Facts,
    block: Block<'c>,
    roots: Vec<usize>,
    partners: Vec<Option<Partner<'c>>>,
    steps_left: usize,
}

type Goal<'c> = (usize, Value<'c>);

pub(super) fn match_at<'p, 'c>(pattern: &'p Pattern, value: Value<'c>, facts: &Facts) -> Result<Option<Match<'p, 'c>>> {
    let roots = pattern.roots();
    let block = value.producer().filter(|&op| pattern.has_name_of(roots[0], op)).and_then(Op::block);
    let Some(block) = block else { return Ok(None) };
    let (goals, partners) = ([(roots[0], value)], vec![None; pattern.template.nodes.len()]);
    let mut search = Search { pattern, facts, block, roots, partners, steps_left: MOST_STEPS };
    Ok(search.meet(&goals, 1)?.map(|bindings| search.into_match(bindings)))
}

impl Pattern {
    /// The nodes from which the search starts.
    pub(super) fn roots(&self) -> Vec<usize> {
        self.template.results.iter().map(|&result| self.significant_node(result)).collect()
    }

    fn significant_node(&self, node: usize) -> usize {
        match &self.template.nodes[node].role {
            Role::Op { kind: Kind::Reshape(_), operands } if self.any_rank => self.significant_node(operands[0]),
            _ => node,
        }
    }

    /// The reshapes to pass over, if any, and then the value behind them.
    fn way_back<'c>(&self, value: Value<'c>) -> impl Iterator<Item = Value<'c>> {
        std::iter::successors(Some(value), |&value| reshape_input(value).filter(|_| self.any_rank))
    }

    fn has_name_of(&self, node: usize, op: Op<'_>) -> bool {
        let Role::Op { kind, .. } = &self.template.nodes[node].role else { return false };
        op.is(kind.opcode()) && op.mnemonic() == kind.mnemonic()
    }

    /// Whether two ops differ only in what `unify` looks at.
    fn is_like(&self, wanted: &Kind, found: &Kind) -> bool {
        let without_sizes = |kind: &Kind| {
            let mut kind = kind.map_sizes(&mut |_| Expr::int(0));
            match &mut kind {
                Kind::Cast(_) | Kind::Bitcast(_) => return None,
                _ if !self.any_rank => {}
                Kind::Broadcast(shape) => shape.clear(),
                Kind::Reduce { axes, .. } | Kind::Transpose(axes) => axes.clear(),
                Kind::Slice { axis, .. }
                | Kind::Window { axis, .. }
                | Kind::Pad { axis, .. }
                | Kind::Concat { axis } => {
                    *axis = 0;
                }
                _ => {}
            }
            Some(kind)
        };
        without_sizes(wanted) == without_sizes(found)
    }
}

impl<'p, 'c> Search<'p, 'c, '_> {
    /// Meets the goals, last first, and then those of the roots from `next_root` on. A failure undoes its pairs.
    fn meet(&mut self, goals: &[Goal<'c>], next_root: usize) -> Result<Option<Bindings>> {
        self.spend(1)?;
        let Some((&(node, value), rest)) = goals.split_last() else { return self.start_root(next_root) };
        let (node, value) = (self.pattern.significant_node(node), self.pattern.way_back(value).last().unwrap_or(value));
        if let Some(partner) = self.partners[node] {
            let is_same = match &self.pattern.template.nodes[node].role {
                Role::Uniform { scalar, .. } => holds_everywhere(value, scalar),
                _ => partner.value == value,
            };
            return if is_same { self.meet(rest, next_root) } else { Ok(None) };
        }
        for (has_op, operands) in self.choices(node, value) {
            self.partners[node] = Some(Partner { value, has_op });
            if let Some(bindings) = self.meet(&[rest, &operands].concat(), next_root)? {
                return Ok(Some(bindings));
            }
        }
        self.partners[node] = None;
        Ok(None)
    }

    fn start_root(&mut self, number: usize) -> Result<Option<Bindings>> {
        let Some(&root) = self.roots.get(number) else {
            self.spend(STEPS_TO_UNIFY)?;
            return Ok(unify(self.pattern, &self.partners, self.facts));
        };
        let taken: Vec<_> = self.roots[..number].iter().filter_map(|&root| Some(self.partners[root]?.value)).collect();
        for op in self.block.ops() {
            if self.pattern.has_name_of(root, op)
                && let &[value] = &op.results()[..]
                && !taken.contains(&value)
                && let Some(bindings) = self.meet(&[(root, value)], number + 1)?
            {
                return Ok(Some(bindings));
            }
        }
        Ok(None)
    }

    /// The ways in which a value may play a node: whether its op is the node's, and the goals that follow.
    fn choices(&self, node: usize, value: Value<'c>) -> Vec<(bool, Vec<Goal<'c>>)> {
        let (kind, wanted) = match &self.pattern.template.nodes[node].role {
            Role::Uniform { scalar, .. } if !holds_everywhere(value, scalar) => return Vec::new(),
            Role::Input | Role::Uniform { .. } => return vec![(false, Vec::new())],
            Role::Op { kind, operands } => (kind, operands),
        };
        let paired = |operands: &[Value<'c>]| wanted.iter().copied().zip(operands.iter().copied()).rev().collect();
        let mut choices = Vec::new();
        // A source such as a weight may well be outside the region that uses it.
        if let Some(op) = value.producer().filter(|&op| self.pattern.has_name_of(node, op))
            && (op.block() == Some(self.block) || wanted.is_empty())
            && (op.operands().len(), op.results().len()) == (wanted.len(), 1)
            && op.kind().is_some_and(|found| self.pattern.is_like(kind, &found))
        {
            let operands = op.operands();
            choices.push((true, paired(&operands)));
            if let [first, second] = operands[..]
                && is_commutative(kind)
                && first != second
            {
                choices.push((true, paired(&[second, first])));
            }
        }
        if self.pattern.any_rank && matches!(kind, Kind::Broadcast(_)) && !self.roots.contains(&node) {
            choices.push((false, paired(&[value])));
        }
        choices
    }

    fn spend(&mut self, steps: usize) -> Result<()> {
        self.steps_left = self.steps_left.checked_sub(steps).ok_or_else(|| {
            Diagnostic::error(format!("@{} nearly fits here in more ways than the limit allows", self.pattern.name()))
                .with_note("make the pattern smaller, or give it fewer commutative ops and results")
        })?;
        Ok(())
    }

    fn into_match(self, bindings: Bindings) -> Match<'p, 'c> {
        let Self { pattern, partners, roots, .. } = self;
        let nodes = &pattern.template.nodes;
        let mut found: Vec<_> =
            (0..nodes.len()).map(|node| Some(partners[pattern.significant_node(node)]?.value)).collect();
        for (node, value) in (0..nodes.len()).rev().map(|node| (node, &nodes[node].role)) {
            if let Role::Uniform { source: Some(source), .. } = *value {
                found[source] = found[source].or(found[node].map(|spread| behind_views(spread).0));
            }
        }
        let named = nodes.iter().zip(&found).filter_map(|(node, value)| Some((node.name.as_deref()?, (*value)?)));
        let values: BTreeMap<_, _> = named.collect();

        let mut ops = Vec::new();
        for op in
            partners.iter().flatten().filter(|partner| partner.has_op).filter_map(|partner| partner.value.producer())
        {
            let passed = op.operands().into_iter().flat_map(|operand| pattern.way_back(operand));
            let reshapes = passed.filter(|&value| pattern.any_rank && reshape_input(value).is_some());
            for op in reshapes.filter_map(Value::producer).chain([op]) {
                if !ops.contains(&op) {
                    ops.push(op);
                }
            }
        }
        let inputs = found[..pattern.template.inputs].iter().flatten().copied().collect();
        let results = roots.iter().filter_map(|&root| found[root]).collect();
        Match { pattern, values, inputs, results, ops, bindings }
    }
}

/// `max` and `min` count, although the order of their operands may decide the sign of a zero.
fn is_commutative(kind: &Kind) -> bool {
    use MapFn::*;
    matches!(kind, Kind::Map(Add | Mul | Max | Min | And | Or | Xor | Eq | Ne | Hypot))
}

/// Element types are left to `unify`.
fn holds_everywhere(value: Value<'_>, scalar: &Array) -> bool {
    uniform(value).is_some_and(|found| {
        found == *scalar
            || (found.element() != scalar.element() && found == Array::from_f64(found.element(), scalar.f64_at(0)))
    })
}
