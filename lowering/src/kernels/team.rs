//! Kernels that copy a matrix into scratch, work on it in many steps, and then write it. They are written once for both
//! targets. A *team* shares each step: it is the lanes of one thread on a CPU, and a block of threads on a GPU.

use std::ops::Range;

use dynopt_dialects::ir::Value;
use dynopt_passes::Device;
use dynopt_passes::index::Index;
use dynopt_shapes::Expr;

use super::cpu::transposes::transpose_in_place;
use super::elements::Given;
use super::positions::Lanes;
use super::{Argument, Kernel, Schedule, last_two};
use crate::code::{Code, Num, Reg};

const THREADS: i64 = 128;

/// Gives the position in a value for a column of a strip.
type PositionOf<'p, 'c> = &'p dyn Fn(Reg<'c>) -> Vec<Index>;

#[derive(Clone, Copy)]
pub(super) struct Team<'c> {
    pub code: &'c Code<'c>,
    pub lanes: usize,
    /// This thread's number, on a GPU.
    member: Option<Reg<'c>>,
}

/// A matrix in scratch. Whole vectors of it are read and written, so there must be room after the end of a row.
#[derive(Clone, Copy)]
pub(super) struct Matrix<'c> {
    pub start: Reg<'c>,
    pub num: Num,
    /// The distance from one row to the next.
    pub pitch: Reg<'c>,
}

impl<'c> Matrix<'c> {
    pub fn at(self, row: Reg<'c>, column: Reg<'c>) -> Reg<'c> {
        self.start.offset(self.num, row * self.pitch + column)
    }

    /// The square of vectors in which some rows are transposed, and those that must be copied to or from it. Rows of one
    /// vector are such a square already, and rows of one number are its first vector.
    fn tile_for(self, rows: Range<Reg<'c>>, spare: Self) -> (Self, Range<Reg<'c>>) {
        let is_in_place = self.pitch.eq(1) | self.pitch.eq(spare.pitch);
        let start = self.at(rows.start, rows.start.like(0.0)).when_or(is_in_place, spare.start);
        (Self { start, ..spare }, rows.start..rows.start.when_or(is_in_place, rows.end))
    }

    pub fn load(self, row: Reg<'c>, column: Reg<'c>, lanes: usize) -> Reg<'c> {
        self.at(row, column).load(self.num, lanes, None)
    }

    pub fn store(self, row: Reg<'c>, column: Reg<'c>, value: Reg<'c>) {
        self.at(row, column).store(value, None);
    }
}

impl<'c> Team<'c> {
    pub fn is_threads(self) -> bool {
        self.member.is_some()
    }

