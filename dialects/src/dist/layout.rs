//! How a group of ranks holds one tensor, and how each primitive changes that.

use std::fmt;

use melior::Context;
use melior::ir::Attribute;

use super::{Primitive, Transfer};
use crate::ir::{Attr, layout_attribute, layout_parts};

/// The product of all its numbers is the size of the group.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Layout {
    pub replicas: i64,
    pub sums: i64,
    /// One entry for each axis.
    pub pieces: Vec<i64>,
}

#[derive(Clone, Copy)]
enum Factor {
    Replicas,
    Sums,
    Pieces(usize),
}

impl Layout {
    /// `None` unless every number is positive and their product is in range.
    pub fn group_size(&self) -> Option<i64> {
        let mut factors = [self.replicas, self.sums].into_iter().chain(self.pieces.iter().copied());
        factors.try_fold(1, |size: i64, factor| size.checked_mul(factor).filter(|_| factor > 0))
    }

    /// `None` if the primitive cannot start from this layout.
    pub fn after(&self, transfer: &Transfer) -> Option<Self> {
        let joined = transfer.join.as_ref().map(|join| Factor::Pieces(join.axis));
        let cut = transfer.cut.as_ref().map(|cut| Factor::Pieces(cut.axis));
        let (replicas, sums) = (Some(Factor::Replicas), Some(Factor::Sums));
        let (falls, rises) = match transfer.primitive {
            Primitive::AllGather => (joined, replicas),
            Primitive::AllReduce => (sums, replicas),
            Primitive::ReduceScatter => (sums, cut),
            Primitive::AllToAll => (joined, cut),
            Primitive::Chunk => (replicas, cut),
            Primitive::Vchunk => (replicas, sums),
            Primitive::Move => (None, None),
            Primitive::Broadcast => (None, replicas),
            Primitive::Rdscatter => (None, cut),
            Primitive::Rvscatter => (None, sums),
            Primitive::Rdgather => (joined, None),
            Primitive::Rvgather => (sums, None),
        };
        let mut layout = self.clone();
        if let Some(factor) = falls {
            let (factor, ways) = (layout.factor(factor)?, transfer.sources.len() as i64);
            *factor = (*factor % ways == 0).then_some(*factor / ways)?;
        }
        if let Some(factor) = rises {
            let factor = layout.factor(factor)?;
            *factor = factor.checked_mul(transfer.destinations.len() as i64)?;
        }
        Some(layout)
    }

    fn factor(&mut self, factor: Factor) -> Option<&mut i64> {
        match factor {
            Factor::Replicas => Some(&mut self.replicas),
            Factor::Sums => Some(&mut self.sums),
            Factor::Pieces(axis) => self.pieces.get_mut(axis),
        }
    }
}

impl fmt::Display for Layout {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "<R = {}, V = {}, D = {:?}>", self.replicas, self.sums, self.pieces)
    }
}

impl<'c> Attr<'c> for Layout {
    fn write(&self, context: &'c Context) -> Attribute<'c> {
        layout_attribute(context, self.replicas, self.sums, &self.pieces)
    }

    fn read(attribute: Attribute<'c>) -> Option<Self> {
        layout_parts(attribute).map(|(replicas, sums, pieces)| Self { replicas, sums, pieces })
    }
}
