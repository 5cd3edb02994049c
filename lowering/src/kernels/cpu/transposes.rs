//! Elementwise groups that read an operand across its rows. They work in square tiles: such a value is computed with
//! its lanes along the axis that suits it, and the tile is then transposed in registers.

use std::ops::Range;

use dynopt_dialects::ir::Value;
use dynopt_passes::index::Index;
use dynopt_shapes::Expr;

use crate::code::{Num, Reg};
use crate::kernels::elements::{Given, leaves};
use crate::kernels::regularity::Walk;
use crate::kernels::results::values;
use crate::kernels::{Kernel, Schedule};

/// A task takes up to this many columns of a tile's rows at a time.
const PIECE: i64 = 256;
const MOST_TILES: usize = 8;

/// The columns of a square of vectors.
pub(super) fn transposed(mut rows: Vec<Reg<'_>>) -> Vec<Reg<'_>> {
    let lanes = rows.len();
    // Each round exchanges the two off-diagonal quarters of every square of twice this side.
    for side in (0..lanes.ilog2()).map(|round| 1 << round) {
        for upper in (0..lanes).filter(|row| row & side == 0) {
            let (a, b) = (rows[upper], rows[upper + side]);
            let source = |lane: usize| if lane & side == 0 { lane } else { lanes + lane - side };
            rows[upper] = a.shuffle(b, (0..lanes).map(source));
            rows[upper + side] = a.shuffle(b, (0..lanes).map(|lane| source(lane) + side));
        }
    }
    rows
}

/// The sum of the lanes of each vector, side by side in as few vectors as hold them.
pub(super) fn sums_of_lanes(mut vectors: Vec<Reg<'_>>) -> Vec<Reg<'_>> {
    let lanes = vectors[0].lanes;
    let alternate = |from: usize| (from..2 * lanes).step_by(2);
    for _ in 0..lanes.ilog2() {
        let pairs = vectors.chunks(2).map(|pair| (pair[0], pair[pair.len() - 1]));
        vectors = pairs.map(|(a, b)| a.shuffle(b, alternate(0)) + a.shuffle(b, alternate(1))).collect();
    }
    vectors
}

pub fn transpose_in_place(tile: Reg<'_>, num: Num, lanes: usize) {
    let bits = [Num::I8, Num::I16, Num::F32, Num::F64][num.bytes().ilog2() as usize];
    tile.code.call_shared(&format!("transpose_{}x{lanes}", num.bytes()), [tile], |[tile]| {
        let places: Vec<_> = (0..lanes).map(|row| tile.offset(bits, (row * lanes) as i64)).collect();
        let columns = transposed(places.iter().map(|place| place.load(bits, lanes, None)).collect());
        places.iter().zip(columns).for_each(|(place, column)| place.store(column, None));
    });
}

pub(super) struct Tiles<'c> {
    /// The values that go through a tile.
    crosswise: Vec<Value<'c>>,
    /// The axes of the results that number a tile's rows, and those that number its columns.
    down: Range<usize>,
    along: Range<usize>,
}

impl<'c> Tiles<'c> {
    /// `last` is the axis along which the results' lanes would run.
    pub fn of(kernel: &Kernel<'c>, last: usize) -> Option<Self> {
        let (shape, given) = (kernel.roots[0].value.shape(), Given::new());
        let walk = |value: Value<'c>, axis: usize| kernel.walk(&[value], &shape, axis..axis + 1, &given);
        let mut crosswise = leaves(values(&kernel.roots));
        crosswise.retain(|&value| walk(value, last) >= Walk::Strided);
        let suits =
            |axis: usize, value: Value<'c>| !kernel.is_at_most(&shape[axis], 1) && walk(value, axis) <= Walk::Shuffled;
        let axis = (0..last).rfind(|&axis| crosswise.iter().any(|&value| suits(axis, value)))?;
        crosswise.retain(|&value| suits(axis, value));
        crosswise.truncate(MOST_TILES);
        let along = kernel.widest_walk(&values(&kernel.roots), &shape, axis + 1, last..shape.len(), Walk::Strided);
        let down = kernel.widest_walk(&values(&kernel.roots), &shape, 0, axis..axis + 1, Walk::Strided);
        let down = kernel.widest_walk(&crosswise, &shape, down.start, axis..axis + 1, Walk::Shuffled);
        Some(Self { crosswise, down, along })
    }

    pub fn emit(&self, kernel: &Kernel<'c>) -> Schedule {
        let (Self { crosswise, down, along }, code, indexing) = (self, kernel.code, kernel.indexing());
        let (shape, given, lanes) = (kernel.roots[0].value.shape(), Given::new(), kernel.lanes());
        let (side, tile_bytes) = (lanes as i64, (lanes * lanes) as i64 * Num::F64.bytes());
        let [height, width] = [down, along].map(|axes| kernel.product(&shape[axes.clone()]));
        let (before, between) = (&shape[..down.start], &shape[down.end..along.start]);
        let grid = [before, &[height.ceil_div(side)], between, &[width.ceil_div(PIECE)]].concat();
        let tiles = || (0..).map(|number: i64| kernel.scratch().offset(Num::I8, number * tile_bytes)).zip(crosswise);

        let tasks = kernel.share(&grid, &kernel.work(), &|digits| {
            let (top, left) = (digits[before.len()] * side, digits[grid.len() - 1] * PIECE);
            let outer = [kernel.bind_all(digits, before), kernel.bind_all(&digits[before.len() + 1..], between)];
            let position = |row: &Index, column: &Index| {
                let [row, column] =
                    [(row, down), (column, along)].map(|(flat, axes)| indexing.unflatten(flat, &shape[axes.clone()]));
                [&outer[0][..], &row, &outer[1], &column].concat()
            };
            let rows = top..(top + side).min(kernel.size(&height));
            let columns = left..(left + PIECE).min(kernel.size(&width));
            code.each(columns.clone(), side, |left| {
                let columns = left..(left + side).min(columns.end);
                kernel.each_vector(&height, rows.clone(), lanes, &|row, own| {
                    code.each(columns.clone(), 1, |column| {
                        let position = position(row, &kernel.bind(column, &width));
                        for (tile, &value) in tiles() {
                            let seen = indexing.reshape(&position, &shape, &value.shape());
                            tile.set((column - left) * side, kernel.element(value, &seen, own, &given).splat(lanes));
                        }
                    });
                });
                tiles().for_each(|(tile, value)| transpose_in_place(tile, Num::of(value.element()), lanes));
                kernel.each_vector(&width, columns, lanes, &|column, own| {
                    code.each(rows.clone(), 1, |row| {
                        let position = position(&kernel.bind(row, &height), column);
                        let mut elements = kernel.elements(own, &given);
                        for (tile, &value) in tiles() {
                            let num = Num::of(value.element());
                            let line = tile.offset(num, (row - top) * side).load(num, own.count, None);
                            elements.assume(value, &indexing.reshape(&position, &shape, &value.shape()), line);
                        }
                        elements.write(&kernel.roots, &shape, &position);
                    });
                });
            });
        });
        Schedule { elements: kernel.most_elements(), tasks, resources: Expr::int(crosswise.len() as i64 * tile_bytes) }
    }
}
