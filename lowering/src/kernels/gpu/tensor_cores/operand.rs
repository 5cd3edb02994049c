//! The way of an operand from global memory, through a stage, into fragments.

use dynopt_dialects::ir::Value;
use dynopt_passes::index::Index;

use super::stage::{CHUNK, Stage};
use crate::code::{Code, Factors, Num, Reg};
use crate::kernels::{Kernel, last_two};

/// The bytes along the sum that one instruction multiplies: a *step*.
pub(super) const STEP_BYTES: i64 = 32;
/// The rows of a left fragment, and the columns of two right ones.
pub(super) const SIDE: i64 = 16;

/// Matrices that lie in aligned chunks.
pub(super) struct Operand<'c> {
    pub chain: Vec<Value<'c>>,
    /// The axis of a matrix, 0 or 1, along which a chunk runs.
    pub along: usize,
    pub factors: Factors,
    /// How many terms of the sum each element holds: two for 4-bit codes, and else one.
    pub terms: i64,
}

/// Which part a staged operand has in a product.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Role {
    Left,
    Right,
    /// On the right, with a column in each of its rows.
    TransposedRight,
    /// On the right of sums that are used as the left operand where they lie. A thread holds neighbouring sums, so
    /// with 32-bit numbers the steps of the sum come in another order.
    RightOfSums,
}

/// A tile of an operand in shared memory.
#[derive(Clone, Copy)]
pub(super) struct Staged<'a, 'c> {
    kernel: &'a Kernel<'c>,
    operand: &'a Operand<'c>,
    role: Role,
    pub stage: Stage<'c>,
}

impl<'c> Operand<'c> {
    fn stored(&self) -> Value<'c> {
        self.chain[self.chain.len() - 1]
    }

    pub fn element_bytes(&self) -> i64 {
        self.stored().element().bytes() as i64
    }

    /// Room at `start` for a tile with these rows and columns.
    pub fn staged<'a>(&'a self, kernel: &'a Kernel<'c>, role: Role, tile: [i64; 2], start: Reg<'c>) -> Staged<'a, 'c> {
        let stage = Stage {
            start,
            lines: tile[1 - self.along],
            chunks: tile[self.along] * self.element_bytes() / CHUNK,
            spread: 1,
        };
        let mut staged = Staged { kernel, operand: self, role, stage };
        if self.factors == Factors::I8 || (staged.is_read_by_words() && role != Role::RightOfSums) {
            staged.stage.spread = 2;
        }
        staged
    }
}

impl<'c> Staged<'_, 'c> {
    pub fn moved(self, bytes: Reg<'c>) -> Self {
        Self { stage: self.stage.moved(bytes), ..self }
    }

    pub fn lines_follow_sum(self) -> bool {
        self.operand.along == usize::from(matches!(self.role, Role::Left | Role::TransposedRight))
    }

    /// The instruction that loads fragments can transpose only 16-bit numbers.
    fn is_read_by_words(self) -> bool {
        self.operand.factors == Factors::TF32 && !self.lines_follow_sum()
    }

    /// A block of `threads` starts to copy the tile at a corner. Rows and columns from their `ends` on become zeros.
    pub fn start_copy(self, threads: i64, batch: &[Index], corner: [Reg<'c>; 2], ends: [Option<Reg<'c>>; 2]) {
        let Self { kernel, operand, stage, .. } = self;
        let (code, sizes, along, across) = (kernel.code, last_two(operand.chain[0]), operand.along, 1 - operand.along);
        let (lanes, lines_at_once) = (CHUNK / operand.element_bytes(), threads / stage.chunks);
        let (line, chunk) = kernel.narrow_thread().div_rem(stage.chunks);
        let first = corner[along] + (chunk * lanes).resize(kernel.index_type, true);
        let whole = code.integer(Num::I32, CHUNK);
        let in_line = ends[along].map(|end| match kernel.is_multiple(&sizes[along], lanes as usize) {
            true => whole.when_or(first.lt(end), 0),
            false => (end - first).min(lanes).max(0).resize(Num::I32, true) * operand.element_bytes(),
        });
        let copy = |more_lines: i64| {
            let number = corner[across] + line.resize(kernel.index_type, true) + more_lines;
            let mut place = [kernel.bind(number, &sizes[across]), kernel.bind_lanes(first, &sizes[along])];
            place.rotate_left(across);
            let element = kernel.first_lane(&kernel.indexing().address(&operand.chain, &[batch, &place].concat()));
            let from = kernel.operands[&operand.stored()].offset(Num::of(operand.stored().element()), element);
            let read = ends[across].map(|end| in_line.unwrap_or(whole).when_or(number.lt(end), 0));
            stage.at((line, more_lines), (chunk, 0)).start_copy(from, read.or(in_line));
        };
        if stage.lines < lines_at_once {
            return code.when(line.lt(stage.lines), || copy(0));
        }
        (0..stage.lines).step_by(lines_at_once as usize).for_each(copy);
    }

    /// One step of a left fragment, or of two right ones. They start at row or column `first + more` of the tile, where
    /// `first` is a multiple of a power of two above `more`.
    pub fn fragments(self, first: Reg<'c>, more: i64, step: i64) -> [Reg<'c>; 4] {
        let lane = self.kernel.narrow_thread() & (Code::WARP - 1);
        let words = if self.is_read_by_words() {
            std::array::from_fn(|quarter| self.word(lane, first, more, step, quarter as i64))
        } else {
            // Each group of eight threads names the lines of one quarter.
            let (low, high, line) = ((lane >> 3) & 1, lane >> 4, lane & 7);
            let (side, depth) = if self.role == Role::Left { (low, high) } else { (high, low) };
            match self.lines_follow_sum() {
                true => self.stage.at((first + side * 8 + line, more), (depth, 2 * step)).load_fragments(false),
                false => {
                    self.stage.at((depth * 8 + line, SIDE * step), ((first >> 3) + side, more / 8)).load_fragments(true)
                }
            }
        };
        match self.operand.factors {
            // A tensor core would cut off the bits that it has no room for.
            Factors::TF32 => words.map(|word| Reg::to_factors(&[word.bitcast(Num::F32)], Factors::TF32)),
            _ => words,
        }
    }

    /// This thread's eight codes of a step, in one of eight rows that start as for [`Self::fragments`].
    pub fn own_words(self, first: Reg<'c>, more: i64, step: i64) -> Vec<Reg<'c>> {
        let (lane, words) = (self.kernel.narrow_thread() & (Code::WARP - 1), 2 / self.operand.terms);
        let own = (lane & 3) * words;
        let chunk = self.stage.at((first + (lane >> 2), more), (own >> 2, step * words));
        let loaded = chunk.offset(Num::I32, own & 3).load_aligned(Num::I32, words as usize);
        (0..words).map(|word| loaded.lane(self.kernel.index(word))).collect()
    }

    fn word(self, lane: Reg<'c>, first: Reg<'c>, more: i64, step: i64, quarter: i64) -> Reg<'c> {
        let (side, depth) =
            if self.role == Role::Left { (quarter % 2, quarter / 2) } else { (quarter / 2, quarter % 2) };
        let (outer, inner) = (first + (lane >> 2), lane & 3);
        let line =
            if self.role == Role::RightOfSums { (inner * 2, 8 * step + depth) } else { (inner, 8 * step + 4 * depth) };
        self.stage.at(line, (outer >> 2, more / 4 + 2 * side)).get(Num::I32, outer & 3)
    }
}
