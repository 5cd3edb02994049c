//! One rank's part in an exchange of tensors between ranks.

use dynopt_shapes::Expr;
use serde::{Deserialize, Serialize};

use super::text;
use crate::DType;

/// The primitives that send something. `docs/distributed.md` gives the meaning of each.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Primitive {
    AllGather,
    AllReduce,
    ReduceScatter,
    AllToAll,
    Move,
    Broadcast,
    Rdscatter,
    Rvscatter,
    Rdgather,
    Rvgather,
}

/// All ranks that take part agree on the fields down to `cut`. Each has its own view of the rest.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Transfer {
    pub primitive: Primitive,
    /// The ranks that give an operand, in the order of their pieces. For the first four primitives, the group.
    pub sources: Vec<usize>,
    /// The ranks that get a result, likewise. A rank may be both a source and a destination.
    pub destinations: Vec<usize>,
    /// f32, f64, i32 or i64 for a primitive that adds.
    pub dtype: DType,
    pub sync: Option<ShapeSync>,
    /// The axis along which the sources' operands are joined: `all_gather`, `rdgather` and `all_to_all`.
    pub joined: Option<Pieces>,
    /// The axis along which the destinations' results are cut: `reduce_scatter`, `rdscatter` and `all_to_all`.
    pub cut: Option<Pieces>,
    /// At a source, the shape of its operand.
    #[serde(with = "text")]
    pub operand: Option<Vec<Expr>>,
    /// At a destination, the shape of the tensor with all its pieces joined. Its result is its piece of that.
    #[serde(with = "text")]
    pub whole: Option<Vec<Expr>>,
    /// The dims that this rank learns from `sync`. Each is in its `dims`, or is by itself a size of `whole`.
    pub learns: Vec<String>,
    pub location: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Pieces {
    pub axis: usize,
    /// One for each rank. Empty where this rank needs none: at a source of an `rdgather`, and for a gather whose
    /// `sync` tells them.
    #[serde(with = "text")]
    pub sizes: Vec<Expr>,
}

/// Before the tensor, a source sends each destination one message of 64-bit integers: its operand's actual sizes,
/// and then the values of `dims`. Of the sources of an `rvgather`, only the first does.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct ShapeSync {
    /// Dims that a destination needs and cannot read off the sizes. Only the first source sends them.
    pub dims: Vec<String>,
    /// Destinations that know the shape, and are sent no message.
    pub informed: Vec<usize>,
}

impl Primitive {
    #[doc(hidden)]
    pub fn name(self) -> &'static str {
        match self {
            Self::AllGather => "all_gather",
            Self::AllReduce => "all_reduce",
            Self::ReduceScatter => "reduce_scatter",
            Self::AllToAll => "all_to_all",
            Self::Move => "move",
            Self::Broadcast => "broadcast",
            Self::Rdscatter => "rdscatter",
            Self::Rvscatter => "rvscatter",
            Self::Rdgather => "rdgather",
            Self::Rvgather => "rvgather",
        }
    }

    pub(crate) fn adds(self) -> bool {
        matches!(self, Self::AllReduce | Self::ReduceScatter | Self::Rvgather)
    }
}

impl Transfer {
    /// Whether `rank` is a destination that shape messages are sent to.
    pub(crate) fn is_told_sizes(&self, rank: usize) -> bool {
        self.destinations.contains(&rank) && self.sync.as_ref().is_some_and(|sync| !sync.informed.contains(&rank))
    }
}
