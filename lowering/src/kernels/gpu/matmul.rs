//! Matrix products, and so convolutions, whose windows are gathered as the left operand is staged.

use std::ops::Range;

use dynopt_dialects::ProductOperands;
use dynopt_dialects::ir::Op;
use dynopt_shapes::Expr;

use super::tiles::{STRIPE, TILE_ROWS, Tiling, Window, in_lanes};
use crate::code::{Num, Reg};
use crate::kernels::loops::SUM_BLOCK;
use crate::kernels::{Kernel, Schedule, last_two};

pub fn emit<'c>(kernel: &Kernel<'c>, op: Op<'c>) -> Schedule {
    let (code, product, num) = (kernel.code, op.result(), Num::of(op.result().element()));
    let ProductOperands { lhs, rhs } = ProductOperands::of(op.operands());
    let (shape, [rows, columns], [_, depth]) = (product.shape(), last_two(product), last_two(lhs));
    let is_wide = num == Num::F32 && !kernel.is_at_most(&columns, STRIPE);
    let thread_rows = if is_wide && !kernel.has_long_sums() { 8 } else { 4 };
    let tiling = Tiling { kernel, num, rows: thread_rows, stripes: if is_wide { 2 } else { 1 } };
    let batch = &shape[..shape.len() - 2];
    let grid = [batch, &[rows.ceil_div(TILE_ROWS), columns.ceil_div(tiling.columns())]].concat();
    let step = tiling.depth();
    let (left_stage, right_stage) = (tiling.stage(step, TILE_ROWS), tiling.stage(step, tiling.columns()));

    kernel.each_task(kernel.product(&shape), Expr::product(&grid), tiling.threads(), |task| {
        let digits = kernel.digits(task, &grid);
        let (first_row, first_column) = (digits[batch.len()] * TILE_ROWS, digits[batch.len() + 1] * tiling.columns());
        let batch = &kernel.bind_all(&digits, batch);
        let left = Window { value: lhs, batch, rows: TILE_ROWS, columns: step };
        let right = Window { value: rhs, batch, rows: step, columns: tiling.columns() };
        let fetch = |start| [tiling.fetch(&left, first_row, start), tiling.fetch(&right, start, first_column)];
        let rows_left = (!kernel.is_multiple(&rows, TILE_ROWS as usize)).then(|| kernel.size(&rows) - first_row);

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
            true => kernel.sum_in_blocks(&depth, SUM_BLOCK, &tiling.zeros(), &add_up),
            false => add_up(kernel.index(0)..kernel.size(&depth)),
        };
        tiling.each_run(product, [first_row, first_column], &|number, place, lanes| {
            kernel.write_epilogue(product, &[&batch[..], &place].concat(), in_lanes(sums[number], lanes), lanes);
        });
    })
}
