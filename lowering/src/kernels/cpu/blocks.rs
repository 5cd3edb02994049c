//! What matrix products and convolutions share: multiplying a block of rows by one K block of a panel, in register tiles.
//!
//! While the tiles go over one K block, they share the job of prefetching the next, so that with few rows the weights
//! stream in behind the arithmetic.

use dynopt_dialects::ir::Value;
use dynopt_passes::TILE_ROWS;
use dynopt_passes::index::Index;
use dynopt_shapes::Expr;

use super::tile::{CACHE_LINE, KBlock, Tile, TileCall};
use crate::code::{Num, Reg, Sizes};
use crate::kernels::Kernel;

/// How many bytes ahead of itself a tile prefetches, if no other tile reads its panel.
pub(super) const STREAM_DISTANCE: i64 = 4096;
const ROWS: i64 = TILE_ROWS as i64;

/// Rows in a block: whole tiles, and at most `most`. Each block makes `tasks_each` tasks, and blocks shrink towards
/// `least` until the threads have enough of them.
pub(super) fn block_size(rows: &Expr, tasks_each: &Expr, least: i64, most: i64) -> Expr {
    let for_threads = (Sizes::threads() * 2).ceil_div(tasks_each.maximum(1));
    let blocks = rows.ceil_div(most).maximum(for_threads.minimum(rows.floor_div(least))).maximum(1);
    rows.ceil_div(blocks * ROWS).maximum(1) * ROWS
}

/// The sums of this many K blocks are added in f32, and those totals in f64.
pub(super) const K_BLOCKS_IN_F32: i64 = 16;

/// Keeps a long sum accurate. Call it before K block `number` of `count`. From time to time it moves the first `length`
/// sums into f64 `totals`, and before the last K block it brings the totals back.
pub(super) fn carry_sums<'c>(tile: Tile, [sums, totals]: [Reg<'c>; 2], length: Reg<'c>, [number, count]: [Reg<'c>; 2]) {
    let (code, is_last) = (sums.code, (number + 1).eq(count));
    code.when(number.ge(K_BLOCKS_IN_F32) & (number.div_rem(K_BLOCKS_IN_F32).1.eq(0) | is_last), || {
        code.each(code.int(0)..length, tile.lanes as i64, |at| {
            let earlier =
                totals.offset(Num::F64, at).load(Num::F64, tile.lanes, None).unless(number.eq(K_BLOCKS_IN_F32), 0.0);
            let total = earlier + sums.offset(tile.num, at).load(tile.num, tile.lanes, None).to_float(Num::F64);
            totals.set(at, total);
            sums.set(at, total.to_float(tile.num).when_or(is_last, 0.0));
        });
    });
}

/// Shares the prefetching of some memory among tiles, each of which reads as many bytes of a panel.
#[derive(Clone, Copy)]
pub(super) struct Prefetching<'c> {
    start: Reg<'c>,
    /// A tile prefetches this many bytes for each cache line that it reads.
    pace: Reg<'c>,
    bytes_each: Reg<'c>,
}

impl<'c> Prefetching<'c> {
    pub fn new(start: Reg<'c>, bytes: Reg<'c>, tiles: Reg<'c>) -> Self {
        let pace = (tiles + (CACHE_LINE - 1)).div_rem(tiles).0;
        Self { start, pace, bytes_each: (bytes * pace).div_rem(CACHE_LINE).0 }
    }

    /// Where a tile starts, and its step, if it prefetches once for each `bytes` that it reads.
    pub fn share(self, number: Reg<'c>, bytes: i64) -> (Reg<'c>, Reg<'c>) {
        (self.start.offset(Num::I8, number * self.bytes_each), (self.pace * bytes).div_rem(CACHE_LINE).0)
    }
}

