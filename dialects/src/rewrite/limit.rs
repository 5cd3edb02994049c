//! Counts the rewrites that a program is correct without, and stops them at a limit, so that a fault can be bisected.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use crate::Origin;
use crate::ir::Op;

#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Tally {
    pub limit: u64,
    pub count: u64,
    /// The name and the origin of the op that was last rewritten.
    pub last: Option<(String, Option<Origin>)>,
}

/// Clones share one count. By default there is no limit, and nothing is counted.
#[derive(Clone, Debug, Default)]
pub struct RewriteLimit(Option<Arc<Mutex<Tally>>>);

impl RewriteLimit {
    pub fn new(limit: Option<u64>) -> Self {
        Self(limit.map(|limit| Arc::new(Mutex::new(Tally { limit, ..Tally::default() }))))
    }

    pub fn tally(&self) -> Option<Tally> {
        self.lock().as_deref().cloned()
    }

    pub fn is_reached(&self) -> bool {
        self.lock().is_some_and(|tally| tally.count >= tally.limit)
    }

    /// Whether one more rewrite may be made. If so, it is counted as a rewrite of `op`.
    pub fn permit(&self, op: Op<'_>) -> bool {
        let Some(mut tally) = self.lock() else { return true };
        let is_permitted = tally.count < tally.limit;
        if is_permitted {
            tally.count += 1;
            tally.last = Some((op.name().to_owned(), Origin::of(op.location())));
        }
        is_permitted
    }

    fn lock(&self) -> Option<MutexGuard<'_, Tally>> {
        self.0.as_ref().map(|tally| tally.lock().unwrap_or_else(PoisonError::into_inner))
    }
}
