//! A block's tile of sums, in the registers of its warps.

use dynopt_dialects::ir::Value;
use dynopt_passes::index::Index;

use super::operand::{SIDE, Staged};
use super::stage::{CHUNK, Stage};
use crate::code::{Code, Factors, Num, Reg};
use crate::kernels::positions::Lanes;
use crate::kernels::{Kernel, last_two};

/// A warp hands over this many columns of its sums at a time, at most.
const MOST_HANDED_OVER: i64 = 64;
const SUM_BYTES: i64 = 4;

/// How a block's warps divide a tile. A thread holds its sums by fragments of 16 x 8, row by row, and four of each.
#[derive(Clone, Copy)]
pub(super) struct Tile {
    pub rows: i64,
    pub columns: i64,
    pub warps_down: i64,
    pub warps_across: i64,
}

/// Where one of a thread's sums is, from the thread's first.
#[derive(Clone, Copy)]
pub(super) struct Place {
    /// Among the thread's rows, which are 8 apart.
    pub row: usize,
    pub column: i64,
}

impl Tile {
    pub fn threads(self) -> i64 {
        self.warps_down * self.warps_across * Code::WARP
    }

    pub fn warp_rows(self) -> i64 {
        self.rows / self.warps_down
    }

    pub fn warp_columns(self) -> i64 {
        self.columns / self.warps_across
    }

    pub fn thread_rows(self) -> usize {
        self.warp_rows() as usize / 8
    }

    pub fn places(self) -> impl Iterator<Item = Place> {
        let across = self.warp_columns() / 8;
        (0..self.warp_rows() / SIDE * across * 4).map(move |number| Place {
            row: (number / 4 / across * 2 + number / 2 % 2) as usize,
            column: number / 4 % across * 8 + number % 2,
        })
    }

