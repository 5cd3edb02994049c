//! A few rows times a matrix that is stored column by column, as in `x @ w.T`. Packing it would cost more than the
//! arithmetic, so each result is a dot product with the lanes along the sum.
//!
//! One load instruction reads the whole matrix in order, which the hardware foresees best. Several columns at once, or
//! an unrolled loop, are far slower. With one row, so are prefetches of our own.

use dynopt_shapes::Expr;

use super::blocks::STREAM_DISTANCE;
use super::tile::{KBlock, Tile};
use super::transposes::sums_of_lanes;
use crate::code::{Num, Reg};
use crate::kernels::loops::SUM_BLOCK;

const MOST_ROWS: i64 = 4;
/// Adding the lanes up costs as much as packing would, unless the sum has this many vectors for each row.
const VECTORS_FOR_A_ROW: i64 = 4;

/// The most rows for which it pays, with a sum of this length.
pub(super) fn most_rows(tile: Tile, depth: &Expr) -> Expr {
    depth.floor_div(VECTORS_FOR_A_ROW * tile.lanes as i64).minimum(MOST_ROWS).maximum(0)
}

/// The terms in a K block. The lanes share them, so it is as accurate as a tile's shorter one.
pub(super) fn k_block_terms(tile: Tile) -> i64 {
    SUM_BLOCK * tile.lanes as i64
}

/// One K block of a task, in one run.
#[derive(Clone, Copy)]
pub(super) struct Dots<'c> {
    pub tile: Tile,
    pub rows: Reg<'c>,
    pub columns: Reg<'c>,
    /// Its panel is scratch, for a vector of each result.
    pub k_block: KBlock<'c>,
    pub sums: Reg<'c>,
}

fn vector_for<'c>(tile: Tile, scratch: Reg<'c>, row: Reg<'c>, column: Reg<'c>) -> Reg<'c> {
    scratch.offset(tile.num, (row * tile.width() + column) * tile.lanes as i64)
}

impl<'c> Dots<'c> {
    /// `start_of` tells where the K block starts in a column.
    pub fn multiply(self, start_of: &dyn Fn(Reg<'c>) -> Reg<'c>) {
        let Self { tile, rows, columns, k_block, sums } = self;
        (1..=MOST_ROWS).for_each(|count| sums.code.when(rows.eq(count), || self.sum_in_lanes(count, start_of)));
        let name = format!("add_lanes_{:?}_{}", tile.num, tile.width()).to_lowercase();
        sums.code.call_shared(&name, [rows, columns, k_block.panel, sums, k_block.resumes], |all| add_lanes(tile, all));
    }

    fn sum_in_lanes(self, rows: i64, start_of: &dyn Fn(Reg<'c>) -> Reg<'c>) {
        let (code, Tile { num, lanes, .. }) = (self.sums.code, self.tile);
        let KBlock { left, row_offsets, run_offsets, depth, panel, .. } = self.k_block;
        let row_at = |row: i64| left.offset(num, row_offsets.get(Num::I64, row) + run_offsets.get(Num::I64, 0));
        let (rows, whole): (Vec<_>, _) = ((0..rows).map(row_at).collect(), depth & -(lanes as i64));
        let (rest, zeros) =
            (code.first_lanes(depth - whole, lanes), vec![code.number(num, 0.0).splat(lanes); rows.len()]);
        code.repeat(self.columns, |column| {
            let start = start_of(column);
            let add = |step: Reg<'c>, mask: Option<Reg<'c>>, sums: &[Reg<'c>]| {
                let load = |run: Reg<'c>| run.offset(num, step).load(num, lanes, mask);
                let factors = load(start);
                if rows.len() > 1 {
                    start.offset(num, step).offset(Num::I8, STREAM_DISTANCE).prefetch();
                }
                rows.iter().zip(sums).map(|(&row, &sum)| factors.mul_add(load(row), sum)).collect()
            };
            let sums = code.fold(code.int(0)..whole, lanes as i64, &zeros, |step, sums| add(step, None, sums));
            let sums = code.branch(whole.lt(depth), &sums, || add(whole, Some(rest), &sums), || sums.clone());
            (0..).zip(sums).for_each(|(row, sum)| vector_for(self.tile, panel, code.int(row), column).store(sum, None));
        });
    }
}

/// Past the last column, the sums are of whatever the scratch held. Nothing reads them.
fn add_lanes(tile: Tile, [rows, columns, scratch, sums, resumes]: [Reg<'_>; 5]) {
    let (code, Tile { num, lanes, .. }) = (sums.code, tile);
    code.repeat(rows, |row| {
        code.each(code.int(0)..columns, lanes as i64, |first| {
            let load = |column| vector_for(tile, scratch, row, first + column).load(num, lanes, None);
            let totals = sums_of_lanes((0..lanes as i64).map(load).collect())[0];
            let place = sums.offset(num, row * tile.width() + first);
            place.store((place.load(num, lanes, None) + totals).when_or(resumes, totals), None);
        });
    });
}
