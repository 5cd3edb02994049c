//! Matrix products, and so convolutions. A task is one block of rows times one panel of the right operand.
//!
//! The left operand is read where it lies.

use dynopt_dialects::ir::{Op, Value};
use dynopt_dialects::{Opcode, ProductOperands, Result};
use dynopt_passes::index::{Index, view_chain};
use dynopt_passes::panels::{Packed, Runs};
use dynopt_shapes::Expr;

use super::blocks::{K_BLOCKS_IN_F32, STREAM_DISTANCE, block_size, carry_sums};
use super::tile::{CACHE_LINE, KBlock, Tile};
use crate::code::{Num, Reg};
use crate::kernels::loops::SUM_BLOCK;
use crate::kernels::{Kernel, Schedule, last_two, unsuitable};

/// The most rows in a block.
const BLOCK_ROWS: i64 = 96;
/// Blocks are made smaller than that for the sake of more tasks, but not smaller than this.
const LEAST_BLOCK_ROWS: i64 = 24;
/// The most of a panel that is read before the next tile starts.
const K_BLOCK_BYTES: i64 = 128 << 10;
/// The most steps in a K block, which bounds the rounding error of its sums. A long sum takes fewer.
const MOST_STEPS: i64 = 512;
const LONG_SUM: i64 = 1 << 16;
/// Short runs, such as the rows of a window with few channels, share a K block.
const K_BLOCK_RUNS: i64 = 16;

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

pub fn emit<'c>(kernel: &Kernel<'c>, op: Op<'c>) -> Result<Schedule> {
    let is_operand = |value: &Value<'c>| kernel.operands.contains_key(value);
    let packed = Packed::of(op, kernel.device).filter(|packed| is_operand(&packed.panels));
    let Packed { panels, format } = packed.ok_or_else(|| unsuitable(op))?;
    let left = view_chain(ProductOperands::of(op.operands()).lhs);
    let suits = |runs: &Runs| left.last().is_some_and(is_operand) && kernel.is_multiple(&runs.length, format.group);
    let runs = Runs::of(&left, kernel.facts).filter(suits).ok_or_else(|| unsuitable(op))?;
    let (shape, panel_shape) = (op.result().shape(), panels.shape());
    let (batch, [rows, _]) = shape.split_last_chunk().expect("a product has two axes");
    let (num, width, panel_count) = (Num::of(op.result().element()), format.width as i64, &panel_shape[batch.len()]);

    let tasks_each = kernel.product(batch).maximum(1) * panel_count.maximum(1);
    let block_rows = block_size(rows, &tasks_each, LEAST_BLOCK_ROWS, BLOCK_ROWS);
    let grid = [batch, &[rows.ceil_div(&block_rows), panel_count.clone()]].concat();
    let digits = kernel.digits(kernel.task(), &grid);
    let (block, panel) = (digits[batch.len()], digits[batch.len() + 1]);
    let product = Product {
        kernel,
        op,
        left,
        runs,
        tile: Tile { multiplies_pairs: op.is(Opcode::WideMatmul), ..Tile::new(num, kernel.lanes_of(num), format) },
        batch: kernel.bind_all(&digits, batch),
        first_row: block * kernel.size(&block_rows),
        first_column: panel * width,
    };
    let corner =
        [product.batch.clone(), vec![kernel.bind(panel, panel_count), Index::constant(0), Index::constant(0)]].concat();
    let corner = kernel.first_lane(&kernel.indexing().flatten(&corner, &panel_shape));
    let panel = kernel.operands[&panels].offset(Num::of(format.element), corner);
    let sum_bytes =
        product.multiply_block((kernel.size(rows) - product.first_row).min(kernel.size(&block_rows)), panel);

    let resources = Expr::int((BLOCK_ROWS + K_BLOCK_RUNS) * Num::I64.bytes() + BLOCK_ROWS * width * sum_bytes);
    Ok(Schedule { elements: kernel.product(&shape), tasks: Expr::product(&grid), resources })
}

