//! Matrix products and convolutions. A ring of stages holds slices of both operands, of which one is multiplied while
//! the others are on their way.

use dynopt_dialects::Result;
use dynopt_shapes::Expr;

use super::operand::{Operand, Role, STEP_BYTES};
use super::operands_of;
use super::sums::Tile;
use crate::code::{Num, Reg};
use crate::kernels::gpu::matmul::{Block, Product};
use crate::kernels::gpu::{Kernels, unless};
use crate::kernels::{Kernel, Launch, Schedule, is_known_above};

/// With fewer tiles than this, smaller ones keep more of a GPU busy.
const FEWEST_LARGE_TILES: i64 = 96;

#[derive(Clone, Copy)]
struct Shape {
    suffix: &'static str,
    tile: Tile,
    /// The bytes along the sum in one slice.
    line_bytes: i64,
    stages: i64,
}

const FLAT: Shape = Shape {
    suffix: "_16x64",
    tile: Tile { rows: 16, columns: 64, warps_down: 1, warps_across: 4 },
    line_bytes: 128,
    stages: 2,
};
const SMALL: Shape = Shape {
    suffix: "_64x64",
    tile: Tile { rows: 64, columns: 64, warps_down: 2, warps_across: 2 },
    line_bytes: 128,
    stages: 3,
};
const LARGE: Shape = Shape {
    suffix: "_128x128",
    tile: Tile { rows: 128, columns: 128, warps_down: 2, warps_across: 2 },
    line_bytes: 64,
    stages: 3,
};

pub fn suits(kernels: &Kernels<'_, '_>) -> bool {
    kernels.has_tensor_cores() && operands_of(kernels.anchor(), &[1, 0], kernels.products(), kernels.facts).is_some()
}

/// A kernel for each tile that a call may choose, at the sizes where `runs` is 1.
pub fn emit(kernels: &Kernels<'_, '_>, runs: &Expr) -> Result<Vec<Launch>> {
    let facts = kernels.facts;
    let product = Product::of(kernels.anchor(), [SMALL.tile.rows, SMALL.tile.columns], facts);
    let above = |size: &Expr, limit: i64| is_known_above(facts, size, limit);
    let large_tiles = Expr::product(&product.grid([LARGE.tile.rows, LARGE.tile.columns]));
    let is_tall = above(&product.rows, FLAT.tile.rows);
    let is_large = above(&product.rows, SMALL.tile.rows)
        * above(&product.columns, SMALL.tile.columns)
        * above(&large_tiles, FEWEST_LARGE_TILES - 1);
    let choices = [(FLAT, unless(&is_tall)), (SMALL, is_tall * unless(&is_large)), (LARGE, is_large)];
    let mut launches = Vec::new();
    for (shape, is_chosen) in choices {
        // Where there are enough large tiles, there are too many small ones for a split.
        let product = if shape.suffix == LARGE.suffix { product.whole() } else { product.clone() };
        launches.extend(kernels.add(shape.suffix, &(is_chosen * runs), |kernel| {
            let operands = operands_of(kernel.op(), &[1, 0], kernels.products(), facts).expect("they suit");
            Ok(multiply(kernel, &product, &operands, shape))
        })?);
    }
    launches.extend(product.add_parts(kernels, runs)?);
    Ok(launches)
}

fn multiply<'c>(kernel: &Kernel<'c>, product: &Product, operands: &[Operand<'c>], shape: Shape) -> Schedule {
    let (code, Shape { tile, line_bytes, stages, .. }) = (kernel.code, shape);
    let (depth, slice_bytes) = (line_bytes / operands[0].element_bytes(), (tile.rows + tile.columns) * line_bytes);
    let shared = code.shared_array(Num::I8, (stages * slice_bytes).max(tile.handover_bytes()));
    let left = operands[0].staged(kernel, Role::Left, [tile.rows, depth], shared);
    let right =
        operands[1].staged(kernel, Role::Right, [depth, tile.columns], shared.offset(Num::I8, left.stage.bytes()));
    product.each_block(kernel, [tile.rows, tile.columns], tile.threads(), |block| {
        let Block { corner: [row, column], terms, batch, .. } = block;
        let ends = [kernel.end_of(&product.rows, tile.rows), kernel.end_of(&product.columns, tile.columns)];
        let last_term = kernel.end_of(&product.depth, depth);
        let start_copy = |start: Reg<'c>, stage: Reg<'c>| {
            code.when(start.lt(terms.end), || {
                left.moved(stage).start_copy(tile.threads(), batch, [*row, start], [ends[0], last_term]);
                right.moved(stage).start_copy(tile.threads(), batch, [start, *column], [last_term, ends[1]]);
            });
            code.commit_copies();
        };
        let number = |value| code.integer(Num::I32, value);
        code.repeat(number(stages - 1), |ahead| {
            start_copy(terms.start + ahead.resize(kernel.index_type, true) * depth, ahead * slice_bytes);
        });

        let initial = [vec![number(0), number((stages - 1) * slice_bytes)], tile.zeros(kernel)].concat();
        let state = code.fold(terms.clone(), depth, &initial, |start, state| {
            let (full, spent) = (state[0], state[1]);
            code.wait_for_copies(stages - 2);
            code.barrier();
            start_copy(start + (stages - 1) * depth, spent);
            let [first_row, _] = tile.warp_corner(kernel);
            let lefts = |row, step| left.moved(full).fragments(first_row, row, step);
            let steps = (operands[0].factors, line_bytes / STEP_BYTES);
            let sums = tile.multiply(kernel, steps, lefts, right.moved(full), &state[2..]);
            let next = (full + slice_bytes).unless(full.eq((stages - 1) * slice_bytes), 0);
            [vec![next, full], sums].concat()
        });
        let area = (kernel.op().result(), block.corner, ends);
        tile.each_run(kernel, (&state[2..], shared), area, |place, sums, lanes| block.write(&place, sums, lanes));
    })
}
