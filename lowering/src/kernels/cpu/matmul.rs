//! Matrix products, and so convolutions. A task is one block of rows times one panel of the right operand.
//!
//! The left operand is read where it lies. While the tiles of a block go over one stretch of the panel, they
//! share the job of prefetching the next stretch, so that with few rows the weights stream in behind the arithmetic.

use dynopt_dialects::Result;
use dynopt_dialects::ir::{Op, Value};
use dynopt_passes::index::{Index, view_chain};
use dynopt_passes::panels::{Runs, TILE_ROWS, panels_of};
use dynopt_shapes::Expr;

use super::tile::{Tile, TileCall};
use crate::code::{Num, Reg, Sizes};
use crate::kernels::{Kernel, Schedule, unsuitable};

const CACHE_LINE: i64 = 64;
const ROWS: i64 = TILE_ROWS as i64;
/// The most rows in a block.
const BLOCK_ROWS: i64 = 96;
/// Blocks are made smaller than that for the sake of more tasks, but not smaller than this.
const LEAST_BLOCK_ROWS: i64 = 24;
/// The most of a panel that is read before the next tile starts.
const STRETCH_BYTES: i64 = 128 << 10;

struct Product<'k, 'c> {
    kernel: &'k Kernel<'c>,
    op: Op<'c>,
    left: Vec<Value<'c>>,
    runs: Runs,
    tile: Tile,
    batch: Vec<Index>,
    first_row: Reg<'c>,
    first_column: Reg<'c>,
}

pub(super) fn emit<'c>(kernel: &Kernel<'c>, op: Op<'c>) -> Result<Schedule> {
    let is_operand = |value: &Value<'c>| kernel.operands.contains_key(value);
    let left = view_chain(op.operand(0));
    let runs =
        Runs::of(&left, kernel.facts).filter(|_| left.last().is_some_and(is_operand)).ok_or_else(|| unsuitable(op))?;
    let panels =
        panels_of(op.operand(1), kernel.unit, kernel.facts).filter(is_operand).ok_or_else(|| unsuitable(op))?;
    let (shape, panel_shape) = (op.result().shape(), panels.shape());
    let (batch, [rows, _]) = shape.split_last_chunk().expect("a product has two axes");
    let (_, [panel_count, _, width]) = panel_shape.split_last_chunk().expect("panels have three axes");
    let (num, width) = (Num::of(panels.element()), width.as_int().expect("panels have a static width"));
    let lanes = kernel.lanes_of(num);

    let for_threads = (Sizes::threads() * 2).ceil_div(kernel.product(batch).maximum(1) * panel_count.maximum(1));
    let blocks = rows.ceil_div(BLOCK_ROWS).maximum(for_threads.minimum(rows.floor_div(LEAST_BLOCK_ROWS))).maximum(1);
    let block_rows = rows.ceil_div(blocks * ROWS).maximum(1) * ROWS;
    let grid = [batch, &[rows.ceil_div(&block_rows), panel_count.clone()]].concat();
    let digits = kernel.digits(kernel.task(), &grid);
    let (block, panel) = (digits[batch.len()], digits[batch.len() + 1]);
    let product = Product {
        kernel,
        op,
        left,
        runs,
        tile: Tile { num, lanes, vectors: width as usize / lanes, rows: TILE_ROWS },
        batch: kernel.bind_all(&digits, batch),
        first_row: block * kernel.size(&block_rows),
        first_column: panel * width,
    };
    let corner =
        [product.batch.clone(), vec![kernel.bind(panel, panel_count), Index::constant(0), Index::constant(0)]].concat();
    let panel =
        kernel.operands[&panels].offset(num, kernel.first_lane(&kernel.indexing().flatten(&corner, &panel_shape)));
    product.multiply_block((kernel.size(rows) - product.first_row).min(kernel.size(&block_rows)), panel);

    let resources = Expr::int(BLOCK_ROWS * (8 + width * num.bytes()));
    Ok(Schedule { elements: kernel.product(&shape), tasks: Expr::product(&grid), resources })
}

