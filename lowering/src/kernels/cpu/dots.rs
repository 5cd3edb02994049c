//! A few rows times a matrix that is stored column by column, as in `x @ w.T`. Packing it would cost more than the
//! arithmetic, so each result is a dot product with the lanes along the sum, and the matrix streams past once.

use dynopt_shapes::Expr;

use super::blocks::STREAM_DISTANCE;
use super::tile::{KBlock, Tile};
use super::transposes::sums_of_lanes;
use crate::code::{Num, Reg};

const MOST_ROWS: i64 = 4;
/// Adding the lanes up costs as much as packing would, unless the sum has this many vectors for each row.
const VECTORS_FOR_A_ROW: i64 = 4;
/// This many columns are multiplied at once.
const GROUP: i64 = 4;
/// The most columns by which the prefetches lead.
const MOST_AHEAD: i64 = 16;

/// The most rows for which it pays, with a sum of this length.
pub(super) fn most_rows(tile: Tile, depth: &Expr) -> Expr {
    depth.floor_div(VECTORS_FOR_A_ROW * tile.lanes as i64).minimum(MOST_ROWS).maximum(0)
}

/// One K block of a task, in one run.
#[derive(Clone, Copy)]
pub(super) struct Dots<'c> {
    pub tile: Tile,
    pub rows: Reg<'c>,
    pub columns: Reg<'c>,
    /// Its panel is scratch.
    pub k_block: KBlock<'c>,
    pub sums: Reg<'c>,
}

impl<'c> Dots<'c> {
    /// `start_of` tells where the K block starts in a column. It is also asked of some past the task's last.
    pub fn multiply(self, start_of: impl Fn(Reg<'c>) -> Reg<'c>) {
        let Self { tile, rows, columns, k_block, sums } = self;
        let KBlock { left, row_offsets, run_offsets, runs, depth, panel, resumes } = k_block;
        let code = sums.code;
        code.repeat(columns + (GROUP + MOST_AHEAD), |column| panel.set(column, start_of(column)));
        let name = format!("dots_{:?}_{}", tile.num, tile.width()).to_lowercase();
        let arguments = [rows, columns, sums, left, row_offsets, run_offsets, runs, depth, panel, resumes];
        code.call_shared(&name, arguments, |parameters| {
            let [rows, columns, sums, left, row_offsets, run_offsets, runs, depth, panel, resumes] = parameters;
            let k_block = KBlock { left, row_offsets, run_offsets, runs, depth, panel, resumes };
            let dots = Dots { tile, rows, columns, k_block, sums };
            dots.sum_in_lanes();
            dots.add_lanes();
        });
    }

    /// The scratch has the start of each column, and then a vector for each result.
    fn vector_for(self, row: Reg<'c>, column: Reg<'c>) -> Reg<'c> {
        let Self { tile, k_block, .. } = self;
        let vectors = k_block.panel.offset(Num::Ptr, tile.width() + 2 * MOST_AHEAD);
        vectors.offset(tile.num, (row * tile.width() + column) * tile.lanes as i64)
    }

    fn sum_in_lanes(self) {
        let (code, Tile { num, lanes, .. }) = (self.sums.code, self.tile);
        let KBlock { left, row_offsets, run_offsets, depth, panel: starts, .. } = self.k_block;
        let ahead = code.int(STREAM_DISTANCE).div_rem(depth.max(1) * num.bytes()).0.max(GROUP).min(MOST_AHEAD);
        let whole = depth & -(lanes as i64);
        code.each(code.int(0)..self.columns, GROUP, |first| {
            let group = |first: Reg<'c>| (0..GROUP).map(|column| starts.get(Num::Ptr, first + column)).collect();
            let (columns, later): (Vec<_>, Vec<_>) = (group(first), group(first + ahead));
            // Memory streams best in the order of its addresses, which is possible where the columns follow each other.
            let are_joined = later[0].offset(num, depth).eq(later[1]);
            let in_order = |(vector, column): (i64, Reg<'c>)| {
                later[0].offset(num, vector * lanes as i64).when_or(are_joined, column)
            };
            let later: Vec<_> = (0..).zip(later.iter().copied()).map(in_order).collect();
            let pace = code.int(GROUP).when_or(are_joined, 1);
            code.repeat(self.rows, |row| {
                let left = left.offset(num, row_offsets.get(Num::I64, row) + run_offsets.get(Num::I64, 0));
                let add = |step: Reg<'c>, mask: Option<Reg<'c>>, sums: &[Reg<'c>]| {
                    let load = |run: &Reg<'c>| run.offset(num, step).load(num, lanes, mask);
                    later.iter().for_each(|column| column.offset(num, step * pace).prefetch());
                    let factors = load(&left);
                    columns.iter().zip(sums).map(|(column, &sum)| factors.mul_add(load(column), sum)).collect()
                };
                let zeros = [code.number(num, 0.0).splat(lanes); GROUP as usize];
                let sums = code.fold(code.int(0)..whole, lanes as i64, &zeros, |step, sums| add(step, None, sums));
                let with_rest = || add(whole, Some(code.first_lanes(depth - whole, lanes)), &sums);
                let sums = code.branch(whole.lt(depth), &sums, with_rest, || sums.clone());
                (0..GROUP).zip(sums).for_each(|(column, sum)| self.vector_for(row, first + column).store(sum, None));
            });
        });
    }

    /// Past the last column, the sums are of whatever the scratch held. Nothing reads them.
    fn add_lanes(self) {
        let (code, Tile { num, lanes, .. }) = (self.sums.code, self.tile);
        code.repeat(self.rows, |row| {
            code.each(code.int(0)..self.columns, lanes as i64, |first| {
                let load = |column| self.vector_for(row, first + column).load(num, lanes, None);
                let totals = sums_of_lanes((0..lanes as i64).map(load).collect())[0];
                let place = self.sums.offset(num, row * self.tile.width() + first);
                place.store((place.load(num, lanes, None) + totals).when_or(self.k_block.resumes, totals), None);
            });
        });
    }
}
