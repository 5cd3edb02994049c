//! Shares a matrix product among blocks, with tensor cores or without.
//!
//! Where the result has few tiles, each block takes a part of the sum and leaves its sums in scratch. A second kernel
//! adds them up, and runs the epilogue.

use std::ops::Range;

use dynopt_dialects::ir::Op;
use dynopt_dialects::{Combiner, Element, ProductOperands, Result};
use dynopt_passes::index::Index;
use dynopt_shapes::{Expr, Facts};

use super::Kernels;
use super::split::Split;
use crate::code::{Num, Reg};
use crate::kernels::positions::Lanes;
use crate::kernels::{Argument, Kernel, Launch, Schedule, is_known_above, last_two};
use crate::math;

/// For up to [`FEW_ROWS`], which are bound by memory and whose parts cost little to add up. More rows get half as many.
const WANTED_BLOCKS: i64 = 512;
pub(super) const FEW_ROWS: i64 = 16;
/// Blocks go down this many rows of tiles before they go across, so that those that run together share operands.
const BAND: i64 = 8;

/// The sizes of a product, and how its sum is split.
#[derive(Clone)]
pub(super) struct Product {
    pub rows: Expr,
    pub columns: Expr,
    pub depth: Expr,
    batch: Vec<Expr>,
    pub split: Split,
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

impl Product {
    /// The sum is split where tiles of this size would be few, into parts of at least `fewest_terms`.
    pub fn of(op: Op<'_>, tile: [i64; 2], fewest_terms: i64, facts: &Facts) -> Self {
        let ([rows, columns], [_, depth]) = (last_two(op.result()), last_two(ProductOperands::of(op.operands()).lhs));
        let batch = op.result().shape()[..op.result().rank() - 2].to_vec();
        let product = Self { rows, columns, batch, split: Split::none(&depth), depth };
        let load = Expr::product(&product.grid(tile)) * (is_known_above(facts, &product.rows, FEW_ROWS) + 1);
        let split = Split::of(&product.depth, fewest_terms, &load, WANTED_BLOCKS, facts);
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

    pub fn add_parts(&self, kernels: &Kernels<'_, '_>, suffix: &str, runs: &Expr) -> Result<Option<Launch>> {
        kernels.add(suffix, &(&self.split.is_split * runs), |kernel| {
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
