//! The invariants of one rank's transfers.

use std::collections::HashSet;

use dynopt_shapes::Expr;

use super::{Manifest, ManifestError, Pieces, Primitive, Transfer};
use crate::DType;

/// Which rank a manifest belongs to, and of how many.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Seat {
    pub rank: usize,
    pub ranks: usize,
}

impl Seat {
    pub const ALONE: Self = Self { rank: 0, ranks: 1 };
}

/// A broken rule, as what the transfer must do.
type Checked = Result<(), &'static str>;

fn require(holds: bool, rule: &'static str) -> Checked {
    if holds { Ok(()) } else { Err(rule) }
}

impl Manifest {
    pub(super) fn validate_transfers(&self, seat: Seat) -> Result<(), ManifestError> {
        let known: HashSet<&str> = self.dims.iter().map(|dim| dim.name.as_str()).collect();
        for (index, transfer) in self.transfers.iter().enumerate() {
            let checked = transfer.check_group(seat).and_then(|()| transfer.check_shapes(seat.rank));
            let checked = checked.and_then(|()| transfer.check_learning(seat.rank));
            checked.map_err(|rule| ManifestError::Transfer { rank: seat.rank, index, rule })?;
            if let Some(dim) = transfer.dims_used(seat.rank).find(|dim| !known.contains(dim.as_str())) {
                return Err(ManifestError::UnknownDim { user: format!("transfer {index} of rank {}", seat.rank), dim });
            }
        }
        Ok(())
    }
}

impl Transfer {
    fn check_group(&self, Seat { rank, ranks }: Seat) -> Checked {
        use Primitive::*;
        require(ranks > 1, "be in an artifact for several ranks")?;
        for group in [&self.sources, &self.destinations] {
            require(group.iter().all(|&member| member < ranks), "name only ranks that exist")?;
            require(group.iter().collect::<HashSet<_>>().len() == group.len(), "name a rank once in each list")?;
            require(!group.is_empty(), "have a source and a destination")?;
        }
        require(self.sources.contains(&rank) || self.destinations.contains(&rank), "include this rank")?;
        if matches!(self.primitive, AllGather | AllReduce | ReduceScatter | AllToAll) {
            require(self.sources == self.destinations, "have the same sources and destinations")?;
        }
        if matches!(self.primitive, Move | Broadcast | Rdscatter | Rvscatter) {
            require(self.sources.len() == 1, "have one source")?;
        }
        if matches!(self.primitive, Move | Rdgather | Rvgather) {
            require(self.destinations.len() == 1, "have one destination")?;
        }
        let can_add = matches!(self.dtype, DType::F32 | DType::F64 | DType::I32 | DType::I64);
        require(can_add || !self.primitive.adds(), "add f32, f64, i32 or i64")
    }

    fn check_shapes(&self, rank: usize) -> Checked {
        use Primitive::*;
        let (is_source, is_destination) = (self.sources.contains(&rank), self.destinations.contains(&rank));
        require(self.operand.is_some() || !is_source, "have the shape of a source's operand")?;
        require(self.whole.is_some() || !is_destination, "have the whole shape at a destination")?;
        let shapes = || self.operand.iter().chain(&self.whole);
        let axes = shapes().next().map_or(0, Vec::len);
        require(shapes().all(|shape| shape.len() == axes), "keep the number of axes")?;

        let (joins, cuts) = (self.joined.is_some(), self.cut.is_some());
        require(joins == matches!(self.primitive, AllGather | Rdgather | AllToAll), "join only if it gathers")?;
        require(cuts == matches!(self.primitive, ReduceScatter | Rdscatter | AllToAll), "cut only if it scatters")?;
        require(self.joined.iter().chain(&self.cut).all(|pieces| pieces.axis < axes), "name an axis that exists")?;
        if let Some(Pieces { sizes, .. }) = &self.joined {
            let needs_none = !is_destination || self.is_told_sizes(rank);
            let fits = sizes.len() == self.sources.len() || (sizes.is_empty() && needs_none);
            require(fits, "have a size for each source")?;
        }
        if let Some(cut) = &self.cut {
            require(cut.sizes.len() == self.destinations.len(), "have a size for each destination")?;
            require(self.joined.as_ref().is_none_or(|joined| joined.axis != cut.axis), "join and cut different axes")?;
        }
        Ok(())
    }

    fn check_learning(&self, rank: usize) -> Checked {
        let is_in_message = |dim: &String| {
            self.sync.iter().any(|sync| sync.dims.contains(dim))
                || self.whole.iter().flatten().any(|size| size.as_dim() == Some(dim))
        };
        require(self.learns.is_empty() || self.is_told_sizes(rank), "learn dims only from shape messages")?;
        require(self.learns.iter().all(is_in_message), "learn only dims that its shape messages hold")
    }

    fn dims_used(&self, rank: usize) -> impl Iterator<Item = String> {
        let pieces = self.joined.iter().chain(&self.cut).map(|pieces| &pieces.sizes);
        let sizes = self.operand.iter().chain(&self.whole).chain(pieces).flatten();
        let sent = self.sync.iter().filter(move |_| self.sources[0] == rank).flat_map(|sync| &sync.dims);
        sizes.flat_map(Expr::dims).chain(sent.chain(&self.learns).cloned())
    }
}
