//! The two kernels of a `dyn.int8_matmul`.

use dynopt_dialects::ir::Value;
use dynopt_dialects::{DequantizeOperands, Kind, Result, Rounding};
use dynopt_passes::TILE_ROWS;

use super::dot::Dot;
use super::int8_tile::{Int8Call, Int8Tile};
use super::rounding::{Entries, RoundedRows};
use super::{CodeFormat, CodePanel};
use crate::code::Num;
use crate::kernels::cpu::Kernels;
use crate::kernels::cpu::blocks::{Prefetching, STREAM_DISTANCE};
use crate::kernels::cpu::parts::Parts;
use crate::kernels::cpu::product_task::{BLOCK_ROWS, LEAST_BLOCK_ROWS, Task};
use crate::kernels::{Kernel, Launch, Schedule, last_two, unsuitable};

const ROWS: i64 = TILE_ROWS as i64;
/// About the most that a block's rounded rows take, so that they stay in the second-level cache from panel to panel.
const BLOCK_BYTES: i64 = 256 << 10;

pub(in crate::kernels::cpu) fn emit(kernels: &Kernels<'_, '_>) -> Result<Vec<Launch>> {
    Ok(vec![kernels.add("_round", |kernel| Ok(operands(kernel)?.0.write()))?, kernels.add("", multiply)?])
}

fn operands<'k, 'c>(kernel: &'k Kernel<'c>) -> Result<(RoundedRows<'k, 'c>, DequantizeOperands<Value<'c>>)> {
    let op = kernel.anchor.expect("the product is the anchor");
    let Some(Kind::Int8Matmul { block, unscaled }) = op.kind() else { return Err(unsuitable(op)) };
    let found = CodeFormat::of(kernel, op).filter(|(format, _)| format.block as usize == block);
    let (format, panels) = found.ok_or_else(|| unsuitable(op))?;
    let dot = Dot::choose(kernel.unit(), format).ok_or_else(|| unsuitable(op))?;
    Ok((RoundedRows::new(kernel, op, Entries { format, dot }, Rounding::of(unscaled)), panels))
}

fn multiply(kernel: &Kernel<'_>) -> Result<Schedule> {
    let (op, (left, panels)) = (kernel.anchor.expect("the product is the anchor"), operands(kernel)?);
    let most_rows = (BLOCK_BYTES / left.row_bytes() / ROWS * ROWS).clamp(LEAST_BLOCK_ROWS, BLOCK_ROWS);
    Ok(Task::each(kernel, op, left.entries.format.tile, most_rows, &Parts::one(), |task| {
        multiply_block(&task, &left, panels)
    }))
}

/// Returns the bytes of scratch that it needs.
fn multiply_block<'c>(task: &Task<'_, 'c>, left: &RoundedRows<'_, 'c>, panels: DequantizeOperands<Value<'c>>) -> i64 {
    let (kernel, code, entries, format) = (task.kernel, task.kernel.code, left.entries, left.entries.format);
    let (panel, panel_bytes) = (CodePanel::of(task, format, panels), code.int(left.blocks() * format.block_bytes()));

    let tiles = (task.rows + (ROWS - 1)).div_rem(ROWS).0;
    let next = panel.start().offset(Num::I8, panel_bytes.unless(tiles.eq(1), STREAM_DISTANCE));
    let prefetching = Prefetching::new(next, panel_bytes, tiles);
    let (fewest, most) = kernel.tile_heights(&last_two(task.product)[0]);
    code.repeat(tiles, |number| {
        let (first, sums) = (number * ROWS, kernel.scratch());
        let count = (task.rows - first).min(ROWS);
        let rounded = left.tile(&task.batch, task.first_row.div_rem(ROWS).0 + number);
        let call = Int8Call { left: rounded, panel, blocks: code.int(left.blocks()), sums };
        task.prefetch_results(first);
        for rows in fewest..=most {
            code.when(count.eq(rows), || Int8Tile { entries, rows: rows as usize }.call(call, prefetching, number));
        }
        task.finish_rows(first, count, sums);
    });
    ROWS * format.tile.width() * Num::F32.bytes()
}
