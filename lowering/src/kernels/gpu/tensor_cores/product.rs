//! Matrix products and convolutions. A ring of stages holds slices of both operands, of which one is multiplied while
//! the others are on their way.

use dynopt_dialects::Result;
use dynopt_dialects::ir::Op;
use dynopt_shapes::Expr;

use super::operand::{Operand, Role, STEP_BYTES};
use super::slice::Slice;
use super::sums::Tile;
use super::{codes, operands_of};
use crate::code::{Factors, Num, Reg};
use crate::kernels::gpu::product_blocks::{Block, Product};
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

fn operands<'c>(kernels: &Kernels<'_, '_>, op: Op<'c>) -> Option<Vec<Operand<'c>>> {
    codes::operands_of(op, kernels.facts).or_else(|| operands_of(op, &[1, 0], kernels.products(), kernels.facts))
}

pub fn suits(kernels: &Kernels<'_, '_>) -> bool {
    kernels.has_tensor_cores() && operands(kernels, kernels.anchor()).is_some()
}

/// A kernel for each tile that a call may choose, at the sizes where `runs` is 1.
pub fn emit(kernels: &Kernels<'_, '_>, runs: &Expr) -> Result<Vec<Launch>> {
    let facts = kernels.facts;
    let product = Product::of(kernels.anchor(), [SMALL.tile.rows, SMALL.tile.columns], facts);
    let above = |size: &Expr, limit: i64| is_known_above(facts, size, limit);
    let large_tiles = Expr::product(&product.grid([LARGE.tile.rows, LARGE.tile.columns]));
    let is_tall = above(&product.rows, FLAT.tile.rows);
    // A large tile leaves no registers for integer sums beside the float ones.
    let is_large = Expr::int(codes::operands_of(kernels.anchor(), facts).is_none().into())
        * above(&product.rows, SMALL.tile.rows)
        * above(&product.columns, SMALL.tile.columns)
        * above(&large_tiles, FEWEST_LARGE_TILES - 1);
    let choices = [(FLAT, unless(&is_tall)), (SMALL, is_tall * unless(&is_large)), (LARGE, is_large)];
    let mut launches = Vec::new();
    for (shape, is_chosen) in choices {
        // Where there are enough large tiles, there are too many small ones for a split.
        let product = if shape.suffix == LARGE.suffix { product.whole() } else { product.clone() };
        launches.extend(kernels.add(shape.suffix, &(is_chosen * runs), |kernel| {
            Ok(multiply(kernel, &product, &operands(kernels, kernel.op()).expect("they suit"), shape))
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
    let (after_left, is_quantised) = (shared.offset(Num::I8, left.stage.bytes()), operands[1].factors == Factors::I8);
    let right = match is_quantised {
        true => {
            operands[1].staged(kernel, Role::TransposedRight, [tile.columns, depth / operands[1].terms], after_left)
        }
        false => operands[1].staged(kernel, Role::Right, [depth, tile.columns], after_left),
    };
    product.each_block(kernel, [tile.rows, tile.columns], tile.threads(), |block| {
        let Block { corner: [row, column], terms, batch, .. } = block;
        let ends = [kernel.end_of(&product.rows, tile.rows), kernel.end_of(&product.columns, tile.columns)];
        let last_term = kernel.end_of(&product.depth, depth);
        let start_copy = |start: Reg<'c>, stage: Reg<'c>| {
            code.when(start.lt(terms.end), || {
                left.moved(stage).start_copy(tile.threads(), batch, [*row, start], [ends[0], last_term]);
                let in_elements = |terms: Reg<'c>| terms.div_rem(operands[1].terms).0;
                let (mut corner, mut ends) = ([in_elements(start), *column], [last_term.map(in_elements), ends[1]]);
                if is_quantised {
                    corner.reverse();
                    ends.reverse();
                }
                right.moved(stage).start_copy(tile.threads(), batch, corner, ends);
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
            let slice = Slice { block, tile, start, depth, left: left.moved(full), right: right.moved(full) };
            let sums = if is_quantised {
                codes::add_slice(kernel, &slice, &state[2..])
            } else {
                let [first_row, _] = tile.warp_corner(kernel);
                let lefts = |row, step| slice.left.fragments(first_row, row, step);
                tile.multiply(kernel, (operands[0].factors, line_bytes / STEP_BYTES), lefts, slice.right, &state[2..])
            };
            let next = (full + slice_bytes).unless(full.eq((stages - 1) * slice_bytes), 0);
            [vec![next, full], sums].concat()
        });
        let area = (kernel.op().result(), block.corner, ends);
        tile.each_run(kernel, (&state[2..], shared), area, |place, sums, lanes| block.write(&place, sums, lanes));
    })
}
