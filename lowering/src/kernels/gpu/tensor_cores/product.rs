//! Matrix products and convolutions.

use dynopt_dialects::Result;
use dynopt_dialects::ir::Op;
use dynopt_shapes::Expr;

use super::operand::{Operand, Role, STEP_BYTES};
use super::ring::Ring;
use super::slice::Slice;
use super::sums::Tile;
use super::{codes, groups, operands_of};
use crate::code::{Factors, Num, Reg};
use crate::kernels::gpu::product_blocks::{Block, FEW_ROWS, Product};
use crate::kernels::gpu::{Kernels, unless};
use crate::kernels::{Kernel, Launch, Schedule, is_known_above};

/// With fewer tiles than this, smaller ones keep more of a GPU busy.
const FEWEST_LARGE_TILES: i64 = 96;
const FEWEST_TERMS: i64 = 256;

#[derive(Clone, Copy)]
struct Shape {
    suffix: &'static str,
    tile: Tile,
    stages: i64,
    team: Team,
}

/// Who runs one instruction.
#[derive(Clone, Copy)]
enum Team {
    /// With so many bytes along the sum in one slice.
    Warp { line_bytes: i64 },
    /// It leaves the products of so many slices running.
    Group { unfinished: i64 },
}

const FLAT: Shape = Shape {
    suffix: "_16x64",
    tile: Tile { rows: FEW_ROWS, columns: 64, warps_down: 1, warps_across: 4 },
    stages: 2,
    team: Team::Warp { line_bytes: 128 },
};
const SMALL: Shape = Shape {
    suffix: "_64x64",
    tile: Tile { rows: 64, columns: 64, warps_down: 2, warps_across: 2 },
    stages: 3,
    team: Team::Warp { line_bytes: 128 },
};
const LARGE: Shape = Shape {
    suffix: "_128x128",
    tile: Tile { rows: 128, columns: 128, warps_down: 2, warps_across: 2 },
    stages: 3,
    team: Team::Warp { line_bytes: 64 },
};
/// Two blocks fit on a multiprocessor, so one multiplies while the other writes its results.
const LARGE_IN_GROUPS: Shape = Shape {
    suffix: "_128x128",
    tile: Tile { rows: 128, columns: 128, warps_down: 8, warps_across: 1 },
    stages: 3,
    team: Team::Group { unfinished: 0 },
};
/// Only one block fits, so this needs a sum of more than [`MOST_SHORT_TERMS`] to make up for its start and end.
const WIDE_IN_GROUPS: Shape = Shape {
    suffix: "_128x256",
    tile: Tile { rows: 128, columns: 256, warps_down: 8, warps_across: 1 },
    stages: 4,
    team: Team::Group { unfinished: 1 },
};
const MOST_SHORT_TERMS: i64 = 1024;

fn operands<'c>(kernels: &Kernels<'_, '_>, op: Op<'c>) -> Option<Vec<Operand<'c>>> {
    codes::operands_of(op, kernels.facts).or_else(|| operands_of(op, &[1, 0], kernels.products(), kernels.facts))
}

pub fn suits(kernels: &Kernels<'_, '_>) -> bool {
    kernels.has_tensor_cores() && operands(kernels, kernels.anchor()).is_some()
}

