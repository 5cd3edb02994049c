//! Tiles of a matrix product. A block copies slices of both operands into shared memory, reading them through any
//! views, and each thread multiplies out its own small rectangle of sums in registers.

use dynopt_dialects::ir::Value;
use dynopt_passes::index::Index;

use crate::code::{Num, Reg};
use crate::kernels::elements::Given;
use crate::kernels::positions::Lanes;
use crate::kernels::{Kernel, last_two};

pub(super) const TILE_ROWS: i64 = 64;
/// This many neighbouring threads have the same rows.
pub(super) const THREADS_ACROSS: i64 = 16;
/// A thread's columns come in runs of this many, each run in its own stripe of the tile.
pub(super) const RUN: usize = 4;
pub(super) const STRIPE: i64 = THREADS_ACROSS * RUN as i64;

/// How a block's threads divide a tile of sums. A thread holds them by row, then by stripe.
#[derive(Clone, Copy)]
pub(super) struct Tiling<'k, 'c> {
    pub kernel: &'k Kernel<'c>,
    pub num: Num,
    /// Rows for each thread: a multiple of [`RUN`].
    pub rows: i64,
    pub stripes: i64,
}

/// A slice of an operand in shared memory, with one line for each step of the sum.
#[derive(Clone, Copy)]
pub(super) struct Stage<'c> {
    start: Reg<'c>,
    num: Num,
    pitch: i64,
}

/// A rectangle of one matrix of a value.
pub(super) struct Window<'a, 'c> {
    pub value: Value<'c>,
    pub batch: &'a [Index],
    pub rows: i64,
    pub columns: i64,
}

impl<'c> Stage<'c> {
    pub fn at(self, line: Reg<'c>, column: Reg<'c>) -> Reg<'c> {
        self.start.offset(self.num, line * self.pitch + column)
    }

    pub fn skipping(self, lines: Reg<'c>) -> Self {
        Self { start: self.at(lines, lines.like(0.0)), ..self }
    }
}

