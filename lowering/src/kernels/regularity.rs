//! How many trailing axes of a value can be walked as one, which keeps vectors full when the last axis is short.

use std::collections::HashSet;

use dynopt_dialects::ir::Value;
use dynopt_dialects::{ConvOperands, GatherOperands, Kind};
use dynopt_passes::index::{Atom, Index};
use dynopt_shapes::Expr;

use super::Kernel;
use super::elements::{Given, Piece};

/// The variable that runs along the merged axes. All others are the same in every lane.
const MERGED: usize = usize::MAX;

impl<'c> Kernel<'c> {
    /// The first axis, from `earliest` on, such that walking it and all later axes as one needs no division and
    /// no scattered reads. Failing that, the last axis whose size is not 1. The axes are those of the first value,
    /// and the others have as many elements.
    pub fn first_merged_axis(&self, values: &[Value<'c>], earliest: usize, given: &Given<'c>) -> usize {
        let shape = values[0].shape();
        let last = shape.iter().rposition(|size| size.as_int() != Some(1)).unwrap_or(0).max(earliest);
        let merges = |&first: &usize| {
            let mut position: Vec<_> = (0..first).map(|axis| Index::variable(axis, &shape[axis])).collect();
            position.extend(
                self.indexing().unflatten(&Index::variable(MERGED, &self.product(&shape[first..])), &shape[first..]),
            );
            let mut survey = Survey { kernel: self, given, seen: HashSet::new(), variables: shape.len() };
            values
                .iter()
                .all(|&value| survey.is_regular(value, self.indexing().reshape(&position, &shape, &value.shape())))
        };
        (earliest..last).find(merges).unwrap_or(last)
    }
}

struct Survey<'k, 'c> {
    kernel: &'k Kernel<'c>,
    given: &'k Given<'c>,
    seen: HashSet<(Value<'c>, Vec<Index>)>,
    variables: usize,
}

fn is_fixed(index: &Index) -> bool {
    index.terms.iter().all(|(atom, _)| !atom.mentions(MERGED))
}

fn is_fixed_or_adjacent(index: &Index) -> bool {
    let mut moving = index.terms.iter().filter(|(atom, _)| atom.mentions(MERGED));
    moving.all(|(atom, factor)| matches!(atom, Atom::Variable { .. }) && factor.as_int() == Some(1))
}

impl<'c> Survey<'_, 'c> {
    fn fixed_index(&mut self, extent: &Expr) -> Index {
        self.variables += 1;
        Index::variable(self.variables, extent)
    }

    fn is_regular(&mut self, value: Value<'c>, mut position: Vec<Index>) -> bool {
        if self.given.contains_key(&value)
            || position.iter().all(is_fixed)
            || !self.seen.insert((value, position.clone()))
        {
            return true;
        }
        let indexing = self.kernel.indexing();
        let Some((op, kind)) = value.producer().and_then(|op| Some((op, op.kind()?))) else {
            return is_fixed_or_adjacent(&indexing.flatten(&position, &value.shape()));
        };
        let operands = op.operands();
        match &kind {
            _ if kind.is_view() => self.is_regular(op.input(), indexing.through(value, &position)),
            _ if kind.is_elementwise() => operands.iter().all(|&operand| self.is_regular(operand, position.clone())),
            Kind::Pad { axis, .. } | Kind::Concat { axis } => {
                is_fixed(&position[*axis])
                    && Piece::all(&kind, &operands).iter().all(|piece| self.is_regular(piece.value, position.clone()))
            }
            Kind::Gather { .. } => {
                let GatherOperands { source, indices } = GatherOperands::of(operands);
                let rest = position.split_off(indices[0].rank());
                let indexed = &source.shape()[..indices.len()];
                let found: Vec<_> = indexed.iter().map(|size| self.fixed_index(size)).chain(rest).collect();
                position.iter().all(is_fixed) && self.is_regular(source, found)
            }
            Kind::Reduce { axes, .. } => {
                for &axis in axes {
                    position.insert(axis, self.fixed_index(&op.input().shape()[axis]));
                }
                self.is_regular(op.input(), position)
            }
            Kind::DepthwiseConv { .. } => {
                let ConvOperands { input, filter } = ConvOperands::of(operands);
                let tap: Vec<_> =
                    filter.shape()[..filter.rank() - 1].iter().map(|size| self.fixed_index(size)).collect();
                let [pixel, weight] = self.kernel.depthwise_term(op, &position, &tap);
                self.is_regular(input, pixel) && self.is_regular(filter, weight)
            }
            Kind::Iota(_) => is_fixed_or_adjacent(&position[0]),
            // Walking the axes one by one is always right.
            _ => operands.is_empty(),
        }
    }
}