impl<'c> Product<'_, 'c> {
    fn width(&self) -> i64 {
        (self.tile.vectors * self.tile.lanes) as i64
    }

    fn row_count(&self) -> Expr {
        self.op.result().shape().swap_remove(self.batch.len())
    }

    /// The offsets of a row's first run and of a run within any row, which add up to the run's address.
    fn left_offsets(&self, row: Reg<'c>, run: Reg<'c>) -> (Index, Index) {
        let (kernel, indexing) = (self.kernel, self.kernel.indexing());
        let run_number = kernel.variables.borrow().len();
        let column = indexing.scale(&kernel.bind(run, &self.runs.count), &self.runs.length);
        let position = [self.batch.clone(), vec![kernel.bind(row, &self.row_count()), column]].concat();
        let Index { terms, offset } = indexing.address(&self.left, &position);
        let (of_run, of_row) = terms.into_iter().partition(|(atom, _)| atom.mentions(run_number));
        (Index { terms: of_row, offset }, Index { terms: of_run, offset: Expr::int(0) })
    }

    fn multiply_block(&self, rows: Reg<'c>, panel: Reg<'c>) {
        let (kernel, code, num) = (self.kernel, self.kernel.code, self.tile.num);
        let (row_offsets, sums) = (kernel.scratch(), kernel.scratch().offset(Num::I64, BLOCK_ROWS));
        code.repeat(rows, |row| {
            row_offsets.set(row, kernel.first_lane(&self.left_offsets(self.first_row + row, row).0))
        });

        // With a depth of 0 there is still one, empty, stretch, after which the epilogue runs.
        let Runs { count, length } = &self.runs;
        let simple = |size: Expr| kernel.facts.simplify(&size);
        let per_run = simple(length.ceil_div(STRETCH_BYTES / (self.width() * num.bytes())).maximum(1));
        let stretches = simple(&per_run * count.maximum(1));
        let (longest, run_length) =
            (kernel.size(&length.ceil_div(&per_run)), kernel.size(&simple(length * count.minimum(1))));
        let tiles = (rows + (ROWS - 1)).div_rem(ROWS).0;
        let ahead_step = (tiles + (self.tile.bytes_per_prefetch() - 1)).div_rem(tiles).0.min(CACHE_LINE);

        code.repeat(kernel.size(&stretches), |stretch| {
            let (run, part) = stretch.div_rem(kernel.size(&per_run));
            let start = part * longest;
            let depth = (run_length - start).min(longest).max(0);
            let left = kernel.operands[&self.left[self.left.len() - 1]];
            let left = left.offset(num, kernel.first_lane(&self.left_offsets(run, run).1) + start);
            let panel = panel.offset(num, (run * run_length + start) * self.width());
            let stretch_bytes = depth * (self.width() * num.bytes());
            let ahead_share = stretch_bytes.div_rem(self.tile.bytes_per_prefetch()).0 * ahead_step;
            code.fold(code.int(0)..tiles, 1, &[code.int(0)], |tile, first| {
                let (first, count) = (first[0], self.tile_rows(rows - first[0]));
                // A tile that is finished at once can use the same sums as the last, which are in cache.
                let sums = if stretches.as_int() == Some(1) { sums } else { sums.offset(num, first * self.width()) };
                let (row_offsets, resumes) = (row_offsets.offset(Num::I64, first), stretch.ne(0));
                let ahead = panel.offset(Num::I8, stretch_bytes + tile * ahead_share);
                self.call_tile(count, TileCall { left, row_offsets, panel, depth, sums, resumes, ahead, ahead_step });
                code.when((stretch + 1).eq(kernel.size(&stretches)), || {
                    self.finish_tile(self.first_row + first, count, sums)
                });
                vec![first + count]
            });
        });
    }

    fn has_whole_tiles(&self) -> bool {
        self.kernel.is_multiple(&self.row_count(), TILE_ROWS)
    }

    /// The last two tiles share their rows evenly, since a very short tile waits on memory.
    fn tile_rows(&self, remaining: Reg<'c>) -> Reg<'c> {
        if self.has_whole_tiles() {
            return self.kernel.code.int(ROWS);
        }
        remaining.when_or(remaining.le(ROWS), ((remaining + 1) >> 1).min(ROWS))
    }

    fn call_tile(&self, count: Reg<'c>, call: TileCall<'c>) {
        if self.has_whole_tiles() {
            return self.tile.call(call);
        }
        let range = self.kernel.facts.range(&self.row_count());
        let most = range.max.map_or(ROWS, |most| most.min(ROWS));
        let fewest = if range.max.is_some_and(|most| most <= ROWS) { range.min.unwrap_or(1).max(1) } else { 1 };
        for rows in fewest..=most {
            self.kernel.code.when(count.eq(rows), || Tile { rows: rows as usize, ..self.tile }.call(call));
        }
    }

    /// The epilogue: everything else in the group, on the sums of one tile.
    fn finish_tile(&self, first_row: Reg<'c>, rows: Reg<'c>, sums: Reg<'c>) {
        let (kernel, num, shape) = (self.kernel, self.tile.num, self.op.result().shape());
        let columns = &shape[shape.len() - 1];
        let mut end = self.first_column + self.width();
        if !kernel.is_multiple(columns, self.width() as usize) {
            end = end.min(kernel.size(columns));
        }
        kernel.code.repeat(rows, |row| {
            let sums = sums.offset(num, row * self.width() - self.first_column);
            let row = kernel.bind(first_row + row, &self.row_count());
            kernel.each_vector(columns, self.first_column..end, self.tile.lanes, &|column, lanes| {
                let position = [self.batch.clone(), vec![row.clone(), column.clone()]].concat();
                let sum = sums.offset(num, kernel.first_lane(column)).load(num, lanes.count, None);
                kernel.write_product(self.op.result(), &position, sum, lanes);
            });
        });
    }
}
