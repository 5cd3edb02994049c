//! Matrix products, and so convolutions. The left operand is read where it lies.

use std::collections::HashSet;

use dynopt_dialects::ir::{Op, Value};
use dynopt_dialects::{Opcode, ProductOperands, Result};
use dynopt_passes::index::{Index, view_chain};
use dynopt_passes::memory::byte_size;
use dynopt_passes::panels::{Packed, Runs};
use dynopt_shapes::Expr;

use super::Kernels;
use super::blocks::{STREAM_DISTANCE, Tiling, carry_sums};
use super::dots::{self, Dots};
use super::k_blocks::{KBlocks, MOST_RUNS, MOST_STEPS, Span};
use super::packing::{self, Unpacked};
use super::parts::Parts;
use super::product_task::{BLOCK_ROWS, Task};
use super::quantized::{CodeFormat, CodePanel};
use super::split_sum::{self, Share};
use super::tile::{KBlock, Tile};
use crate::code::{Num, Reg};
use crate::kernels::{Kernel, Launch, Schedule, is_known_above, last_two, unsuitable};

/// A task's panel of the right operand.
#[derive(Clone, Copy)]
enum Panel<'c> {
    /// Tiles read it as it is.
    Floats(Reg<'c>),
    Codes(CodePanel<'c>),
    Unpacked(Unpacked<'c>),
}

struct Product<'k, 'c> {
    task: Task<'k, 'c>,
    left: Vec<Value<'c>>,
    runs: Runs,
    panel: Panel<'c>,
}

pub(super) fn emit(kernels: &Kernels<'_, '_>) -> Result<Vec<Launch>> {
    let mut parts = Parts::one();
    let last = kernels.add("", |kernel| by_format(kernel, kernel.op(), &mut parts))?;
    Ok(parts.launches(last))
}

/// Sets `parts` where the sum may be split. That of a weight never is, so that a row's bits do not depend on the other rows.
fn by_format<'c>(kernel: &Kernel<'c>, op: Op<'c>, parts: &mut Parts) -> Result<Schedule> {
    let is_operand = |value: &Value<'c>| kernel.operands.contains_key(value);
    let num = Num::of(op.result().element());
    let tile_for = |format| Tile::new(num, kernel.lanes_of(num), format);
    if let Some((format, panels)) = CodeFormat::of(kernel, op) {
        return multiply(kernel, op, format.tile, BLOCK_ROWS, parts, |task| {
            Panel::Codes(CodePanel::of(task, format, panels))
        });
    }
    if let Some(Packed { panels, format }) = Packed::of(op, kernel.device).filter(|it| is_operand(&it.panels)) {
        let (multiplies_pairs, prefetches) = (op.is(Opcode::WideMatmul), !stays_in_cache(kernel.group));
        let tile = Tile { multiplies_pairs, prefetches, ..tile_for(format) };
        return multiply(kernel, op, tile, BLOCK_ROWS, parts, |task| Panel::Floats(task.panel_in(panels)));
    }
    let (source, format) = Unpacked::of(kernel, op).zip(kernel.device.format_for(op)).ok_or_else(|| unsuitable(op))?;
    *parts = split_sum::parts_for(kernel, op, tile_for(format), packing::MOST_ROWS);
    multiply(kernel, op, tile_for(format), packing::MOST_ROWS, parts, |_| Panel::Unpacked(source))
}

fn multiply<'c>(
    kernel: &Kernel<'c>,
    op: Op<'c>,
    tile: Tile,
    most_rows: i64,
    parts: &Parts,
    panel_of: impl FnOnce(&Task<'_, 'c>) -> Panel<'c>,
) -> Result<Schedule> {
    let left = view_chain(ProductOperands::of(op.operands()).lhs);
    let is_stored = left.last().is_some_and(|value| kernel.operands.contains_key(value));
    let suits = |runs: &Runs| is_stored && kernel.is_multiple(&runs.length, tile.terms_per_line() as usize);
    let runs = Runs::of(&left, kernel.facts).filter(suits).ok_or_else(|| unsuitable(op))?;
    Ok(Task::each(kernel, op, tile, most_rows, parts, |task| {
        Product { panel: panel_of(&task), task, left, runs }.multiply_block(parts)
    }))
}

/// Whether a group is in a loop with so few weights that each turn finds them in cache, as in a recurrent layer.
/// Prefetches would then only take the cache's time.
fn stays_in_cache(group: Op<'_>) -> bool {
    const CACHED_BYTES: i64 = 2 << 20;
    let Some(block) = group.block().filter(|block| block.parent().is(Opcode::While)) else { return false };
    let operands: HashSet<_> = block.ops().into_iter().flat_map(Op::operands).collect();
    let sizes = operands.into_iter().filter_map(|operand| byte_size(operand).as_int());
    sizes.fold(0, i64::saturating_add) <= CACHED_BYTES
}

