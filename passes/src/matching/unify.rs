//! Decides whether paired values compute the same elements, by way of equations between their sizes.
//!
//! Under `dyn.any_rank` a value is only its elements in row-major order. Two ops then agree if they divide that order
//! alike: a sum over the last axis of `[rows, d]` is one over the last axis of `[b, s, d]` if `rows` is `b*s`.

use std::collections::HashSet;

use dynopt_dialects::ir::Value;
use dynopt_dialects::{Element, Kind};
use dynopt_shapes::{Expr, Facts};

use super::Pattern;
use super::bindings::{Bindings, Equation, axis_by_axis};
use super::search::Partner;
use super::template::Role;
use crate::patterns::{is_unit, stretched_axes};

/// An op, as far as its sizes go.
struct Shapes {
    kind: Kind,
    operands: Vec<Vec<Expr>>,
    result: Vec<Expr>,
}

/// Adjacent axes that an op treats alike: whether it folds or repeats along them, and their product.
type Run = (bool, Expr);

pub(super) fn unify(pattern: &Pattern, partners: &[Option<Partner<'_>>], facts: &Facts) -> Option<Bindings> {
    let nodes = &pattern.template.nodes;
    let pairs = || nodes.iter().zip(partners).filter_map(|(node, partner)| Some((node, (*partner)?)));
    let (mut equations, mut counts, mut hints) = (Vec::new(), Vec::new(), Vec::new());
    for (node, Partner { value, has_op }) in pairs() {
        let shape = value.shape();
        if let Role::Op { kind, operands } = &node.role {
            let operands = operands.iter().map(|&operand| nodes[operand].ty.shape.clone()).collect();
            let wanted = Shapes { kind: kind.clone(), operands, result: node.ty.shape.clone() };
            equations.extend(match (pattern.any_rank, has_op) {
                (false, _) => same_shapes(&wanted, &Shapes::of(value)?)?,
                (true, true) => same_order(&wanted, &Shapes::of(value)?, facts)?,
                (true, false) => repeats_nothing(&wanted)?,
            });
        } else if pattern.any_rank {
            counts.push((node.ty.count(), Expr::product(&shape)));
            hints.extend(from_the_end(&node.ty.shape, &shape));
        } else {
            equations.extend(axis_by_axis(&node.ty.shape, &shape)?);
        }
    }
    let mut seen = HashSet::new();
    equations.append(&mut counts);
    equations.retain(|equation| seen.insert(equation.clone()));

    let float = pairs().find(|(node, _)| pattern.any_float && node.ty.element == Element::F32);
    let float = float.map(|(_, partner)| partner.value.element()).filter(|element| element.is_float());
    let bindings = Bindings { float, ..Bindings::solve(&equations, &hints, facts)? };
    let has_elements = pairs().all(|(node, partner)| bindings.element(node.ty.element) == partner.value.element());
    let meets_claims = || pattern.template.claims.iter().all(|claim| facts.holds(&bindings.claim(claim)));
    (has_elements && meets_claims()).then_some(bindings)
}

impl Shapes {
    fn of(value: Value<'_>) -> Option<Self> {
        let (kind, operands) = value.definition()?;
        Some(Self { kind, operands: operands.into_iter().map(Value::shape).collect(), result: value.shape() })
    }

    /// For a reduction or a broadcast.
    fn runs(&self, facts: &Facts) -> Option<Vec<Run>> {
        let (marks, sizes) = match &self.kind {
            Kind::Reduce { axes, .. } => {
                ((0..self.operands[0].len()).map(|axis| axes.contains(&axis)).collect(), &self.operands[0])
            }
            _ => (stretched_axes(&self.operands[0], &self.result, facts)?, &self.result),
        };
        let axes: Vec<(bool, &Expr)> = marks.into_iter().zip(sizes).filter(|(_, size)| !is_unit(size)).collect();
        let runs = axes.chunk_by(|a, b| a.0 == b.0);
        Some(runs.map(|run| (run[0].0, Expr::product(run.iter().map(|(_, size)| *size)))).collect())
    }

    /// The sizes that decide where the op's elements go, given how many axes at the end of each operand it works on.
    fn layout(&self, trailing: usize) -> Option<Vec<Expr>> {
        let mut sizes = self.kind.sizes();
        for shape in self.operands.iter().filter(|shape| !shape.is_empty()) {
            match self.kind {
                Kind::Slice { axis, .. }
                | Kind::Window { axis, .. }
                | Kind::Pad { axis, .. }
                | Kind::Concat { axis } => {
                    sizes.extend([
                        Expr::product(&shape[..axis]),
                        shape[axis].clone(),
                        Expr::product(&shape[axis + 1..]),
                    ]);
                }
                _ => {
                    let (leading, rest) = shape.split_at(shape.len().checked_sub(trailing)?);
                    sizes.extend([&[Expr::product(leading)], rest].concat());
                }
            }
        }
        Some(sizes)
    }
}

fn same_shapes(wanted: &Shapes, found: &Shapes) -> Option<Vec<Equation>> {
    let mut equations = axis_by_axis(&wanted.result, &found.result)?;
    equations.extend(axis_by_axis(&wanted.kind.sizes(), &found.kind.sizes())?);
    for (wanted, found) in wanted.operands.iter().zip(&found.operands) {
        equations.extend(axis_by_axis(wanted, found)?);
    }
    Some(equations)
}

fn same_order(wanted: &Shapes, found: &Shapes, facts: &Facts) -> Option<Vec<Equation>> {
    let trailing = match (&wanted.kind, &found.kind) {
        (kind, _) if kind.is_elementwise() => return Some(Vec::new()),
        (Kind::Reduce { .. } | Kind::Broadcast(_), _) => {
            return same_runs(wanted.runs(&Facts::default())?, found.runs(facts)?);
        }
        (Kind::Transpose(wanted), Kind::Transpose(found)) => {
            Some(moved_axes(wanted)).filter(|moved| *moved == moved_axes(found))?.len()
        }
        (Kind::Slice { .. } | Kind::Window { .. } | Kind::Pad { .. } | Kind::Concat { .. }, _) => 0,
        (Kind::Scan(_) | Kind::Argsort { .. }, _) => 1,
        (Kind::Matmul | Kind::Attention(_), _) => 2,
        _ => return same_shapes(wanted, found),
    };
    axis_by_axis(&wanted.layout(trailing)?, &found.layout(trailing)?)
}

/// A run that the graph lacks has size 1.
fn same_runs(wanted: Vec<Run>, found: Vec<Run>) -> Option<Vec<Equation>> {
    let mut found = found.into_iter().peekable();
    let pair = |(mark, size): Run| (size, found.next_if(|run| run.0 == mark).map_or(Expr::int(1), |run| run.1));
    let equations = wanted.into_iter().map(pair).collect();
    found.next().is_none().then_some(equations)
}

fn repeats_nothing(broadcast: &Shapes) -> Option<Vec<Equation>> {
    let repeats = broadcast.runs(&Facts::default())?.into_iter().filter(|run| run.0);
    Some(repeats.map(|(_, size)| (size, Expr::int(1))).collect())
}

/// The order of a transpose without the leading axes that stay in place.
fn moved_axes(order: &[usize]) -> Vec<usize> {
    let fixed = order.iter().zip(0..).take_while(|(axis, place)| *axis == place).count();
    order[fixed..].iter().map(|axis| axis - fixed).collect()
}

/// Pairs the last axes, and the first of `wanted` with all that remain.
fn from_the_end(wanted: &[Expr], found: &[Expr]) -> Vec<Equation> {
    let Some((first, rest)) = wanted.split_first() else { return Vec::new() };
    let padded = [&vec![Expr::int(1); wanted.len().saturating_sub(found.len())], found].concat();
    let (leading, trailing) = padded.split_at(padded.len() - rest.len());
    rest.iter().cloned().zip(trailing.iter().cloned()).rev().chain([(first.clone(), Expr::product(leading))]).collect()
}
