//! Matrix products, and so convolutions, whose windows are gathered as the left operand is staged.

use dynopt_dialects::ir::Op;
use dynopt_shapes::Expr;

use super::tiles::{STRIPE, TILE_ROWS, Tiling, Window, in_lanes};
use crate::code::Num;
use crate::kernels::{Kernel, Schedule, last_two};

pub(super) fn emit<'c>(kernel: &Kernel<'c>, op: Op<'c>) -> Schedule {
    let (code, product, num) = (kernel.code, op.result(), Num::of(op.result().element()));
    let (shape, [rows, columns], [_, depth]) = (product.shape(), last_two(product), last_two(op.operand(0)));
    let is_wide = num == Num::F32 && !kernel.is_at_most(&columns, STRIPE);
    let tiling = Tiling { kernel, num, rows: if is_wide { 8 } else { 4 }, stripes: if is_wide { 2 } else { 1 } };
    let batch = &shape[..shape.len() - 2];
    let grid = [batch, &[rows.ceil_div(TILE_ROWS), columns.ceil_div(tiling.columns())]].concat();
    let step = tiling.depth();
    let (left_stage, right_stage) = (tiling.stage(step, TILE_ROWS), tiling.stage(step, tiling.columns()));

    kernel.each_task(kernel.product(&shape), Expr::product(&grid), tiling.threads(), |task| {
        let digits = kernel.digits(task, &grid);
        let (first_row, first_column) = (digits[batch.len()] * TILE_ROWS, digits[batch.len() + 1] * tiling.columns());
        let batch = &kernel.bind_all(&digits, batch);
        let left = Window { value: op.operand(0), batch, rows: TILE_ROWS, columns: step };
        let right = Window { value: op.operand(1), batch, rows: step, columns: tiling.columns() };
        let fetch = |start| [tiling.fetch(&left, first_row, start), tiling.fetch(&right, start, first_column)];
        let rows_left = (!kernel.is_multiple(&rows, TILE_ROWS as usize)).then(|| kernel.size(&rows) - first_row);

        // Each round fetches a slice into registers, and multiplies the slice before while that is on its way.
        let end = kernel.size(&depth);
        let rounds_end = (end + step).when_or(end.gt(0), 0);
        let sums = code.fold(kernel.index(0)..rounds_end, step, &tiling.zeros(), |start, sums| {
            // The last round has nothing new to fetch, and reads the slice before again.
            let [next_left, next_right] = fetch(start.when_or(start.lt(end), start - step));
            let multiply = || tiling.multiply(left_stage, right_stage, rows_left, sums);
            let sums = code.branch(start.gt(0), sums, multiply, || sums.to_vec());
            code.barrier();
            tiling.put_transposed(&left, &next_left, left_stage);
            tiling.put(&right, &next_right, right_stage);
            code.barrier();
            sums
        });
        tiling.each_run(product, [first_row, first_column], &|number, place, lanes| {
            kernel.write_product(product, &[&batch[..], &place].concat(), in_lanes(sums[number], lanes), lanes);
        });
    })
}
