//! The left operand of a `dyn.int8_matmul`, rounded into memory that all threads share.
//!
//! Each block of a row is an *entry*: its whole numbers, its scale, and an offset that takes the weight's zero point out
//! of its sums. The entries that a tile reads lie together, by block and then by row.

use dynopt_dialects::ir::{Op, Value};
use dynopt_dialects::{ProductOperands, Rounding};
use dynopt_passes::TILE_ROWS;
use dynopt_passes::index::Index;
use dynopt_shapes::Expr;

use super::CodeFormat;
use super::dot::Dot;
use crate::code::{Num, Reg};
use crate::kernels::elements::Given;
use crate::kernels::positions::Lanes;
use crate::kernels::{Argument, Kernel, Schedule, last_two};

const ROWS: i64 = TILE_ROWS as i64;
/// Adding this to a small f32 rounds it to a whole number, which then stands in the low bits.
const ROUNDER: f32 = 12_582_912.0;

#[derive(Clone, Copy)]
pub(super) struct Entries {
    pub format: CodeFormat,
    pub dot: Dot,
}

impl Entries {
    fn term_bytes(self) -> i64 {
        self.format.block * self.dot.term().bytes()
    }

    pub fn bytes(self) -> i64 {
        self.term_bytes() + Num::F32.bytes() + Num::I32.bytes()
    }

