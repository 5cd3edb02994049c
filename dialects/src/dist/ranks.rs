//! The functions of a program for several ranks. Each entry has one for each rank, and rank 0's stands for it.

use crate::Function;
use crate::ir::Op;

/// Each rank has a function of its own, so a compile's time and memory grow with their number.
pub const MAX_RANKS: usize = 1024;

impl<'c> Function<'c> {
    /// On a function: the rank that runs it.
    pub const RANK: &'static str = "dist.rank";
    /// On the function of a rank other than 0: the name of its entry, if rank 0's function is marked as one.
    pub const PART_OF: &'static str = "dist.part_of";

    pub fn rank(self) -> Option<usize> {
        usize::try_from(self.op().get::<i64>(Self::RANK)?).ok()
    }

    /// The name of the entry that it is, or is a part of. `None` for a `main` that is not marked as one.
    pub fn entry_name(self) -> Option<String> {
        if self.op().has(Self::ENTRY) { Some(self.name()) } else { self.op().get(Self::PART_OF) }
    }

    /// Each rank's function for the same entry, in order. There are none in a program for one process.
    pub fn ranks(self) -> Vec<Self> {
        let (mut functions, name) = (Self::all(self.module()), self.entry_name());
        functions.retain(|function| function.rank().is_some() && function.entry_name() == name);
        functions.sort_by_cached_key(|function| function.rank());
        functions
    }

    /// Those of [`Self::main`].
    pub fn of_ranks(module: Op<'c>) -> Vec<Self> {
        Self::main(module).map(Self::ranks).unwrap_or_default()
    }
}
