//! The typed view of the `dist` dialect. `tablegen/DistOps.td` gives each op's syntax and meaning.

mod encoding;
mod layout;
mod ranks;
mod rules;

use std::collections::BTreeSet;
use std::fmt;

use dynopt_shapes::{Expr, Facts};

pub use layout::Layout;
pub use ranks::MAX_RANKS;

use crate::ir::{Op, Value};

pub const WAIT: &str = "dist.wait";

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, strum::Display, strum::EnumString)]
#[strum(serialize_all = "snake_case")]
pub enum Primitive {
    AllGather,
    AllReduce,
    ReduceScatter,
    AllToAll,
    Chunk,
    Vchunk,
    Move,
    Broadcast,
    Rdscatter,
    Rvscatter,
    Rdgather,
    Rvgather,
}

/// One rank's view of a primitive, without its operand.
#[derive(Clone, Debug, PartialEq)]
pub struct Transfer {
    pub primitive: Primitive,
    /// Within a group, both are the group.
    pub sources: Vec<usize>,
    pub destinations: Vec<usize>,
    pub join: Option<Join>,
    pub cut: Option<Cut>,
    pub sync: Option<ShapeSync>,
    pub is_async: bool,
    pub before: Option<Layout>,
    pub after: Option<Layout>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Join {
    pub axis: usize,
    /// Each source's size, where this rank can compute them; else empty.
    pub pieces: Vec<Expr>,
}

/// An axis that is dealt out in whole blocks, the first pieces taking one more than the last if need be.
#[derive(Clone, Debug, PartialEq)]
pub struct Cut {
    pub axis: usize,
    /// `None` until `--infer-shapes` has read it off the operand.
    pub blocks: Option<Expr>,
    pub block: Expr,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct ShapeSync {
    /// Dims whose values follow the sizes, as they cannot be read off them.
    pub dims: Vec<String>,
    /// Destinations that need no message.
    pub informed: Vec<usize>,
}

impl Primitive {
    pub fn is_within_group(self) -> bool {
        self <= Self::Vchunk
    }

    pub fn has_traffic(self) -> bool {
        !matches!(self, Self::Chunk | Self::Vchunk)
    }

    pub fn adds(self) -> bool {
        matches!(self, Self::AllReduce | Self::ReduceScatter | Self::Rvgather)
    }

    pub fn joins(self) -> bool {
        matches!(self, Self::AllGather | Self::AllToAll | Self::Rdgather)
    }

    pub fn cuts(self) -> bool {
        matches!(self, Self::ReduceScatter | Self::AllToAll | Self::Chunk | Self::Rdscatter)
    }

    /// Whether a destination may not know its result's sizes.
    pub fn can_sync(self) -> bool {
        self.joins() || !self.is_within_group()
    }

    /// What all ranks together send, as a fraction of the whole tensor, when `ways` ranks hold or get parts of it
    /// and the one rank on the other side is among them.
    pub fn traffic(self, ways: usize) -> (usize, usize) {
        let others = ways - 1;
        match self {
            Self::Chunk | Self::Vchunk | Self::Rvscatter => (0, 1),
            Self::Move => (1, 1),
            Self::AllReduce => (2 * others, 1),
            Self::AllGather | Self::ReduceScatter | Self::Broadcast | Self::Rvgather => (others, 1),
            Self::AllToAll | Self::Rdscatter | Self::Rdgather => (others, ways),
        }
    }
}

impl Cut {
    /// # Panics
    /// Like the methods below, if shapes have not been inferred.
    pub fn whole(&self) -> Expr {
        if self.block.as_int() == Some(1) { self.blocks().clone() } else { self.blocks() * &self.block }
    }

    pub fn piece(&self, index: usize, ways: usize, facts: &Facts) -> Expr {
        facts.simplify(&((self.blocks() + (ways - 1 - index) as i64).floor_div(ways as i64) * &self.block))
    }

    pub fn start(&self, index: usize, ways: usize, facts: &Facts) -> Expr {
        let (blocks, index, ways) = (self.blocks(), index as i64, ways as i64);
        facts.simplify(&((blocks.floor_div(ways) * index + blocks.modulo(ways).minimum(index)) * &self.block))
    }

    fn blocks(&self) -> &Expr {
        self.blocks.as_ref().expect("shapes have been inferred")
    }
}

impl Transfer {
    pub fn new(primitive: Primitive, sources: Vec<usize>, destinations: Vec<usize>) -> Self {
        let (join, cut, sync, before, after) = (None, None, None, None, None);
        Self { primitive, sources, destinations, join, cut, sync, is_async: false, before, after }
    }

    pub fn participants(&self) -> BTreeSet<usize> {
        self.sources.iter().chain(&self.destinations).copied().collect()
    }

    /// Whether two ranks' ops can be parts of one exchange.
    pub fn matches(&self, other: &Self) -> bool {
        let axes = |each: &Self| (each.join.as_ref().map(|join| join.axis), each.cut.as_ref().map(|cut| cut.axis));
        (self.primitive, axes(self)) == (other.primitive, axes(other))
            && (&self.sources, &self.destinations) == (&other.sources, &other.destinations)
    }

    /// The shape of the tensor with all its pieces joined, from the shape of a destination's result.
    pub fn whole(&self, mut result: Vec<Expr>) -> Vec<Expr> {
        if let Some(cut) = &self.cut {
            result[cut.axis] = cut.whole();
        }
        result
    }

    /// The size expressions that the op names.
    pub fn sizes(&self) -> Vec<Expr> {
        let cut = self.cut.iter().flat_map(|cut| cut.blocks.iter().chain([&cut.block]));
        self.join.iter().flat_map(|join| &join.pieces).chain(cut).cloned().collect()
    }

    /// The same op with each of its size expressions replaced.
    pub fn map_sizes(&self, replace: &mut dyn FnMut(&Expr) -> Expr) -> Self {
        let mut transfer = self.clone();
        let cut = transfer.cut.iter_mut().flat_map(|cut| cut.blocks.iter_mut().chain([&mut cut.block]));
        for size in transfer.join.iter_mut().flat_map(|join| &mut join.pieces).chain(cut) {
            *size = replace(size);
        }
        transfer
    }
}

/// As in the op's text: `rdscatter from [0] to [0, 1] cut 0`.
impl fmt::Display for Transfer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.primitive.is_within_group() {
            true => write!(f, "{} group {:?}", self.primitive, self.sources)?,
            false => write!(f, "{} from {:?} to {:?}", self.primitive, self.sources, self.destinations)?,
        }
        self.join.iter().try_for_each(|join| write!(f, " join {}", join.axis))?;
        self.cut.iter().try_for_each(|cut| write!(f, " cut {}", cut.axis))
    }
}

impl<'c> Op<'c> {
    /// Whether it is one of the twelve primitives.
    pub fn is_transfer(self) -> bool {
        self.name().starts_with("dist.") && self.name() != WAIT
    }

    /// `None` for any op but a primitive.
    ///
    /// # Panics
    /// If the op has not been verified.
    pub fn transfer(self) -> Option<Transfer> {
        self.is_transfer().then(|| Transfer::of(self).expect("a verified op is well formed"))
    }

    /// For a primitive at one of its destinations: the value that it fills, once any wait is over.
    pub fn received(self) -> Option<Value<'c>> {
        if !self.is_transfer() {
            return None;
        }
        let is_awaited = |pending: &Value<'c>| pending.users().iter().any(|wait| !wait.results().is_empty());
        self.results().pop().filter(|result| !self.has("async") || is_awaited(result))
    }
}