/// A kernel for each tile that a call may choose, at the sizes where `runs` is 1.
pub fn emit(kernels: &Kernels<'_, '_>, runs: &Expr) -> Result<Vec<Launch>> {
    let facts = kernels.facts;
    let product = Product::of(kernels.anchor(), [SMALL.tile.rows, SMALL.tile.columns], FEWEST_TERMS, facts);
    let above = |size: &Expr, limit: i64| is_known_above(facts, size, limit);
    let has_enough =
        |Shape { tile, .. }| above(&Expr::product(&product.grid([tile.rows, tile.columns])), FEWEST_LARGE_TILES - 1);
    let is_tall = above(&product.rows, FLAT.tile.rows);
    // A large tile leaves no registers for integer sums beside the float ones.
    let is_large = Expr::int(codes::operands_of(kernels.anchor(), facts).is_none().into())
        * above(&product.rows, SMALL.tile.rows)
        * above(&product.columns, SMALL.tile.columns)
        * has_enough(LARGE);
    let has_groups = kernels.surroundings.device.has_warp_groups();
    // Such a GPU has the shared memory to keep more of the weights on their way.
    let flat = Shape { stages: if has_groups { 2 * FLAT.stages } else { FLAT.stages }, ..FLAT };
    let mut choices = vec![(flat, unless(&is_tall)), (SMALL, is_tall * unless(&is_large))];
    let is_half = operands(kernels, kernels.anchor()).is_some_and(|all| all[0].element_bytes() == 2);
    if is_half && has_groups {
        let is_wide = above(&product.depth, MOST_SHORT_TERMS)
            * above(&product.columns, LARGE.tile.columns)
            * has_enough(WIDE_IN_GROUPS);
        choices.extend([(LARGE_IN_GROUPS, &is_large * unless(&is_wide)), (WIDE_IN_GROUPS, is_large * is_wide)]);
    } else {
        choices.push((LARGE, is_large));
    }
    let mut launches = Vec::new();
    for (shape, is_chosen) in choices {
        // Where there are enough large tiles, there are too many small ones for a split.
        let product = if shape.tile.rows == LARGE.tile.rows { product.whole() } else { product.clone() };
        launches.extend(kernels.add(shape.suffix, &(is_chosen * runs), |kernel| {
            let (operands, Shape { tile, stages, team, .. }) =
                (operands(kernels, kernel.op()).expect("they suit"), shape);
            Ok(match team {
                Team::Warp { line_bytes } => multiply(kernel, &product, &operands, (tile, stages, line_bytes)),
                Team::Group { unfinished } => groups::multiply(kernel, &product, &operands, (tile, stages, unfinished)),
            })
        })?);
    }
    launches.extend(product.add_parts(kernels, "_merge", runs)?);
    Ok(launches)
}

fn multiply<'c>(
    kernel: &Kernel<'c>,
    product: &Product,
    operands: &[Operand<'c>],
    (tile, stages, line_bytes): (Tile, i64, i64),
) -> Schedule {
    let code = kernel.code;
    let (depth, slice_bytes) = (line_bytes / operands[0].element_bytes(), (tile.rows + tile.columns) * line_bytes);
    let ring = Ring { stages, ahead: stages - 1, depth, slice_bytes };
    let shared = code.shared_array(Num::I8, ring.bytes().max(tile.handover_bytes()));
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
            left.moved(stage).start_copy(tile.threads(), batch, [*row, start], [ends[0], last_term]);
            let in_elements = |terms: Reg<'c>| terms.div_rem(operands[1].terms).0;
            let (mut corner, mut ends) = ([in_elements(start), *column], [last_term.map(in_elements), ends[1]]);
            if is_quantised {
                corner.reverse();
                ends.reverse();
            }
            right.moved(stage).start_copy(tile.threads(), batch, corner, ends);
        };
        let sums = ring.sum(kernel, terms, tile.zeros(kernel), &start_copy, |turn, sums| {
            code.barrier();
            (turn.refill)();
            let [left, right] = [left, right].map(|side| side.moved(turn.offset));
            if is_quantised {
                return codes::add_slice(
                    kernel,
                    &Slice { block, tile, start: turn.first_term, depth, left, right },
                    sums,
                );
            }
            let [first_row, _] = tile.warp_corner(kernel);
            let lefts = |row, step| left.fragments(first_row, row, step);
            tile.multiply(kernel, (operands[0].factors, line_bytes / STEP_BYTES), lefts, right, sums)
        });
        let area = (kernel.op().result(), block.corner, ends);
        tile.each_run(kernel, (&sums, shared), area, |place, sums, lanes| block.write(&place, sums, lanes));
    })
}