/// The tiles that a block may be cut into.
#[derive(Clone, Copy)]
pub(super) struct Tiling<'c> {
    tile: Tile,
    /// The fewest and the most rows in a tile.
    heights: (i64, i64),
    /// For a last panel that ends in whole vectors of padding, the tiles that leave those out, and whether each is wide
    /// enough. The narrowest comes first.
    narrow: [Option<(Reg<'c>, Tile)>; 2],
}

impl<'c> Tiling<'c> {
    pub fn any_height(tile: Tile) -> Self {
        Self { tile, heights: (1, ROWS), narrow: [None; 2] }
    }

    /// `next` is the part of a panel that comes after this K block. `before` is told of each tile's first row, and
    /// gives the place for its sums. `after` is told of its first row and number of rows.
    pub fn multiply_rows(
        self,
        rows: Reg<'c>,
        k_block: KBlock<'c>,
        next: Reg<'c>,
        before: impl FnOnce(Reg<'c>) -> Reg<'c>,
        after: impl FnOnce(Reg<'c>, Reg<'c>),
    ) {
        let (code, Self { tile, heights: (fewest, most), .. }) = (rows.code, self);
        let tiles = (rows + (ROWS - 1)).div_rem(ROWS).0;
        let prefetching = Prefetching::new(next, k_block.runs * k_block.depth * tile.line_bytes(), tiles);
        code.fold(code.int(0)..tiles, 1, &[code.int(0)], |number, first| {
            let (first, remaining) = (first[0], rows - first[0]);
            let k_block = KBlock { row_offsets: k_block.row_offsets.offset(Num::I64, first), ..k_block };
            let sums = before(first);
            let call = |height: i64| {
                let bytes = Tile { rows: height as usize, ..tile }.bytes_per_prefetch();
                let (ahead, ahead_step) = prefetching.share(number, bytes);
                self.call(height as usize, TileCall { k_block, sums, ahead, ahead_step });
            };
            let count = if fewest == most {
                call(most);
                code.int(most)
            } else {
                // The last two tiles share their rows evenly, since a very short tile waits on memory.
                let count = remaining.when_or(remaining.le(ROWS), ((remaining + 1) >> 1).min(ROWS));
                (fewest..=most).for_each(|height| code.when(count.eq(height), || call(height)));
                count
            };
            after(first, count);
            vec![first + count]
        });
    }

    fn call(self, rows: usize, call: TileCall<'c>) {
        let with = |tile| Tile { rows, ..tile }.call(call);
        let [Some((is_enough, narrowest)), next] = self.narrow else { return with(self.tile) };
        is_enough.code.when(is_enough, || with(narrowest));
        is_enough.code.when(!is_enough, || Self { narrow: [next, None], ..self }.call(rows, call));
    }
}

impl<'c> Kernel<'c> {
    /// The fewest and the most rows in a tile, in a product with this many.
    pub(super) fn tile_heights(&self, rows: &Expr) -> (i64, i64) {
        let range = self.facts.range(rows);
        match range.max.filter(|most| (1..=ROWS).contains(most)) {
            _ if self.is_multiple(rows, TILE_ROWS) => (ROWS, ROWS),
            Some(most) => (range.min.unwrap_or(1).max(1), most),
            None => (1, ROWS),
        }
    }

    /// For the panel that starts at `first_column`, in a product of this size.
    pub(super) fn tiling(&self, tile: Tile, [rows, columns]: &[Expr; 2], first_column: Reg<'c>) -> Tiling<'c> {
        let narrow = columns.as_int().and_then(|columns| {
            let used_vectors = ((columns % tile.width()) as usize).div_ceil(tile.lanes);
            // More tiles take longer to compile, which a tiny saving does not repay.
            let pays = used_vectors > 0 && ((tile.vectors - used_vectors) * tile.lanes) as i64 > columns / 100;
            pays.then(|| ((first_column + tile.width()).gt(columns), Tile { used_vectors, ..tile }))
        });
        // Columns that are counted only at run time may be very few.
        let few = |used_vectors: usize| {
            let is_enough = || (first_column + (used_vectors * tile.lanes) as i64).ge(self.size(columns));
            (columns.as_int().is_none() && used_vectors < tile.vectors)
                .then(|| (is_enough(), Tile { used_vectors, ..tile }))
        };
        Tiling { tile, heights: self.tile_heights(rows), narrow: [narrow.or_else(|| few(1)), few(2)] }
    }

    /// The epilogue: everything else in the group, on a panel's width of sums in one row of a product.
    pub(super) fn finish_row(
        &self,
        product: Value<'c>,
        tile: Tile,
        row: &[Index],
        first_column: Reg<'c>,
        sums: Reg<'c>,
    ) {
        let columns = &product.shape()[row.len()];
        let mut end = first_column + tile.width();
        if !self.is_multiple(columns, tile.width() as usize) {
            end = end.min(self.size(columns));
        }
        self.each_vector(columns, first_column..end, tile.lanes, &|column, lanes| {
            let sum = sums.offset(tile.num, self.first_lane(column) - first_column).load(tile.num, lanes.count, None);
            self.write_epilogue(product, &[row, std::slice::from_ref(column)].concat(), sum, lanes);
        });
    }
}