    /// One step, which visits each number of a range. It starts once all have read what came before.
    pub fn each(self, range: Range<Reg<'c>>, step: i64, body: impl FnOnce(Reg<'c>)) {
        let Some(member) = self.member else { return self.code.each(range, step, body) };
        self.code.barrier();
        self.code.each(range.start + member * step..range.end, THREADS * step, body);
        self.code.barrier();
    }

    /// One step, which visits each pair of numbers. A CPU does so in row-major order.
    pub fn each_pair(self, outer: Range<Reg<'c>>, inner: Range<Reg<'c>>, body: impl FnOnce(Reg<'c>, Reg<'c>)) {
        let code = self.code;
        if !self.is_threads() {
            return code.each(outer, 1, |row| code.each(inner, self.lanes as i64, |column| body(row, column)));
        }
        let width = (inner.end - inner.start).max(0);
        self.each(code.int(0)..(outer.end - outer.start) * width, 1, |number| {
            let (row, column) = number.div_rem(width);
            body(outer.start + row, inner.start + column);
        });
    }

    /// One step, which only one thread takes.
    pub fn once(self, body: impl FnOnce()) {
        if self.is_threads() { self.each(self.code.int(0)..self.code.int(1), 1, |_| body()) } else { body() }
    }

    /// On a CPU, all kernels of a module share one function of this name.
    pub fn call<const N: usize>(
        self,
        name: &str,
        arguments: [Reg<'c>; N],
        body: impl for<'f> FnOnce(Team<'f>, [Reg<'f>; N]),
    ) {
        if self.is_threads() {
            return body(self, arguments);
        }
        self.code.call_shared(name, arguments, |arguments| {
            body(Team { code: arguments[0].code, lanes: self.lanes, member: None }, arguments);
        });
    }
}

/// Some columns of one matrix of a batch, which a team works on.
#[derive(Clone)]
pub(super) struct Strip<'k, 'c> {
    pub kernel: &'k Kernel<'c>,
    pub team: Team<'c>,
    pub batch: Vec<Index>,
    pub columns: Range<Reg<'c>>,
    /// Otherwise the scratch is as the team left it after its last strip.
    pub is_first: Reg<'c>,
}

impl<'c> Strip<'_, 'c> {
    pub fn width(&self) -> Reg<'c> {
        self.columns.end - self.columns.start
    }

    /// The visitor gets a row, a column of the strip, and their indices in the last two axes of a value.
    fn visit(&self, value: Value<'c>, visit: &dyn Fn(Reg<'c>, Reg<'c>, [Index; 2], Lanes<'c>)) {
        let (Self { kernel, team, .. }, code, [height, width]) = (self, self.team.code, last_two(value));
        let narrow = |number: Reg<'c>| number.resize(kernel.index_type, false);
        let team = if kernel.is_at_most(&width, 1) { Team { lanes: 1, ..*team } } else { *team };
        team.each_pair(code.int(0)..kernel.wide_size(&height), code.int(0)..self.width(), |row, column| {
            let with_mask = |mask| {
                let lanes = Lanes { count: team.lanes, mask };
                let first = kernel.bind(narrow(self.columns.start), &width);
                let along = kernel.indexing().add(&first, &kernel.bind_vector(narrow(column), lanes, &width));
                visit(row, column, [kernel.bind(narrow(row), &height), along], lanes);
                Vec::new()
            };
            if team.lanes == 1 {
                return drop(with_mask(None));
            }
            let left = self.width() - column;
            let in_part = || with_mask(Some(code.first_lanes(left, team.lanes)));
            code.branch(left.ge(team.lanes as i64), &[], || with_mask(None), in_part);
        });
    }

    pub fn read(&self, value: Value<'c>, target: Matrix<'c>) {
        self.visit(value, &|row, column, place, lanes| {
            let element = self.kernel.element(value, &[&self.batch[..], &place].concat(), lanes, &Given::new());
            target.store(row, column, element.splat(lanes.count));
        });
    }

    /// Runs the epilogue. `element` gets a row, a column of the strip, and a number of lanes.
    pub fn write(&self, result: Value<'c>, element: impl Fn(Reg<'c>, Reg<'c>, usize) -> Reg<'c>) {
        self.visit(result, &|row, column, place, lanes| {
            let position = [&self.batch[..], &place].concat();
            self.kernel.write_epilogue(result, &position, element(row, column, lanes.count), lanes);
        });
    }

    /// For a matrix whose rows are the strip's columns. The visitor gets a run of the strip's rows, which is one vector of
    /// the matrix, and where each column has that.
    fn visit_across(&self, [count, length]: [Expr; 2], visit: &dyn Fn(Range<Reg<'c>>, PositionOf<'_, 'c>, Lanes<'c>)) {
        let Self { kernel, team, .. } = self;
        let end = kernel.size(&length);
        kernel.each_vector(&length, team.code.int(0)..end, team.lanes, &|along, lanes| {
            let position =
                |column| [&self.batch[..], &[kernel.bind(self.columns.start + column, &count), along.clone()]].concat();
            let first = kernel.first_lane(along);
            visit(first..(first + team.lanes as i64).min(end), &position, lanes);
        });
    }

    /// As `visit_across`, for threads. The visitor gets a row and a column of the strip, and their position in the value.
    fn visit_each_across(&self, sizes: [Expr; 2], visit: impl FnOnce(Reg<'c>, Reg<'c>, &[Index])) {
        let (Self { kernel, team, .. }, code) = (self, self.team.code);
        team.each_pair(code.int(0)..self.width(), code.int(0)..kernel.wide_size(&sizes[1]), |column, row| {
            let digits = [self.columns.start + column, row].map(|number| number.resize(kernel.index_type, false));
            visit(row, column, &[self.batch.clone(), kernel.bind_all(&digits, &sizes)].concat());
        });
    }

    /// Reads down the strip's columns, which are the value's rows if it `is_transposed`, by way of a square `tile` of vectors.
    /// The strip is no wider than a vector, and `target` has room for whole vectors of rows.
    pub fn read_across(&self, value: Value<'c>, is_transposed: bool, target: Matrix<'c>, tile: Matrix<'c>) {
        let (Self { kernel, team, .. }, code, given) = (self, self.team.code, Given::new());
        let (mut sizes, last) = (last_two(value), value.rank() - 1);
        let turned = usize::from(!is_transposed);
        sizes.rotate_left(turned);
        let element = |mut position: Vec<Index>, lanes| {
            position[last - 1..].rotate_left(turned);
            kernel.element(value, &position, lanes, &given)
        };
        if team.is_threads() {
            return self.visit_each_across(sizes, |row, column, position| {
                target.store(row, column, element(position.to_vec(), Lanes::ONE));
            });
        }
        self.visit_across(sizes, &|rows, position, lanes| {
            let (tile, copied) = target.tile_for(rows.clone(), tile);
            code.repeat(self.width(), |column| {
                tile.store(column, code.int(0), element(position(column), lanes).splat(team.lanes));
            });
            code.when(target.pitch.gt(1), || transpose_in_place(tile.start, tile.num, team.lanes));
            code.each(copied, 1, |row| {
                target.store(row, code.int(0), tile.load(row - rows.start, code.int(0), team.lanes));
            });
        });
    }

    /// The reverse of [`Self::read_across`] for a transposed result, with the epilogue. It may spoil `source`.
    pub fn write_transposed(&self, result: Value<'c>, source: Matrix<'c>, tile: Matrix<'c>) {
        let (Self { kernel, team, .. }, code) = (self, self.team.code);
        if team.is_threads() {
            return self.visit_each_across(last_two(result), |row, column, position| {
                kernel.write_epilogue(result, position, source.load(row, column, 1), Lanes::ONE);
            });
        }
        self.visit_across(last_two(result), &|rows, position, lanes| {
            let (tile, copied) = source.tile_for(rows.clone(), tile);
            code.each(copied, 1, |row| {
                tile.store(row - rows.start, code.int(0), source.load(row, code.int(0), team.lanes));
            });
            code.when(source.pitch.gt(1), || transpose_in_place(tile.start, tile.num, team.lanes));
            code.repeat(self.width(), |column| {
                kernel.write_epilogue(result, &position(column), tile.load(column, code.int(0), lanes.count), lanes);
            });
        });
    }
}