impl<'c> Tiling<'_, 'c> {
    pub fn threads(self) -> i64 {
        TILE_ROWS / self.rows * THREADS_ACROSS
    }

    pub fn columns(self) -> i64 {
        self.stripes * STRIPE
    }

    /// Steps of the sum that are staged at once.
    pub fn depth(self) -> i64 {
        if self.num.bytes() > 4 { 8 } else { 16 }
    }

    /// The tile's row for a thread's n-th.
    pub fn row(self, number: i64) -> Reg<'c> {
        self.kernel.thread().div_rem(THREADS_ACROSS).0 * self.rows + number
    }

    /// The first of a thread's columns in a stripe.
    pub fn column(self, stripe: i64) -> Reg<'c> {
        self.kernel.thread().div_rem(THREADS_ACROSS).1 * RUN as i64 + stripe * STRIPE
    }

    pub fn zeros(self) -> Vec<Reg<'c>> {
        vec![self.kernel.code.number(self.num, 0.0).splat(RUN); (self.rows * self.stripes) as usize]
    }

    /// Lines are a run longer than they need be, so that a column is spread over the memory's banks.
    pub fn stage(self, lines: i64, columns: i64) -> Stage<'c> {
        let pitch = columns + RUN as i64;
        Stage { start: self.kernel.code.shared_array(self.num, lines * pitch), num: self.num, pitch }
    }

    /// Where in a window this thread's pieces are, and their lanes.
    fn pieces(self, window: &Window<'_, 'c>) -> (Vec<(Reg<'c>, Reg<'c>)>, usize) {
        let lanes = self.kernel.lanes_for(&last_two(window.value)[1], self.num);
        let (row, column) = (self.kernel.thread() * lanes as i64).div_rem(window.columns);
        let rows_at_once = self.threads() * lanes as i64 / window.columns;
        ((0..window.rows / rows_at_once).map(|round| (row + round * rows_at_once, column)).collect(), lanes)
    }

    /// Reads this thread's pieces of the window at a corner. What lies outside the matrix is zero.
    pub fn fetch(self, window: &Window<'_, 'c>, first_row: Reg<'c>, first_column: Reg<'c>) -> Vec<Reg<'c>> {
        self.fetch_before(
            window,
            [first_row, first_column],
            self.kernel.end_of(&last_two(window.value)[0], window.rows),
        )
    }

    /// The same, where the matrix ends before this row. `None` if every row of the window is inside.
    pub fn fetch_before(
        self,
        window: &Window<'_, 'c>,
        [first_row, first_column]: [Reg<'c>; 2],
        end: Option<Reg<'c>>,
    ) -> Vec<Reg<'c>> {
        let (kernel, [rows, columns]) = (self.kernel, last_two(window.value));
        let (pieces, count) = self.pieces(window);
        let (lanes, zero) = (Lanes { count, mask: None }, kernel.code.number(self.num, 0.0).splat(count));
        let fetch = |(row, column): (Reg<'c>, Reg<'c>)| {
            let (row, column) = (first_row + row, first_column + column);
            let read = || {
                let position =
                    [window.batch, &[kernel.bind(row, &rows), kernel.bind_vector(column, lanes, &columns)]].concat();
                kernel.element(window.value, &position, lanes, &Given::new()).splat(count)
            };
            match are_before([(row, end), (column, kernel.end_of(&columns, window.columns))]) {
                Some(is_inside) => kernel.code.when_or(is_inside, zero, read),
                None => read(),
            }
        };
        pieces.into_iter().map(fetch).collect()
    }

    /// Stages fetched pieces with the window's rows as the lines.
    pub fn put(self, window: &Window<'_, 'c>, fetched: &[Reg<'c>], stage: Stage<'c>) {
        for ((row, column), &piece) in self.pieces(window).0.into_iter().zip(fetched) {
            stage.at(row, column).store_aligned(piece);
        }
    }

    /// Stages fetched pieces with the window's columns as the lines.
    pub fn put_transposed(self, window: &Window<'_, 'c>, fetched: &[Reg<'c>], stage: Stage<'c>) {
        for ((row, column), piece) in self.pieces(window).0.into_iter().zip(fetched) {
            (0..piece.lanes as i64)
                .for_each(|lane| stage.at(column + lane, row).store(piece.lane(self.kernel.index(lane)), None));
        }
    }

    /// Adds the products of [`Self::depth`] lines of two stages to the sums. A thread with no row below `rows` rests.
    pub fn multiply(self, left: Stage<'c>, right: Stage<'c>, rows: Option<Reg<'c>>, sums: &[Reg<'c>]) -> Vec<Reg<'c>> {
        let kernel = self.kernel;
        let step = |line: Reg<'c>, sums: &[Reg<'c>]| {
            let load = |stage: Stage<'c>, column| stage.at(line, column).load_aligned(self.num, RUN);
            let columns: Vec<_> = (0..self.stripes).map(|stripe| load(right, self.column(stripe))).collect();
            let runs: Vec<_> = (0..self.rows).step_by(RUN).map(|first| load(left, self.row(first))).collect();
            let factors =
                runs.iter().flat_map(|run| (0..RUN as i64).map(|lane| run.lane(kernel.index(lane)).splat(RUN)));
            let pairs = factors.flat_map(|factor| columns.iter().map(move |&column| (factor, column)));
            pairs.zip(sums).map(|((factor, column), &sum)| factor.mul_add(column, sum)).collect()
        };
        let all = || kernel.code.fold(kernel.index(0)..kernel.index(self.depth()), 1, sums, step);
        match rows {
            Some(rows) => kernel.code.branch(self.row(0).lt(rows), sums, all, || sums.to_vec()),
            None => all(),
        }
    }

    /// Runs `body` on each run of this thread's sums that is inside a matrix, with its row and column there.
    pub fn each_run(self, matrix: Value<'c>, corner: [Reg<'c>; 2], body: &dyn Fn(usize, [Index; 2], Lanes<'c>)) {
        self.each_run_before(matrix, corner, self.kernel.end_of(&last_two(matrix)[0], TILE_ROWS), body);
    }

    /// The same, where the matrix ends before this row.
    pub fn each_run_before(
        self,
        matrix: Value<'c>,
        corner: [Reg<'c>; 2],
        end: Option<Reg<'c>>,
        body: &dyn Fn(usize, [Index; 2], Lanes<'c>),
    ) {
        let (kernel, [rows, columns]) = (self.kernel, last_two(matrix));
        for number in 0..self.rows * self.stripes {
            let (row, column) =
                (corner[0] + self.row(number / self.stripes), corner[1] + self.column(number % self.stripes));
            let run = || {
                let tail = (!kernel.is_multiple(&columns, RUN))
                    .then(|| kernel.code.first_lanes(kernel.size(&columns) - column, RUN));
                let lanes = if columns.as_int() == Some(1) { Lanes::ONE } else { Lanes { count: RUN, mask: tail } };
                body(number as usize, [kernel.bind(row, &rows), kernel.bind_lanes(column, &columns)], lanes);
            };
            match are_before([(row, end), (column, kernel.end_of(&columns, self.columns()))]) {
                Some(is_inside) => kernel.code.when(is_inside, run),
                None => run(),
            }
        }
    }
}

/// Whether each index that has an end is before it.
fn are_before<'c>(indices: [(Reg<'c>, Option<Reg<'c>>); 2]) -> Option<Reg<'c>> {
    indices.into_iter().filter_map(|(index, end)| Some(index.lt(end?))).reduce(|a, b| a & b)
}

/// The sums of a run, for as many lanes as are in use.
pub(super) fn in_lanes<'c>(run: Reg<'c>, lanes: Lanes<'c>) -> Reg<'c> {
    if lanes.count == 1 { run.lane(run.code.int(0)) } else { run }
}
