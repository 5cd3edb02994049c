//! Matrix products, and so convolutions, whose windows are gathered as the left operand is staged.

use std::ops::Range;

use dynopt_dialects::ir::Op;
use dynopt_dialects::{Element, Kind, ProductOperands, Result};
use dynopt_passes::Products;
use dynopt_shapes::Expr;

use super::product_blocks::{Block, Product};
use super::tiles::{STRIPE, TILE_ROWS, Tiling, Window, in_lanes};
use super::{Kernels, LONG_SUM, tensor_cores, unless};
use crate::code::{Num, Reg};
use crate::kernels::loops::SUM_BLOCK;
use crate::kernels::{Kernel, Launch, Schedule, is_known_above, last_two};

/// A block takes about a microsecond for each 16 terms, and a kernel that adds up parts takes two.
const FEWEST_TERMS: i64 = 32;

pub(super) fn emit(kernels: &Kernels<'_, '_>) -> Result<Vec<Launch>> {
    let (facts, op) = (kernels.facts, kernels.anchor());
    let is_f32 = op.result().element() == Element::F32;
    let is_wide = is_f32 && !facts.holds_quickly(&last_two(op.result())[1].at_most(STRIPE));
    let stripes = if is_wide { 2 } else { 1 };
    let product = Product::of(op, [TILE_ROWS, stripes * STRIPE], FEWEST_TERMS, facts);
    let is_long = if is_f32 { is_known_above(facts, &product.depth, LONG_SUM) } else { Expr::int(0) };
    let plain = |kernel: &Kernel<'_>| Ok(multiply(kernel, &product, stripes));
    if !tensor_cores::product::suits(kernels) {
        let mut launches = kernels.add_by_length(&is_long, plain)?;
        launches.extend(product.add_parts(kernels, "_merge", &Expr::int(1))?);
        return Ok(launches);
    }
    // Tensor cores have no f64 totals, which a long sum needs if it is to be as accurate as f32 can be.
    let rounds = |op: &Op<'_>| matches!(op.kind(), Some(Kind::Cast(to)) if to.is_half());
    let is_rough = !matches!(kernels.products(), Products::Fastest | Products::Direct)
        || kernels.job.group.blocks()[0].ops().iter().any(rounds);
    let needs_f64 = if is_rough { Expr::int(0) } else { is_long };
    let mut launches = tensor_cores::product::emit(kernels, &unless(&needs_f64))?;
    launches.extend(kernels.add_long(&needs_f64, |kernel| Ok(multiply(kernel, &product, stripes)))?);
    launches.extend(product.add_parts(kernels, "_long_merge", &needs_f64)?);
    Ok(launches)
}

/// The kernel without tensor cores.
fn multiply<'c>(kernel: &Kernel<'c>, product: &Product, stripes: i64) -> Schedule {
    let (code, result) = (kernel.code, kernel.op().result());
    let ProductOperands { lhs, rhs } = ProductOperands::of(kernel.op().operands());
    let thread_rows = if stripes > 1 && !kernel.has_long_sums() { 8 } else { 4 };
    let tiling = Tiling { kernel, num: Num::of(result.element()), rows: thread_rows, stripes };
    let step = tiling.depth();
    let (left_stage, right_stage) = (tiling.stage(step, TILE_ROWS), tiling.stage(step, tiling.columns()));
    product.each_block(kernel, [TILE_ROWS, tiling.columns()], tiling.threads(), |block| {
        let Block { corner: [first_row, first_column], batch, terms, .. } = block;
        let left = Window { value: lhs, batch, rows: TILE_ROWS, columns: step };
        let right = Window { value: rhs, batch, rows: step, columns: tiling.columns() };
        let fetch = |start| [tiling.fetch(&left, *first_row, start), tiling.fetch(&right, start, *first_column)];
        let rows_left = kernel.end_of(&product.rows, TILE_ROWS).map(|rows| rows - *first_row);

        // Each round fetches a slice into registers, and multiplies the slice before while that is on its way.
        let add_up = |Range { start: first, end }: Range<Reg<'c>>| {
            let rounds_end = (end + step).when_or(end.gt(first), first);
            code.fold(first..rounds_end, step, &tiling.zeros(), |start, sums| {
                // The last round has nothing new to fetch, and reads the slice before again.
                let [next_left, next_right] = fetch(start.when_or(start.lt(end), start - step));
                let multiply = || tiling.multiply(left_stage, right_stage, rows_left, sums);
                let sums = code.branch(start.gt(first), sums, multiply, || sums.to_vec());
                code.barrier();
                tiling.put_transposed(&left, &next_left, left_stage);
                tiling.put(&right, &next_right, right_stage);
                code.barrier();
                sums
            })
        };
        let sums = match kernel.has_long_sums() {
            true => kernel.sum_in_blocks(&product.split.span(), SUM_BLOCK, &tiling.zeros(), &|within| {
                add_up(terms.start + within.start..(terms.start + within.end).min(terms.end))
            }),
            false => add_up(terms.clone()),
        };
        tiling.each_run(result, block.corner, &|number, place, lanes| {
            block.write(&place, in_lanes(sums[number], lanes), lanes)
        });
    })
}