    pub fn zeros<'c>(self, kernel: &Kernel<'c>) -> Vec<Reg<'c>> {
        vec![kernel.code.number(Num::F32, 0.0); self.places().count()]
    }

    /// This warp's number down and across the tile.
    fn warp<'c>(self, kernel: &Kernel<'c>) -> (Reg<'c>, Reg<'c>) {
        kernel.narrow_thread().div_rem(Code::WARP).0.div_rem(self.warps_across)
    }

    /// The row and column of this warp's first sum.
    pub fn warp_corner<'c>(self, kernel: &Kernel<'c>) -> [Reg<'c>; 2] {
        let (down, across) = self.warp(kernel);
        [down * self.warp_rows(), across * self.warp_columns()]
    }

    /// The row and column of this thread's first sum.
    pub fn thread_corner<'c>(self, kernel: &Kernel<'c>) -> [Reg<'c>; 2] {
        let ([row, column], lane) = (self.warp_corner(kernel), kernel.narrow_thread() & (Code::WARP - 1));
        [row + (lane >> 2), column + (lane & 3) * 2].map(|index| index.resize(kernel.index_type, true))
    }

    /// Adds some steps of a product to the sums. `left` gives a step of the warp's fragment at a row.
    pub fn multiply<'c>(
        self,
        kernel: &Kernel<'c>,
        (factors, steps): (Factors, i64),
        left: impl Fn(i64, i64) -> [Reg<'c>; 4],
        right: Staged<'_, 'c>,
        sums: &[Reg<'c>],
    ) -> Vec<Reg<'c>> {
        let ([_, first_column], mut sums) = (self.warp_corner(kernel), sums.to_vec());
        for step in 0..steps {
            let lefts: Vec<_> = (0..self.warp_rows()).step_by(SIDE as usize).map(|row| left(row, step)).collect();
            for column in (0..self.warp_columns()).step_by(SIDE as usize) {
                let rights = right.fragments(first_column, column, step);
                for (left, row) in lefts.iter().zip(sums.chunks_mut(self.warp_columns() as usize / 2)) {
                    for (right, sums) in rights.chunks(2).zip(row[column as usize / 2..].chunks_mut(4)) {
                        sums.copy_from_slice(&kernel.code.multiply_fragments(factors, left, right, sums));
                    }
                }
            }
        }
        sums
    }

    fn columns_handed_over(self) -> i64 {
        ((self.warp_columns() as u64).next_power_of_two() as i64).min(MOST_HANDED_OVER)
    }

    /// The shared memory that [`Self::each_run`] needs.
    pub fn handover_bytes(self) -> i64 {
        self.warps_down * SIDE * self.warps_across * self.columns_handed_over() * SUM_BYTES
    }

    /// Runs `body` on each run of sums that is inside a matrix, with its row and column there. The sums pass through
    /// shared memory, so that neighbouring threads get neighbouring columns, and `body` is emitted only once.
    pub fn each_run<'c>(
        self,
        kernel: &Kernel<'c>,
        (sums, shared): (&[Reg<'c>], Reg<'c>),
        (matrix, corner, ends): (Value<'c>, [Reg<'c>; 2], [Option<Reg<'c>>; 2]),
        body: impl FnOnce([Index; 2], Reg<'c>, Lanes<'c>),
    ) {
        let (code, [rows, columns], width) = (kernel.code, last_two(matrix), self.columns_handed_over());
        let number = |value| code.integer(Num::I32, value);
        let (lines, line_length) = (self.warps_down * SIDE, self.warps_across * width);
        let stage = Stage { start: shared, lines, chunks: line_length * SUM_BYTES / CHUNK, spread: 2 };
        let lanes = Lanes { count: kernel.lanes_for(&columns, Num::F32), mask: None };
        let slices = (self.warp_columns() + width - 1) / width;
        code.repeat(number(self.warp_rows() / SIDE * slices), |round| {
            code.barrier();
            for each in 0..self.warp_rows() / SIDE * slices {
                code.when(round.eq(each), || self.hand_over(kernel, sums, stage, [each / slices, each % slices]));
            }
            code.barrier();
            let ((fragment, slice), count) = (round.div_rem(slices), lanes.count as i64);
            code.each(kernel.narrow_thread() * count..number(lines * line_length), self.threads() * count, |at| {
                let (line, place) = at.div_rem(line_length);
                let run = stage
                    .at((line, 0), (place >> 2, 0))
                    .offset(Num::F32, place & 3)
                    .load_aligned(Num::F32, lanes.count);
                let ((down, row), (across, column)) = (line.div_rem(SIDE), place.div_rem(width));
                let within = [
                    down * self.warp_rows() + fragment * SIDE + row,
                    across * self.warp_columns() + slice * width + column,
                ];
                let [row, column] = [0, 1].map(|axis| corner[axis] + within[axis].resize(kernel.index_type, true));
                let tests = [row, column].into_iter().zip(ends).filter_map(|(index, end)| Some(index.lt(end?)));
                code.when(tests.fold(code.flag(true), |a, b| a & b), || {
                    body([kernel.bind(row, &rows), kernel.bind_vector(column, lanes, &columns)], run, lanes);
                });
            });
        });
        code.barrier();
    }

    /// Each warp stores one slice of one of its rows of fragments.
    fn hand_over<'c>(self, kernel: &Kernel<'c>, sums: &[Reg<'c>], stage: Stage<'c>, [fragment, slice]: [i64; 2]) {
        let ((down, across), width) = (self.warp(kernel), self.columns_handed_over());
        let lane = kernel.narrow_thread() & (Code::WARP - 1);
        let (line, own) = (down * SIDE + (lane >> 2), across * width + (lane & 3) * 2);
        for (pair, Place { row, column }) in sums.chunks(2).zip(self.places().step_by(2)) {
            if row as i64 / 2 == fragment && column / width == slice {
                let chunk = stage.at((line, row as i64 % 2 * 8), (own >> 2, column % width / 4));
                chunk.offset(Num::F32, own & 3).store_aligned(pair[0].splat(2).with_lane(kernel.index(1), pair[1]));
            }
        }
    }
}
