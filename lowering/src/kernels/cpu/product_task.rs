//! How a matrix product is shared among threads. A task is one block of rows times one panel of the right operand,
//! over one part of the sum. Tiny ones are handed to a thread several at a time.

use dynopt_dialects::Opcode;
use dynopt_dialects::ir::{Op, Value};
use dynopt_passes::Codes;
use dynopt_passes::index::Index;
use dynopt_passes::panels::Packed;
use dynopt_shapes::Expr;

use super::blocks::block_size;
use super::parts::Parts;
use super::tile::{CACHE_LINE, Tile};
use crate::code::{Num, Reg, Sizes};
use crate::kernels::{Kernel, Schedule, last_size};

/// The most rows in a block.
pub(super) const BLOCK_ROWS: i64 = 96;
/// Blocks are made smaller than that for the sake of more tasks, but not smaller than this.
pub(super) const LEAST_BLOCK_ROWS: i64 = 24;

pub(super) struct Task<'k, 'c> {
    pub kernel: &'k Kernel<'c>,
    pub product: Value<'c>,
    pub tile: Tile,
    pub batch: Vec<Index>,
    pub first_row: Reg<'c>,
    pub rows: Reg<'c>,
    pub first_column: Reg<'c>,
    pub part: Reg<'c>,
    panel: Index,
}

/// Only a product of two activations has tasks so small that starting one takes as long as doing it.
fn tasks_at_once<'c>(kernel: &Kernel<'c>, op: Op<'c>, block_rows: &Expr, count: &Expr) -> Expr {
    /// The rows times the depth that are worth a start.
    const GRAIN: i64 = 2048;
    const STARTS_PER_THREAD: i64 = 8;
    if !op.is(Opcode::Matmul) || Packed::of(op, kernel.device).is_some() || Codes::packed(op, kernel.device).is_some() {
        return Expr::int(1);
    }
    let work = (block_rows * last_size(op.operand(0))).maximum(1);
    Expr::int(GRAIN).floor_div(work).minimum(count.floor_div(Sizes::threads() * STARTS_PER_THREAD)).maximum(1)
}

impl<'k, 'c> Task<'k, 'c> {
    /// `body` writes the code of one task, and gives the bytes of scratch that it needs.
    pub fn each(
        kernel: &'k Kernel<'c>,
        op: Op<'c>,
        tile: Tile,
        most_rows: i64,
        parts: &Parts,
        body: impl FnOnce(Self) -> i64,
    ) -> Schedule {
        let shape = op.result().shape();
        let (batch, [rows, columns]) = shape.split_last_chunk().expect("a product has two axes");
        let panels = kernel.facts.simplify(&columns.ceil_div(tile.width()));
        let tasks_each = kernel.product(batch).maximum(1) * panels.maximum(1) * &parts.count;
        let block_rows = block_size(rows, &tasks_each, LEAST_BLOCK_ROWS, most_rows);
        let grid = [batch, &[rows.ceil_div(&block_rows), panels.clone(), parts.count.clone()]].concat();
        let (count, mut scratch_bytes) = (Expr::product(&grid), 0);
        let run = |digits: &[Reg<'c>]| {
            let (first_row, panel) = (digits[batch.len()] * kernel.size(&block_rows), digits[batch.len() + 1]);
            scratch_bytes = body(Self {
                kernel,
                product: op.result(),
                tile,
                batch: kernel.bind_all(digits, batch),
                first_row,
                rows: (kernel.size(rows) - first_row).min(kernel.size(&block_rows)),
                first_column: panel * tile.width(),
                part: digits[batch.len() + 2],
                panel: kernel.bind(panel, &panels),
            });
        };
        let at_once = tasks_at_once(kernel, op, &block_rows, &count);
        kernel.take_turns(&grid, &at_once, |digits, _| run(digits));
        let (elements, resources) = (kernel.product(&shape), Expr::int(scratch_bytes));
        Schedule { elements, tasks: count.ceil_div(&at_once), resources }
    }

    /// Where this task's panel starts, in an operand of the kernel.
    pub fn panel_in(&self, panels: Value<'c>) -> Reg<'c> {
        let corner = [&self.batch[..], &[self.panel.clone(), Index::constant(0), Index::constant(0)]].concat();
        let corner = self.kernel.first_lane(&self.kernel.indexing().flatten(&corner, &panels.shape()));
        self.kernel.operands[&panels].offset(Num::of(panels.element()), corner)
    }

    /// How many sums all the tasks of a part have, panel after panel, and where this one's start among them.
    pub fn place_among_sums(&self) -> (Expr, Reg<'c>) {
        let (Self { kernel, tile, .. }, shape) = (self, self.product.shape());
        let (batch, [rows, columns]) = shape.split_last_chunk().expect("a product has two axes");
        let all = [batch, &[columns.ceil_div(tile.width()), rows.clone()]].concat();
        let first = [&self.batch[..], &[self.panel.clone(), kernel.bind(self.first_row, rows)]].concat();
        (
            kernel.product(&all) * tile.width(),
            kernel.first_lane(&kernel.indexing().flatten(&first, &all)) * tile.width(),
        )
    }

    /// The position of a row of the block, in the left operand or the result.
    pub fn row(&self, row: Reg<'c>) -> Vec<Index> {
        let rows = self.product.shape().swap_remove(self.batch.len());
        [&self.batch[..], &[self.kernel.bind(self.first_row + row, &rows)]].concat()
    }

    /// A tile's results are short pieces of far-apart rows, which the hardware does not foresee.
    pub fn prefetch_results(&self, first: Reg<'c>) {
        let (kernel, shape) = (self.kernel, self.product.shape());
        kernel.code.repeat((self.rows - first).min(self.tile.rows as i64), |row| {
            let start = kernel.indexing().flatten(&[self.row(first + row), vec![Index::constant(0)]].concat(), &shape);
            for root in &kernel.roots {
                let num = Num::of(root.value.element());
                let piece = root.buffer.offset(num, kernel.first_lane(&start) + self.first_column);
                for line in (0..self.tile.width() * num.bytes()).step_by(CACHE_LINE as usize) {
                    piece.offset(Num::I8, line).prefetch();
                }
            }
        });
    }

    /// Runs the epilogue on some rows of the block.
    pub fn finish_rows(&self, first: Reg<'c>, count: Reg<'c>, sums: Reg<'c>) {
        self.kernel.code.repeat(count, |row| {
            let sums = sums.offset(self.tile.num, row * self.tile.width());
            self.kernel.finish_row(self.product, self.tile, &self.row(first + row), self.first_column, sums);
        });
    }
}