impl<'c> Kernel<'c> {
    pub(super) fn team_lanes(&self, num: Num) -> usize {
        if let Device::Cpu(unit) = self.device { unit.bytes / num.bytes() as usize } else { 1 }
    }

    /// Cuts each matrix of `shape` into strips of `width` columns, and gives each to a team, with room for `room` numbers
    /// of the anchor's type. Where `width` is `None`, a strip is a whole matrix.
    pub(super) fn each_strip(
        &self,
        shape: &[Expr],
        width: Option<&Expr>,
        room: &Expr,
        body: &dyn Fn(Strip<'_, 'c>, Reg<'c>),
    ) -> Schedule {
        /// An element takes at least as long as this many elementwise steps.
        const STEPS: i64 = 8;
        let (code, num) = (self.code, Num::of(self.anchor.expect("the group has an anchor").result().element()));
        let (batch, [_, columns]) = shape.split_last_chunk().expect("the op works on matrices");
        let grid = [batch, &[width.map_or(Expr::int(1), |width| columns.ceil_div(width))]].concat();
        let (elements, bytes) = (self.most_elements(), room * num.bytes());
        let run = |digits: &[Reg<'c>], member, is_first, scratch| {
            let (team, end) = (Team { code, lanes: self.team_lanes(num), member }, self.wide_size(columns));
            let columns = width.map_or(code.int(0)..end, |width| {
                let first = digits[batch.len()].resize(Num::I64, false) * self.wide_size(width);
                first..(first + self.wide_size(width)).min(end)
            });
            body(Strip { kernel: self, team, batch: self.bind_all(digits, batch), columns, is_first }, scratch);
        };
        if !self.device.is_gpu() {
            let work = self.product(shape).minimum(i64::MAX / STEPS) * STEPS;
            let tasks =
                self.share_in_turn(&grid, &work, &|digits, is_first| run(digits, None, is_first, self.scratch()));
            return Schedule { elements, tasks, resources: bytes };
        }
        let count = self.product(&grid);
        let all = self.argument(Argument::Scratch(&count * bytes));
        self.each_item(elements, &count, THREADS, |number| {
            let own = all.offset(num, number.resize(Num::I64, false) * self.wide_size(room));
            run(&self.digits(number, &grid), Some(self.thread().resize(Num::I64, false)), code.flag(true), own);
        })
    }
}
