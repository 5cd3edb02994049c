//! Matrix products, and so convolutions, whose windows are gathered as the left operand is staged.
//!
//! Where the result has few tiles, each block takes a part of the sum and leaves its sums in scratch. A second kernel
//! adds them up, and runs the epilogue.

use std::ops::Range;

use dynopt_dialects::ir::Op;
use dynopt_dialects::{Combiner, Element, Kind, ProductOperands, Result};
use dynopt_passes::Products;
use dynopt_passes::index::Index;
use dynopt_shapes::{Expr, Facts};

use super::split::Split;
use super::tiles::{STRIPE, TILE_ROWS, Tiling, Window, in_lanes};
use super::{Kernels, LONG_SUM, tensor_cores, unless};
use crate::code::{Num, Reg};
use crate::kernels::loops::SUM_BLOCK;
use crate::kernels::positions::Lanes;
use crate::kernels::{Argument, Kernel, Launch, Schedule, is_known_above, last_two};
use crate::math;

const WANTED_BLOCKS: i64 = 256;
const FEWEST_TERMS: i64 = 256;
/// Blocks go down this many rows of tiles before they go across, so that those that run together share operands.
const BAND: i64 = 8;

/// The sizes of a product, and how its sum is split.
#[derive(Clone)]
pub(super) struct Product {
    pub rows: Expr,
    pub columns: Expr,
    pub depth: Expr,
    batch: Vec<Expr>,
    split: Split,
}

/// Where one block works.
pub(super) struct Block<'k, 'c> {
    kernel: &'k Kernel<'c>,
    product: &'k Product,
    part: Reg<'c>,
    pub batch: Vec<Index>,
    pub corner: [Reg<'c>; 2],
    pub terms: Range<Reg<'c>>,
}

pub(super) fn emit(kernels: &Kernels<'_, '_>) -> Result<Vec<Launch>> {
    let (facts, op) = (kernels.facts, kernels.anchor());
    let is_f32 = op.result().element() == Element::F32;
    let is_wide = is_f32 && !facts.holds_quickly(&last_two(op.result())[1].at_most(STRIPE));
    let stripes = if is_wide { 2 } else { 1 };
    let product = Product::of(op, [TILE_ROWS, stripes * STRIPE], facts);
    let is_long = if is_f32 { is_known_above(facts, &product.depth, LONG_SUM) } else { Expr::int(0) };
    let plain = |kernel: &Kernel<'_>| Ok(multiply(kernel, &product, stripes));
    if !tensor_cores::product::suits(kernels) {
        let mut launches = kernels.add_by_length(&is_long, plain)?;
        launches.extend(product.add_parts(kernels, &Expr::int(1))?);
        return Ok(launches);
    }
    // Tensor cores have no f64 totals, which a long sum needs if it is to be as accurate as f32 can be.
    let rounds = |op: &Op<'_>| matches!(op.kind(), Some(Kind::Cast(to)) if to.is_half());
    let is_rough = !matches!(kernels.products(), Products::Fastest | Products::Direct)
        || kernels.job.group.blocks()[0].ops().iter().any(rounds);
    let needs_f64 = if is_rough { Expr::int(0) } else { is_long };
    let mut launches = tensor_cores::product::emit(kernels, &unless(&needs_f64))?;
    let whole = product.whole();
    launches.extend(kernels.add_long(&needs_f64, |kernel| Ok(multiply(kernel, &whole, stripes)))?);
    Ok(launches)
}

impl Product {
    /// The sum is split where tiles of this size would be few.
    pub fn of(op: Op<'_>, tile: [i64; 2], facts: &Facts) -> Self {
        let ([rows, columns], [_, depth]) = (last_two(op.result()), last_two(ProductOperands::of(op.operands()).lhs));
        let batch = op.result().shape()[..op.result().rank() - 2].to_vec();
        let product = Self { rows, columns, batch, split: Split::none(&depth), depth };
        let split = Split::of(&product.depth, FEWEST_TERMS, &Expr::product(&product.grid(tile)), WANTED_BLOCKS, facts);
        Self { split, ..product }
    }

    pub fn whole(&self) -> Self {
        Self { split: Split::none(&self.depth), ..self.clone() }
    }

    pub fn grid(&self, tile: [i64; 2]) -> Vec<Expr> {
        [&self.batch[..], &[self.rows.ceil_div(tile[0]), self.columns.ceil_div(tile[1])]].concat()
    }

    pub fn each_block<'c>(
        &self,
        kernel: &Kernel<'c>,
        tile: [i64; 2],
        threads: i64,
        body: impl FnOnce(&Block<'_, 'c>),
    ) -> Schedule {
        let grid = self.grid(tile);
        self.split.each_task(kernel, &grid, threads, |part, digits| {
            let axes = self.batch.len();
            let [down, across] = [axes, axes + 1].map(|axis| kernel.size(&grid[axis]));
            let top = digits[axes] & -BAND;
            let (column, row) = ((digits[axes] - top) * across + digits[axes + 1]).div_rem((down - top).min(BAND));
            let (batch, corner) = (kernel.bind_all(digits, &self.batch), [(top + row) * tile[0], column * tile[1]]);
            body(&Block { kernel, product: self, part, batch, corner, terms: self.split.range(kernel, part) });
        })
    }

    /// The sums of one part.
    fn partial<'c>(&self, kernel: &Kernel<'c>, part: Reg<'c>) -> Reg<'c> {
        let (result, Split { is_split, parts, .. }) = (kernel.op().result(), &self.split);
        let (count, num) = (kernel.product(&result.shape()), Num::of(result.element()));
        kernel
            .argument(Argument::Scratch(is_split * parts * &count * num.bytes()))
            .offset(num, part * kernel.size(&count))
    }

    pub fn add_parts(&self, kernels: &Kernels<'_, '_>, runs: &Expr) -> Result<Option<Launch>> {
        kernels.add("_merge", &(&self.split.is_split * runs), |kernel| {
            let (code, result) = (kernel.code, kernel.op().result());
            let (count, element) = (kernel.product(&result.shape()), result.element());
            let wide = if element.is_float() { Element::F64 } else { element };
            Ok(kernel.each_item(count.clone(), &count, 1, |number| {
                let parts = kernel.index(0)..kernel.size(&self.split.parts);
                let total = code.fold(parts, 1, &[code.number(Num::of(wide), 0.0)], |part, total| {
                    let term = math::cast(self.partial(kernel, part).get(Num::of(element), number), element, wide);
                    vec![math::combine(Combiner::Add, wide, total[0], term)]
                })[0];
                let position = kernel.indexing().unflatten(&kernel.bind(number, &count), &result.shape());
                kernel.write_epilogue(result, &position, math::cast(total, wide, element), Lanes::ONE);
            }))
        })
    }
}

impl<'c> Block<'_, 'c> {
    pub fn write(&self, place: &[Index; 2], sums: Reg<'c>, lanes: Lanes<'c>) {
        let (kernel, result, position) = (self.kernel, self.kernel.op().result(), [&self.batch[..], place].concat());
        let leave = || {
            let flat = kernel.indexing().flatten(&position, &result.shape());
            kernel.store(self.product.partial(kernel, self.part), &flat, sums, lanes);
        };
        self.product.split.either(kernel, leave, || kernel.write_epilogue(result, &position, sums, lanes));
    }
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
