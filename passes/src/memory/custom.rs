//! The results of custom ops. Their sizes may be unknown until the op has run, so each has a whole arena to itself.

use dynopt_dialects::ir::{Op, Value};
use dynopt_dialects::{Diagnostic, Result};

const ARENAS: &str = "arenas";

/// The arena of each result of a planned `dyn.custom`.
pub fn result_arenas(op: Op<'_>) -> Result<Vec<u32>> {
    let listed = op.get::<Vec<i64>>(ARENAS).filter(|arenas| arenas.len() == op.results().len());
    let valid = listed.and_then(|arenas| arenas.into_iter().map(|arena| arena.try_into().ok()).collect());
    valid.ok_or_else(|| {
        Diagnostic::error("dyn.custom has no place in memory: run --plan-memory first").at(op.location())
    })
}

/// The arenas that the custom ops of one block take in turn, each with the position of its last reader so far.
#[derive(Default)]
pub(super) struct CustomArenas(Vec<(i64, usize)>);

impl CustomArenas {
    pub fn place<'c>(
        &mut self,
        op: Op<'c>,
        position: usize,
        last_use: impl Fn(Value<'c>) -> Option<usize>,
        next_arena: &mut i64,
    ) {
        let take = |result| {
            let free = self.0.iter().position(|&(_, busy_until)| busy_until < position);
            let arena =
                free.map_or_else(|| std::mem::replace(next_arena, *next_arena + 1), |free| self.0.remove(free).0);
            self.0.push((arena, last_use(result).unwrap_or(position)));
            arena
        };
        op.set(ARENAS, &op.results().into_iter().map(take).collect::<Vec<_>>());
    }
}
