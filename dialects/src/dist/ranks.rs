//! The functions of a program for several ranks.

use crate::Function;
use crate::ir::Op;

/// Each rank has a function of its own, so a compile's time and memory grow with their number.
pub const MAX_RANKS: usize = 1024;

impl<'c> Function<'c> {
    /// On a function: the rank that runs it.
    pub const RANK: &'static str = "dist.rank";

    pub fn rank(self) -> Option<usize> {
        usize::try_from(self.op().get::<i64>(Self::RANK)?).ok()
    }

    /// Each rank's function, in order. There are none in a program for one process.
    pub fn of_ranks(module: Op<'c>) -> Vec<Self> {
        let mut functions = Self::all(module);
        functions.retain(|function| function.rank().is_some());
        functions.sort_by_cached_key(|function| function.rank());
        functions
    }
}
