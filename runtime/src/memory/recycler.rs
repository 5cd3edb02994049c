//! Reuse of dropped results, since faulting in fresh pages can cost more than computing what goes in them.

use std::sync::{Arc, Mutex, MutexGuard};

use super::{Block, MemoryError, Unused};

/// A short list of spare blocks.
pub(crate) struct Recycler {
    spares: Mutex<Spares>,
    limit: usize,
}

struct Spares {
    /// Oldest first.
    blocks: Vec<Block>,
    /// What was last released. A result that was held at the time is not taken back.
    released: Unused,
}

impl Recycler {
    /// Has room for the results of two calls, which a caller often holds at once, and some other sizes.
    pub fn for_outputs(outputs: usize) -> Arc<Self> {
        let limit = 2 * outputs + 2;
        let spares = Spares { blocks: Vec::with_capacity(limit + 1), released: Unused::default() };
        Arc::new(Self { spares: Mutex::new(spares), limit })
    }

    /// A block of at least `bytes`, with any contents, for call number `call`.
    pub fn take(&self, bytes: usize, call: u64) -> Result<Block, MemoryError> {
        let mut block = self.take_spare(bytes).map_or_else(|| self.allocate(bytes), Ok)?;
        block.note_use(call, bytes);
        Ok(block)
    }

    fn take_spare(&self, bytes: usize) -> Option<Block> {
        // A small result that its owner keeps must not pin a much larger block.
        let suitable = bytes..=bytes.saturating_mul(4).max(4096);
        let blocks = &mut self.spares()?.blocks;
        let best = (0..blocks.len())
            .rev()
            .filter(|&index| suitable.contains(&blocks[index].capacity()))
            .min_by_key(|&index| blocks[index].capacity());
        Some(blocks.remove(best?))
    }

    /// A new block, for which the spare ones are given up if memory is short.
    pub fn allocate(&self, bytes: usize) -> Result<Block, MemoryError> {
        Block::with_headroom(bytes).or_else(|_| {
            self.spares().iter_mut().for_each(|spares| spares.blocks.clear());
            Block::zeroed(bytes)
        })
    }

    pub fn give(&self, block: Block) {
        let Some(mut spares) = self.spares() else { return };
        if block.is(spares.released) {
            return block.release();
        }
        spares.blocks.push(block);
        if spares.blocks.len() > self.limit {
            spares.blocks.remove(0);
        }
    }

    pub fn release(&self, unused: Unused) {
        let Some(mut spares) = self.spares() else { return };
        spares.released = unused;
        spares.blocks.extract_if(.., |block| block.is(unused)).for_each(Block::release);
    }

    /// Does not wait, because in a forked child the lock may never be released. The list only saves time.
    fn spares(&self) -> Option<MutexGuard<'_, Spares>> {
        self.spares.try_lock().ok()
    }
}
