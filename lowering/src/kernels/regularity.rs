//! How well a vector's lanes can run along some axes of a value. Walking several axes as one keeps vectors full when
//! the last is short.

use std::collections::HashSet;
use std::ops::Range;

use dynopt_dialects::ir::Value;
use dynopt_dialects::{ConvOperands, GatherOperands, Kind};
use dynopt_passes::index::{Atom, Index};
use dynopt_shapes::Expr;

use super::Kernel;
use super::elements::{Given, Piece};

/// The variable that runs along the merged axes. All others are the same in every lane.
const MERGED: usize = usize::MAX;
/// Lanes that are at most this far apart are cheaper to load as whole vectors, and shuffle, than to gather.
pub(super) const SHORT_STRIDE: i64 = 4;

/// What the dearest read of a walk needs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Walk {
    /// Plain loads, of a vector or of one element for all lanes.
    Adjacent,
    /// Shuffles, for a short stride, or masks, for a pad or concat.
    Shuffled,
    /// A gather with a longer stride.
    Strided,
    /// Divisions, or indices from the data.
    Irregular,
}

impl<'c> Kernel<'c> {
    /// The first axis, from `earliest` on, such that walking it and all later axes as one needs no division and
    /// no scattered reads. Failing that, the last axis whose size is not 1. The axes are those of the first value,
    /// and the others have as many elements.
    pub fn first_merged_axis(&self, values: &[Value<'c>], earliest: usize, given: &Given<'c>) -> usize {
        let shape = values[0].shape();
        let last = shape.iter().rposition(|size| size.as_int() != Some(1)).unwrap_or(0).max(earliest);
        let merges = |&first: &usize| self.walk(values, &shape, first..shape.len(), given) == Walk::Adjacent;
        (earliest..last).find(merges).unwrap_or(last)
    }

    /// Of some axes of `shape`, taken as one, through values that have as many elements.
    pub fn walk(&self, values: &[Value<'c>], shape: &[Expr], axes: Range<usize>, given: &Given<'c>) -> Walk {
        let (indexing, sizes) = (self.indexing(), &shape[axes.clone()]);
        let mut position: Vec<_> = shape.iter().enumerate().map(|(axis, size)| Index::variable(axis, size)).collect();
        position.splice(axes, indexing.unflatten(&Index::variable(MERGED, &self.product(sizes)), sizes));
        let mut survey = Survey { kernel: self, given, seen: HashSet::new(), variables: shape.len() };
        worst(values.iter().map(|&value| survey.walk(value, indexing.reshape(&position, shape, &value.shape()))))
    }

    /// Some axes, with as many of those before them, from `earliest` on, as leave their walk no worse than `limit`.
    pub fn widest_walk(
        &self,
        values: &[Value<'c>],
        shape: &[Expr],
        earliest: usize,
        axes: Range<usize>,
        limit: Walk,
    ) -> Range<usize> {
        let suits = |&first: &usize| self.walk(values, shape, first..axes.end, &Given::new()) <= limit;
        (earliest..axes.start).find(suits).unwrap_or(axes.start)..axes.end
    }
}

struct Survey<'k, 'c> {
    kernel: &'k Kernel<'c>,
    given: &'k Given<'c>,
    seen: HashSet<(Value<'c>, Vec<Index>)>,
    variables: usize,
}

fn worst(mut walks: impl Iterator<Item = Walk>) -> Walk {
    let keep_worse = |worst: Walk, walk: Walk| (walk != Walk::Irregular).then(|| worst.max(walk));
    walks.try_fold(Walk::Adjacent, keep_worse).unwrap_or(Walk::Irregular)
}

fn is_fixed(index: &Index) -> bool {
    index.terms.iter().all(|(atom, _)| !atom.mentions(MERGED))
}

fn walk_of(index: &Index) -> Walk {
    let moving = index.terms.iter().filter(|(atom, _)| atom.mentions(MERGED));
    worst(moving.map(|(atom, factor)| match (atom, factor.as_int()) {
        (Atom::Variable { .. }, Some(1)) => Walk::Adjacent,
        (Atom::Variable { .. }, Some(stride)) if (-SHORT_STRIDE..=SHORT_STRIDE).contains(&stride) => Walk::Shuffled,
        (Atom::Variable { .. }, _) => Walk::Strided,
        // Each element is repeated, in the same lanes of every vector.
        (Atom::Quotient(whole, times), Some(1))
            if matches!((whole.as_atom(), times.as_int()), (Some(Atom::Variable { .. }), Some(2 | 4 | 8))) =>
        {
            Walk::Shuffled
        }
        _ => Walk::Irregular,
    }))
}

impl<'c> Survey<'_, 'c> {
    fn fixed_index(&mut self, extent: &Expr) -> Index {
        self.variables += 1;
        Index::variable(self.variables, extent)
    }

    fn walk_all(&mut self, values: impl Iterator<Item = Value<'c>>, position: &[Index]) -> Walk {
        worst(values.map(|value| self.walk(value, position.to_vec())))
    }

    fn walk(&mut self, value: Value<'c>, mut position: Vec<Index>) -> Walk {
        if self.given.contains_key(&value)
            || position.iter().all(is_fixed)
            || !self.seen.insert((value, position.clone()))
        {
            return Walk::Adjacent;
        }
        let indexing = self.kernel.indexing();
        let Some((op, kind)) = value.producer().and_then(|op| Some((op, op.kind()?))) else {
            return walk_of(&indexing.flatten(&position, &value.shape()));
        };
        let operands = op.operands();
        match &kind {
            _ if kind.is_view() => self.walk(op.input(), indexing.through(value, &position)),
            _ if kind.is_elementwise() => self.walk_all(operands.into_iter(), &position),
            Kind::Pad { axis, .. } | Kind::Concat { axis } => {
                let least = if is_fixed(&position[*axis]) { Walk::Adjacent } else { Walk::Shuffled };
                let pieces = Piece::all(&kind, &operands).into_iter().map(|piece| piece.value);
                least.max(walk_of(&position[*axis])).max(self.walk_all(pieces, &position))
            }
            Kind::Gather { .. } => {
                let GatherOperands { source, indices } = GatherOperands::of(operands);
                let rest = position.split_off(indices[0].rank());
                let indexed = &source.shape()[..indices.len()];
                let found: Vec<_> = indexed.iter().map(|size| self.fixed_index(size)).chain(rest).collect();
                if position.iter().all(is_fixed) { self.walk(source, found) } else { Walk::Irregular }
            }
            // Along a row, neighbours share a scale and have their codes together.
            Kind::Dequantize { .. } => match position.split_last() {
                Some((last, row)) if row.iter().all(is_fixed) => walk_of(last),
                _ => Walk::Irregular,
            },
            Kind::Reduce { axes, .. } => {
                for &axis in axes {
                    position.insert(axis, self.fixed_index(&op.input().shape()[axis]));
                }
                self.walk(op.input(), position)
            }
            Kind::DepthwiseConv { .. } => {
                let ConvOperands { input, filter } = ConvOperands::of(operands);
                let tap: Vec<_> =
                    filter.shape()[..filter.rank() - 1].iter().map(|size| self.fixed_index(size)).collect();
                let [pixel, weight] = self.kernel.depthwise_term(op, &position, &tap);
                self.walk(input, pixel).max(self.walk(filter, weight))
            }
            Kind::Iota(_) => walk_of(&position[0]),
            _ if operands.is_empty() => Walk::Adjacent,
            // Walking the axes one by one is always right.
            _ => Walk::Irregular,
        }
    }
}
