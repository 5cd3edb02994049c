//! Large products of half floats on sm_90a. Each group of warps takes 64 rows of the tile.
//!
//! A stage holds squares of 64 x 64 numbers: first those down the left operand, then those across the right one.

use super::operand::{Operand, Role, SIDE, STEP_BYTES, Staged};
use super::ring::Ring;
use super::sums::Tile;
use crate::code::{Code, Num, Reg, SharedMatrix};
use crate::kernels::gpu::product_blocks::{Block, Product};
use crate::kernels::{Kernel, Schedule};

const SQUARE: i64 = 64;
const LINE_BYTES: i64 = 2 * SQUARE;
const SQUARE_BYTES: i64 = SQUARE * LINE_BYTES;
/// The order of the chunks goes by their addresses, and repeats after this many bytes.
const ALIGNMENT: i64 = 8 * LINE_BYTES;

/// The products of `unfinished` slices are left running while those of the next are started.
pub(super) fn multiply<'c>(
    kernel: &Kernel<'c>,
    product: &Product,
    operands: &[Operand<'c>],
    (tile, stages, unfinished): (Tile, i64, i64),
) -> Schedule {
    let (code, slice_bytes) = (kernel.code, (tile.rows + tile.columns) * LINE_BYTES);
    let ring = Ring { stages, ahead: stages - 1 - unfinished, depth: SQUARE, slice_bytes };
    let shared = code.aligned_shared_array(Num::I8, ring.bytes().max(tile.handover_bytes()), ALIGNMENT);
    let square = |side: usize, number: i64| {
        let start = shared.offset(Num::I8, (side as i64 * tile.rows / SQUARE + number) * SQUARE_BYTES);
        operands[side].staged(kernel, [Role::Left, Role::Right][side], [SQUARE; 2], start)
    };
    product.each_block(kernel, [tile.rows, tile.columns], tile.threads(), |block| {
        let Block { corner: [row, column], terms, batch, .. } = block;
        let ends = [kernel.end_of(&product.rows, tile.rows), kernel.end_of(&product.columns, tile.columns)];
        let last_term = kernel.end_of(&product.depth, SQUARE);
        let start_copy = |start: Reg<'c>, offset: Reg<'c>| {
            for number in 0..tile.rows / SQUARE {
                let corner = [*row + number * SQUARE, start];
                square(0, number).moved(offset).start_copy(tile.threads(), batch, corner, [ends[0], last_term]);
            }
            for number in 0..tile.columns / SQUARE {
                let corner = [start, *column + number * SQUARE];
                square(1, number).moved(offset).start_copy(tile.threads(), batch, corner, [last_term, ends[1]]);
            }
        };
        let own_rows = kernel.narrow_thread().div_rem(Code::WARP_GROUP).0 * SQUARE_BYTES;
        let sums = ring.sum(kernel, terms, tile.zeros(kernel), &start_copy, |turn, sums| {
            code.publish_to_groups();
            code.barrier();
            let sides = [square(0, 0).moved(turn.offset + own_rows), square(1, 0).moved(turn.offset)];
            let products: Vec<_> = (0..SQUARE / SIDE).map(|step| sides.map(|side| step_of(side, step))).collect();
            let sums = code.start_group_products(operands[0].factors, &products, sums);
            (turn.refill)();
            code.wait_for_group_products(unfinished, &sums)
        });
        let (sums, area) = (code.wait_for_group_products(0, &sums), (kernel.op().result(), block.corner, ends));
        tile.each_run(kernel, (&sums, shared), area, |place, sums, lanes| block.write(&place, sums, lanes));
    })
}

/// The 16 terms of one step, in a square and those that follow it.
fn step_of<'c>(square: Staged<'_, 'c>, step: i64) -> SharedMatrix<'c> {
    let strip_bytes = (!square.lines_follow_sum()).then_some(SQUARE_BYTES);
    let step_bytes = if strip_bytes.is_some() { SIDE * LINE_BYTES } else { STEP_BYTES };
    SharedMatrix { start: square.stage.start.offset(Num::I8, step * step_bytes), strip_bytes }
}