    /// From a tile's first entry.
    pub fn at<'c>(self, tile: Reg<'c>, block: Reg<'c>, row: Reg<'c>) -> Reg<'c> {
        tile.offset(Num::I8, block * (ROWS * self.bytes())).offset(Num::I8, row * self.bytes())
    }

    pub fn scale(self, entry: Reg<'_>) -> Reg<'_> {
        entry.offset(Num::I8, self.term_bytes())
    }

    /// Of an i32. If the weight has zeros, it must still be multiplied by each column's, less the bias.
    pub fn offset(self, entry: Reg<'_>) -> Reg<'_> {
        self.scale(entry).offset(Num::F32, 1)
    }
}

pub(super) struct RoundedRows<'k, 'c> {
    kernel: &'k Kernel<'c>,
    product: Value<'c>,
    left: Value<'c>,
    pub entries: Entries,
    rounding: Rounding,
    depth: i64,
}

impl<'k, 'c> RoundedRows<'k, 'c> {
    pub fn new(kernel: &'k Kernel<'c>, op: Op<'c>, entries: Entries, rounding: Rounding) -> Self {
        let left = ProductOperands::of(op.operands()).lhs;
        let depth = last_two(left)[1].as_int().expect("packed codes have a static depth");
        Self { kernel, product: op.result(), left, entries, rounding, depth }
    }

    pub fn blocks(&self) -> i64 {
        (self.depth + self.entries.format.block - 1) / self.entries.format.block
    }

    pub fn row_bytes(&self) -> i64 {
        self.blocks() * self.entries.bytes()
    }

    /// The first entry of the tile with this number, in one matrix of the batch.
    pub fn tile(&self, batch: &[Index], number: Reg<'c>) -> Reg<'c> {
        let (kernel, shape) = (self.kernel, self.left.shape());
        let (matrices, tiles) = (&shape[..batch.len()], shape[batch.len()].ceil_div(ROWS));
        let bytes = kernel.product(matrices) * &tiles * (ROWS * self.row_bytes());
        let matrix = kernel.first_lane(&kernel.indexing().flatten(batch, matrices));
        let number = matrix * kernel.size(&tiles) + number;
        kernel.argument(Argument::Scratch(bytes)).offset(Num::I8, number * (ROWS * self.row_bytes()))
    }

    /// The kernel that writes them.
    pub fn write(&self) -> Schedule {
        let (kernel, code, shape) = (self.kernel, self.kernel.code, self.left.shape());
        let (rows, block) = (&shape[..shape.len() - 1], self.entries.format.block);
        let tasks = kernel.share(rows, &kernel.product(&shape), &|digits| {
            let (row, (tile, within)) = (kernel.bind_all(digits, rows), digits[rows.len() - 1].div_rem(ROWS));
            let tile = self.tile(&row[..rows.len() - 1], tile);
            let write = |number: Reg<'c>, length: i64| {
                self.write_entry(&self.read(&row, number * block, length), self.entries.at(tile, number, within));
            };
            code.repeat(code.int(self.depth / block), |number| write(number, block));
            if self.depth % block != 0 {
                write(code.int(self.depth / block), self.depth % block);
            }
        });
        Schedule { elements: kernel.product(&self.product.shape()), tasks, resources: Expr::int(0) }
    }

    /// The vectors of a block that has `length` numbers, and then zeros.
    fn read(&self, row: &[Index], first: Reg<'c>, length: i64) -> Vec<Reg<'c>> {
        let (kernel, code, count) = (self.kernel, self.kernel.code, self.kernel.lanes());
        let vector = |start: i64| {
            if start >= length {
                return code.number(Num::F32, 0.0).splat(count);
            }
            let mask = (length - start < count as i64).then(|| code.first_lanes(code.int(length - start), count));
            let position = [row, &[kernel.bind_lanes(first + start, &self.depth.into())]].concat();
            let numbers = kernel.element(self.left, &position, Lanes { count, mask }, &Given::new()).splat(count);
            mask.map_or(numbers, |mask| numbers.when_or(mask, 0.0))
        };
        (0..self.entries.format.block).step_by(count).map(vector).collect()
    }

    fn write_entry(&self, vectors: &[Reg<'c>], entry: Reg<'c>) {
        let Entries { format, dot } = self.entries;
        let fold = |vectors: Vec<Reg<'c>>, combine: fn(Reg<'c>, Reg<'c>) -> Reg<'c>| {
            vectors.into_iter().reduce(combine).expect("a block has a vector").fold_lanes(combine)
        };
        // As integers, magnitudes keep their order, and a NaN is the greatest.
        let magnitudes = vectors.iter().map(|vector| vector.bitcast(Num::I32) & i64::from(i32::MAX)).collect();
        let peak = fold(magnitudes, Reg::max).bitcast(Num::F32);
        let Rounding { share, least, limits } = self.rounding;
        let scale = peak.like(least.into()).max(peak * f64::from(share));
        let inverse = scale.like(1.0) / scale;
        let rounded = |&vector: &Reg<'c>| {
            let steps = vector * inverse;
            let steps = limits.map_or(steps, |[lowest, highest]| steps.max(f64::from(lowest)).min(f64::from(highest)));
            (steps + f64::from(ROUNDER)).bitcast(Num::I32)
        };
        let terms: Vec<_> = vectors.iter().map(rounded).collect();

        // An infinite scale becomes NaN. That of a block of zeros would give subnormal products, which can be slow.
        self.entries.scale(entry).store(scale.mul_add(0.0, scale).unless(peak.eq(0.0), 0.0), None);
        let sum = fold(terms.clone(), |a, b| a + b) - i64::from(ROUNDER.to_bits()) * format.block;
        let zero = if format.has_zeros { 1 } else { format.middle() - dot.bias(format) };
        self.entries.offset(entry).store(sum * -zero, None);

        let (in_lane, parts) = (format.codes_in_lane() as usize, dot.parts(format) as usize);
        let in_part = in_lane / parts;
        let source = |place: usize| place - place % in_lane + place % in_lane / in_part + place % in_part * parts;
        let terms = join(&terms).resize(dot.term(), false);
        entry.store(terms.shuffle(terms, (0..terms.lanes).map(source)), None);
    }
}

/// One long vector, from a number of them that is a power of two.
fn join<'c>(vectors: &[Reg<'c>]) -> Reg<'c> {
    let (first, second) = vectors.split_at(vectors.len() / 2);
    if first.is_empty() { second[0] } else { join(first).shuffle(join(second), 0..vectors.len() * second[0].lanes) }
}
