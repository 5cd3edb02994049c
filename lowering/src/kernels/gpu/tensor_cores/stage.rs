//! Tiles in shared memory.

use dynopt_passes::tensor_cores::CHUNK_BYTES;

use crate::code::{Num, Reg};

pub(super) const CHUNK: i64 = CHUNK_BYTES as i64;
/// This many chunks cover all banks of shared memory once.
const BANK_GROUPS: i64 = 8;

/// Lines of chunks. Each line has its chunks in another order, so that the same chunk of neighbouring lines lies in
/// different banks.
#[derive(Clone, Copy)]
pub(super) struct Stage<'c> {
    pub start: Reg<'c>,
    pub lines: i64,
    /// In each line: a power of two.
    pub chunks: i64,
    /// 1 to read one chunk of eight lines at a time, or 2 to read two chunks of four.
    pub spread: i64,
}

impl<'c> Stage<'c> {
    pub fn bytes(self) -> i64 {
        self.lines * self.chunks * CHUNK
    }

    pub fn moved(self, bytes: Reg<'c>) -> Self {
        Self { start: self.start.offset(Num::I8, bytes), ..self }
    }

    /// The address of a chunk. Its line and its number each have a part that is this thread's own and a constant part,
    /// which for the number have no bit in common. Most of the constants end up in the instruction.
    pub fn at(self, (line, more_lines): (Reg<'c>, i64), (chunk, more_chunks): (Reg<'c>, i64)) -> Reg<'c> {
        let [near_lines, near_chunks] = [more_lines, more_chunks].map(|more| more % BANK_GROUPS);
        let line = line + near_lines;
        let order = match self.chunks {
            BANK_GROUPS.. => (line * self.spread) & (BANK_GROUPS - 1),
            chunks => line.div_rem(BANK_GROUPS / chunks).0 & (chunks - 1),
        };
        let own = (line * self.chunks + (chunk ^ order ^ near_chunks)) * CHUNK;
        let constant = ((more_lines - near_lines) * self.chunks + more_chunks - near_chunks) * CHUNK;
        self.start.offset(Num::I8, own).offset(Num::I8, constant)
    }
}