impl<'c> Product<'_, 'c> {
    /// The offsets of a row's first run and of a run within any row, which add up to the run's address.
    fn left_offsets(&self, row: Reg<'c>, run: Reg<'c>) -> (Index, Index) {
        let (kernel, indexing) = (self.task.kernel, self.task.kernel.indexing());
        let run_number = kernel.variables.borrow().len();
        let column = indexing.scale(&kernel.bind(run, &self.runs.count), &self.runs.length);
        let Index { terms, offset } = indexing.address(&self.left, &[self.task.row(row), vec![column]].concat());
        let (of_run, of_row) = terms.into_iter().partition(|(atom, _)| atom.mentions(run_number));
        (Index { terms: of_row, offset }, Index { terms: of_run, offset: Expr::int(0) })
    }

    /// Returns the bytes of scratch that it needs.
    fn multiply_block(&self, parts: &Parts) -> i64 {
        let Task { kernel, tile, rows, .. } = self.task;
        let (code, num, width) = (kernel.code, tile.num, tile.width());
        let most_rows = if let Panel::Unpacked(_) = self.panel { packing::MOST_ROWS } else { BLOCK_ROWS };
        let [row_offsets, run_offsets, sums] =
            [0, most_rows, most_rows + MOST_RUNS].map(|at| kernel.scratch().offset(Num::I64, at));
        code.repeat(rows, |row| row_offsets.set(row, kernel.first_lane(&self.left_offsets(row, row).0)));

        let (unit, widened_lines) = match self.panel {
            Panel::Floats(_) => (None, 0),
            Panel::Unpacked(_) => (None, MOST_STEPS + tile.lanes as i64),
            Panel::Codes(CodePanel { format: CodeFormat { block, .. }, .. }) => (Some(block), MOST_STEPS + 3 * block),
        };
        let (mut k_blocks, as_dots) = (KBlocks::of(kernel, tile, &self.runs, unit), self.as_dots());
        if as_dots.as_int() != Some(0) {
            k_blocks = k_blocks.longer_where(kernel.size(&as_dots).ne(0), dots::k_block_terms(tile));
        }
        let sum_bytes = most_rows * width * (num.bytes() + if k_blocks.are_few { 0 } else { Num::F64.bytes() });

        let tiling = kernel.tiling(tile, &last_two(self.task.product), self.task.first_column);
        let multiply_k_block = |number: Reg<'c>, Share { k_blocks: own, merges, finishes }: &Share<'c>| {
            if !k_blocks.are_few {
                let totals = sums.offset(num, most_rows * width);
                carry_sums(tile, [sums, totals], rows * width, [number - own.start, own.end - own.start]);
            }
            let Span { first_run, runs, start, first_step, depth } = k_blocks.span(number);
            code.repeat(runs, |run| {
                run_offsets.set(run, kernel.first_lane(&self.left_offsets(run, first_run + run).1))
            });
            let left = kernel.operands[&self.left[self.left.len() - 1]];
            let left = left.offset(tile.left_num(), start * tile.terms_per_line());
            let (depth, resumes) = (depth.unless(*merges, 0), number.ne(own.start) | *merges);
            let k_block = |panel| KBlock { left, row_offsets, run_offsets, runs, depth, panel, resumes };
            let place = Sums { start: sums, are_kept: !k_blocks.is_one };
            let is_last = (number + 1).eq(own.end) & *finishes;
            match self.panel {
                Panel::Floats(panel) => {
                    let panel = panel.offset(tile.panel_num(), first_step * width);
                    let bytes = runs * depth * tile.line_bytes();
                    let next = panel.offset(Num::I8, bytes.unless(rows.le(tile.rows as i64), STREAM_DISTANCE));
                    self.multiply_tiles(tiling, k_block(panel), next, place, is_last);
                }
                Panel::Unpacked(source) => {
                    let k_block = k_block(sums.offset(Num::I8, sum_bytes));
                    self.multiply_unpacked(source, first_step, tiling, k_block, place, is_last);
                }
                Panel::Codes(panel) => {
                    let k_block = k_block(sums.offset(Num::I8, sum_bytes));
                    self.multiply_codes(panel, first_step, tiling, k_block, place, is_last);
                }
            }
        };
        Share::run(&self.task, parts, k_blocks.count, sums, |share| {
            code.each(share.k_blocks.clone(), 1, |number| multiply_k_block(number, &share));
        });
        (most_rows + MOST_RUNS) * Num::I64.bytes() + sum_bytes + widened_lines * tile.line_bytes()
    }

    /// `next` is what the tiles prefetch. After the last K block, each tile runs the epilogue.
    fn multiply_tiles(&self, tiling: Tiling<'c>, k_block: KBlock<'c>, next: Reg<'c>, sums: Sums<'c>, is_last: Reg<'c>) {
        let (task, code) = (&self.task, next.code);
        let before = |first: Reg<'c>| {
            code.when(is_last, || task.prefetch_results(first));
            sums.of_row(task.tile, first)
        };
        tiling.multiply_rows(task.rows, k_block, next, before, |first, count| {
            code.when(is_last, || task.finish_rows(first, count, sums.of_row(task.tile, first)));
        });
    }

    /// 1 at the sizes where each result is a dot product, else 0.
    fn as_dots(&self) -> Expr {
        let Task { kernel, tile, product, .. } = self.task;
        let most_rows = kernel.facts.simplify(&dots::most_rows(tile, &self.runs.length));
        let is_transposed = matches!(self.panel, Panel::Unpacked(source) if source.is_transposed);
        if !is_transposed || self.runs.count.as_int() != Some(1) || most_rows.as_int() == Some(0) {
            return Expr::int(0);
        }
        // The block's own rows must not decide, since they depend on the number of threads.
        is_known_above(kernel.facts, &(most_rows + 1), &last_two(product)[0])
    }

    /// The K block's panel is scratch.
    fn multiply_unpacked(
        &self,
        source: Unpacked<'c>,
        first_step: Reg<'c>,
        tiling: Tiling<'c>,
        k_block: KBlock<'c>,
        sums: Sums<'c>,
        is_last: Reg<'c>,
    ) {
        let (task @ &Task { kernel, tile, rows, first_column, .. }, code) = (&self.task, first_step.code);
        let in_tiles = || {
            let next = source.pack(task, first_step, k_block.runs * k_block.depth, k_block.panel);
            self.multiply_tiles(tiling, k_block, next, sums, is_last);
        };
        let in_dots = || {
            let columns = (kernel.size(&last_two(task.product)[1]) - first_column).min(tile.width());
            let dots = Dots { tile, rows, columns, k_block, sums: sums.start };
            dots.multiply(&|column| source.address(task, first_step, first_column + column));
            code.when(is_last, || task.finish_rows(code.int(0), rows, sums.start));
        };
        let as_dots = self.as_dots();
        match as_dots.as_int() {
            Some(0) => in_tiles(),
            Some(_) => in_dots(),
            None => {
                code.when(kernel.size(&as_dots).eq(0), in_tiles);
                code.when(kernel.size(&as_dots).ne(0), in_dots);
            }
        }
    }

    /// The K block's panel is the scratch into which the codes may be widened.
    fn multiply_codes(
        &self,
        panel: CodePanel<'c>,
        first_step: Reg<'c>,
        tiling: Tiling<'c>,
        k_block: KBlock<'c>,
        sums: Sums<'c>,
        is_last: Reg<'c>,
    ) {
        let (Task { kernel, rows, .. }, code, block) = (&self.task, first_step.code, panel.format.block);
        let in_scratch = || {
            let steps = k_block.runs * k_block.depth;
            let next = panel.skipping((first_step + steps).div_rem(block).0).start();
            let k_block = KBlock { panel: panel.widen(first_step, steps, k_block.panel), ..k_block };
            self.multiply_tiles(tiling, k_block, next, sums, is_last);
        };
        if self.runs.count.as_int() != Some(1) || !kernel.is_multiple(&self.runs.length, block as usize) {
            return in_scratch();
        }
        let are_few = rows.le(CodePanel::FEW_ROWS);
        code.when(!are_few, in_scratch);
        code.when(are_few, || {
            let panel = panel.skipping(first_step.div_rem(block).0);
            let (fewest, most) = kernel.tile_heights(&last_two(self.task.product)[0]);
            for height in fewest..=most.min(CodePanel::FEW_ROWS) {
                code.when(rows.eq(height), || panel.multiply_few_rows(height as usize, k_block, sums.start));
            }
            code.when(is_last, || self.task.finish_rows(code.int(0), *rows, sums.start));
        });
    }
}

/// Where a block's sums are.
#[derive(Clone, Copy)]
struct Sums<'c> {
    start: Reg<'c>,
    /// For a later K block. Otherwise a tile is finished at once, and the next uses the same sums, which are in cache.
    are_kept: bool,
}

impl<'c> Sums<'c> {
    fn of_row(self, tile: Tile, row: Reg<'c>) -> Reg<'c> {
        if self.are_kept { self.start.offset(tile.num, row * tile.width()) } else { self.start }
    }
}