impl<'c> Product<'_, 'c> {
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

    /// Returns the bytes of scratch that it needs for each sum.
    fn multiply_block(&self, rows: Reg<'c>, panel: Reg<'c>) -> i64 {
        let (kernel, code, num) = (self.kernel, self.kernel.code, self.tile.num);
        let [row_offsets, run_offsets, sums] =
            [0, BLOCK_ROWS, BLOCK_ROWS + K_BLOCK_RUNS].map(|at| kernel.scratch().offset(Num::I64, at));
        code.repeat(rows, |row| {
            row_offsets.set(row, kernel.first_lane(&self.left_offsets(self.first_row + row, row).0))
        });

        // With a depth of 0 there is still one, empty, K block, after which the epilogue runs.
        let (Runs { count, length }, tile, width) = (&self.runs, self.tile, self.tile.width());
        let simple = |size: Expr| kernel.facts.simplify(&size);
        let terms_in_step = if tile.has_pairs { 2 } else { 1 };
        let steps = simple(length.floor_div(terms_in_step));
        // A K block is a part of one run, or a group of whole ones.
        let (depth, mut most_steps) =
            (simple(count * length), Expr::int(MOST_STEPS.min(K_BLOCK_BYTES / tile.line_bytes())));
        if !kernel.is_at_most(&depth, LONG_SUM) {
            most_steps =
                most_steps.minimum((Expr::int(LONG_SUM + MOST_STEPS) - depth).maximum(SUM_BLOCK / terms_in_step));
        }
        let simple = |size: Expr| if most_steps.as_int().is_some() { simple(size) } else { size };
        let parts = simple(steps.ceil_div(&most_steps).maximum(1));
        let group = simple(most_steps.floor_div(steps.maximum(1)).minimum(K_BLOCK_RUNS).minimum(count).maximum(1));
        let k_blocks = simple(&parts * count.ceil_div(&group).maximum(1));
        let is_short =
            num != Num::F32 || (most_steps.as_int().is_some() && kernel.is_at_most(&k_blocks, K_BLOCKS_IN_F32));
        let (longest, run_steps) = (kernel.size(&steps.ceil_div(&parts)), kernel.size(&steps));

        let tiling = kernel.tiling(tile, &last_two(self.op.result()), self.first_column);
        code.repeat(kernel.size(&k_blocks), |number| {
            if !is_short {
                carry_sums(
                    tile,
                    [sums, sums.offset(num, BLOCK_ROWS * width)],
                    rows * width,
                    [number, kernel.size(&k_blocks)],
                );
            }
            let (group_number, part) = number.div_rem(kernel.size(&parts));
            let (first_run, start) = (group_number * kernel.size(&group), part * longest);
            let runs = (kernel.size(count) - first_run).min(kernel.size(&group));
            code.repeat(runs, |run| {
                run_offsets.set(run, kernel.first_lane(&self.left_offsets(run, first_run + run).1))
            });
            let depth = (run_steps - start).min(longest).max(0);
            let left = kernel.operands[&self.left[self.left.len() - 1]].offset(tile.left_num(), start * terms_in_step);
            let panel = panel.offset(tile.panel_num(), (first_run * run_steps + start) * width);
            let distance = (runs * depth * tile.line_bytes()).unless(rows.le(tile.rows as i64), STREAM_DISTANCE);
            let next = panel.offset(Num::I8, distance);
            let k_block = KBlock { left, row_offsets, run_offsets, runs, depth, panel, resumes: number.ne(0) };
            // A tile that is finished at once can use the same sums as the last, which are in cache.
            let sums =
                |first: Reg<'c>| if k_blocks.as_int() == Some(1) { sums } else { sums.offset(num, first * width) };
            let is_last = (number + 1).eq(kernel.size(&k_blocks));
            let before = |first: Reg<'c>| {
                code.when(is_last, || self.prefetch_results(self.first_row + first, rows - first));
                sums(first)
            };
            tiling.multiply_rows(rows, k_block, next, before, |first, count| {
                code.when(is_last, || self.finish_tile(self.first_row + first, count, sums(first)));
            });
        });
        num.bytes() + if is_short { 0 } else { Num::F64.bytes() }
    }

    /// A tile's results are short pieces of far-apart rows, which the hardware does not foresee.
    fn prefetch_results(&self, first_row: Reg<'c>, rows_left: Reg<'c>) {
        let (kernel, shape) = (self.kernel, self.op.result().shape());
        kernel.code.repeat(rows_left.min(self.tile.rows as i64), |row| {
            let row = kernel.bind(first_row + row, &self.row_count());
            let start = kernel.indexing().flatten(&[&self.batch[..], &[row, Index::constant(0)]].concat(), &shape);
            for root in &kernel.roots {
                let num = Num::of(root.value.element());
                let piece = root.buffer.offset(num, kernel.first_lane(&start) + self.first_column);
                for line in (0..self.tile.width() * num.bytes()).step_by(CACHE_LINE as usize) {
                    piece.offset(Num::I8, line).prefetch();
                }
            }
        });
    }

    fn finish_tile(&self, first_row: Reg<'c>, rows: Reg<'c>, sums: Reg<'c>) {
        let (kernel, tile) = (self.kernel, self.tile);
        kernel.code.repeat(rows, |row| {
            let position = [self.batch.clone(), vec![kernel.bind(first_row + row, &self.row_count())]].concat();
            kernel.finish_row(
                self.op.result(),
                tile,
                &position,
                self.first_column,
                sums.offset(tile.num, row * tile.width()),
            );
        });
    }
}
