//! How a matrix product is shared among threads. A task is one block of rows times one panel of the right operand.

use dynopt_dialects::ir::{Op, Value};
use dynopt_passes::index::Index;
use dynopt_shapes::Expr;

use super::blocks::block_size;
use super::tile::{CACHE_LINE, Tile};
use crate::code::{Num, Reg};
use crate::kernels::{Kernel, Schedule};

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
    panel: Index,
    tasks: Expr,
}

impl<'k, 'c> Task<'k, 'c> {
    pub fn new(kernel: &'k Kernel<'c>, op: Op<'c>, tile: Tile, most_rows: i64) -> Self {
        let shape = op.result().shape();
        let (batch, [rows, columns]) = shape.split_last_chunk().expect("a product has two axes");
        let panels = kernel.facts.simplify(&columns.ceil_div(tile.width()));
        let tasks_each = kernel.product(batch).maximum(1) * panels.maximum(1);
        let block_rows = block_size(rows, &tasks_each, LEAST_BLOCK_ROWS, most_rows);
        let grid = [batch, &[rows.ceil_div(&block_rows), panels.clone()]].concat();
        let digits = kernel.digits(kernel.task(), &grid);
        let (first_row, panel) = (digits[batch.len()] * kernel.size(&block_rows), digits[batch.len() + 1]);
        Self {
            kernel,
            product: op.result(),
            tile,
            batch: kernel.bind_all(&digits, batch),
            first_row,
            rows: (kernel.size(rows) - first_row).min(kernel.size(&block_rows)),
            first_column: panel * tile.width(),
            panel: kernel.bind(panel, &panels),
            tasks: Expr::product(&grid),
        }
    }

    pub fn schedule(&self, scratch_bytes: i64) -> Schedule {
        let elements = self.kernel.product(&self.product.shape());
        Schedule { elements, tasks: self.tasks.clone(), resources: Expr::int(scratch_bytes) }
    }

    /// Where this task's panel starts, in an operand of the kernel.
    pub fn panel_in(&self, panels: Value<'c>) -> Reg<'c> {
        let corner = [&self.batch[..], &[self.panel.clone(), Index::constant(0), Index::constant(0)]].concat();
        let corner = self.kernel.first_lane(&self.kernel.indexing().flatten(&corner, &panels.shape()));
        self.kernel.operands[&panels].offset(Num::of(panels.element()), corner)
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
