//! Reuse of dropped results, since faulting in fresh pages can cost more than computing what goes in them.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use super::{Block, MemoryError};

/// A short list of spare blocks, oldest first.
pub(crate) struct Recycler {
    spares: Mutex<Vec<Block>>,
    limit: usize,
}

impl Recycler {
    /// Has room for the results of two calls, which a caller often holds at once, and some other sizes.
    pub fn for_outputs(outputs: usize) -> Arc<Self> {
        let limit = 2 * outputs + 2;
        Arc::new(Self { spares: Mutex::new(Vec::with_capacity(limit + 1)), limit })
    }

    /// A block of at least `bytes`, with any contents.
    pub fn take(&self, bytes: usize) -> Result<Block, MemoryError> {
        // A small result that its owner keeps must not pin a much larger block.
        let suitable = bytes..=bytes.saturating_mul(4).max(4096);
        let mut spares = self.spares();
        let best = (0..spares.len())
            .rev()
            .filter(|&index| suitable.contains(&spares[index].capacity()))
            .min_by_key(|&index| spares[index].capacity());
        if let Some(index) = best {
            return Ok(spares.remove(index));
        }
        drop(spares);
        self.allocate(bytes)
    }

    /// A new block, for which the spare ones are given up if memory is short.
    pub fn allocate(&self, bytes: usize) -> Result<Block, MemoryError> {
        Block::with_headroom(bytes).or_else(|_| {
            self.spares().clear();
            Block::zeroed(bytes)
        })
    }

    pub fn give(&self, block: Block) {
        let mut spares = self.spares();
        spares.push(block);
        if spares.len() > self.limit {
            spares.remove(0);
        }
    }

    fn spares(&self) -> MutexGuard<'_, Vec<Block>> {
        self.spares.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
