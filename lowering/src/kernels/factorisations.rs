//! LU, Cholesky and triangular systems, in blocks of rows. From each block, a matrix product first takes what is due to all
//! the rows above it. That is nearly all the work. Then the block's rows are finished one by one.

use std::ops::Range;

use dynopt_dialects::ir::Op;
use dynopt_dialects::{LU_NOTES, SubstituteOperands};
use dynopt_shapes::Expr;

use super::team::{Matrix, Strip, Team};
use super::{Kernel, Schedule, last_two};
use crate::code::{Num, Reg};

const NUM: Num = Num::F64;
/// Rows in a block, and columns in a panel of LU. It is a multiple of a tile's width.
const BLOCK: i64 = 16;
/// A CPU's register tile. Its edges are not masked: what lies to the right of a matrix, or under a triangle, is computed
/// too, and never used.
const TILE_ROWS: i64 = 4;
const TILE_VECTORS: usize = 2;
/// Teams share the right side of a system in strips of this many columns.
const STRIP: i64 = 128;

/// The weight of an earlier row in a later one.
type Weights<'w, 'c> = &'w dyn Fn(Reg<'c>, Reg<'c>) -> Reg<'c>;

/// Before each row there is room for its notes. It also keeps the rows of a wide matrix out of the same sets of the cache.
fn margin(lanes: usize) -> i64 {
    LU_NOTES.max(lanes as i64)
}

fn pitch(kernel: &Kernel<'_>, columns: &Expr) -> Expr {
    let lanes = kernel.team_lanes(NUM);
    let tile = (TILE_VECTORS * lanes) as i64;
    columns.ceil_div(tile) * tile + margin(lanes)
}

fn matrix<'c>(team: Team<'c>, scratch: Reg<'c>, pitch: Reg<'c>) -> Matrix<'c> {
    Matrix { start: scratch.offset(NUM, margin(team.lanes)), num: NUM, pitch }
}

/// Some columns of a matrix whose rows are being eliminated. The first is a multiple of a tile's width.
#[derive(Clone)]
struct Rows<'w, 'c> {
    team: Team<'c>,
    matrix: Matrix<'c>,
    columns: Range<Reg<'c>>,
    weights: Weights<'w, 'c>,
}

impl<'c> Rows<'_, 'c> {
    /// From each of some rows, takes each of some earlier ones times its weight.
    fn subtract(&self, rows: Range<Reg<'c>>, earlier: Range<Reg<'c>>, tile_rows: i64) {
        let (&Self { team, matrix, weights, .. }, code) = (self, self.team.code);
        let tile = |first: Reg<'c>, height: i64, column: Reg<'c>, lanes: usize| {
            // Past the last row, it does that again.
            let rows: Vec<_> = (0..height).map(|row| (first + row).min(rows.end - 1)).collect();
            let old: Vec<_> = rows.iter().map(|&row| matrix.load(row, column, lanes)).collect();
            let new = code.fold(earlier.clone(), 1, &old, |other, sums| {
                let line = -matrix.load(other, column, lanes);
                rows.iter().zip(sums).map(|(&row, &sum)| line.mul_add(weights(other, row), sum)).collect()
            });
            rows.iter().zip(new).for_each(|(&row, sum)| matrix.store(row, column, sum));
        };
        code.when(earlier.start.lt(earlier.end), || {
            if team.is_threads() {
                return team.each_pair(rows.clone(), self.columns.clone(), |row, column| tile(row, 1, column, 1));
            }
            let lanes = TILE_VECTORS * team.lanes;
            code.each(self.columns.clone(), lanes as i64, |column| {
                code.each(rows.clone(), tile_rows, |first| tile(first, tile_rows, column, lanes));
            });
        });
    }

    /// Finishes a block of rows, given all those above it. Last of all, a row is divided by what `divisor` gives.
    fn finish(&self, rows: Range<Reg<'c>>, divisor: Option<&dyn Fn(Reg<'c>) -> Reg<'c>>) {
        let Self { team, matrix, .. } = *self;
        self.subtract(rows.clone(), team.code.int(0)..rows.start, TILE_ROWS);
        team.code.each(rows.clone(), 1, |row| {
            self.subtract(row..row + 1, rows.start..row, 1);
            if let Some(divisor) = divisor.map(|divisor| divisor(row)) {
                team.each(self.columns.clone(), team.lanes as i64, |column| {
                    matrix.store(row, column, matrix.load(row, column, team.lanes) / divisor);
                });
            }
        });
    }
}

fn each_block<'c>(count: Reg<'c>, body: impl FnOnce(Range<Reg<'c>>)) {
    count.code.each(count.like(0.0)..count, BLOCK, |first| body(first..(first + BLOCK).min(count)));
}

pub(super) fn substitute<'c>(kernel: &Kernel<'c>, op: Op<'c>, has_unit_diagonal: bool) -> Schedule {
    let SubstituteOperands { system, right } = SubstituteOperands::of(op.operands());
    let [size, columns] = last_two(right);
    let pitches = [pitch(kernel, &size), pitch(kernel, &columns.minimum(STRIP))];
    let room = &size * (&pitches[0] + &pitches[1]);
    kernel.each_strip(&op.result().shape(), Some(&Expr::int(STRIP)), &room, &|strip, scratch| {
        let (team, size) = (strip.team, kernel.wide_size(&size));
        let weights = matrix(team, scratch, kernel.wide_size(&pitches[0]));
        let solution = matrix(team, scratch.offset(NUM, size * weights.pitch), kernel.wide_size(&pitches[1]));
        Strip { columns: team.code.int(0)..size, ..strip.clone() }.read(system, weights);
        strip.read(right, solution);
        let name = if has_unit_diagonal { "substitute_unit" } else { "substitute" };
        let arguments = [weights.start, weights.pitch, solution.start, solution.pitch, size, strip.width()];
        team.call(name, arguments, |team, [system, system_pitch, start, pitch, size, width]| {
            let (system, matrix) =
                (Matrix { start: system, num: NUM, pitch: system_pitch }, Matrix { start, num: NUM, pitch });
            let (weights, diagonal) = (|earlier, row| system.load(row, earlier, 1), |row| system.load(row, row, 1));
            let rows = Rows { team, matrix, columns: team.code.int(0)..width, weights: &weights };
            each_block(size, |block| rows.finish(block, if has_unit_diagonal { None } else { Some(&diagonal) }));
        });
        strip.write(op.result(), |row, column, lanes| solution.load(row, column, lanes));
    })
}

pub(super) fn cholesky<'c>(kernel: &Kernel<'c>, op: Op<'c>) -> Schedule {
    let [size, _] = last_two(op.result());
    let pitch = pitch(kernel, &size);
    kernel.each_strip(&op.result().shape(), None, &(&size * &pitch), &|strip, scratch| {
        let (team, factor) = (strip.team, matrix(strip.team, scratch, kernel.wide_size(&pitch)));
        strip.read(op.input(), factor);
        team.call("cholesky", [factor.start, factor.pitch, strip.width()], |team, [start, pitch, size]| {
            let matrix = Matrix { start, num: NUM, pitch };
            let weights = |earlier, row| matrix.load(earlier, row, 1);
            each_block(size, |block| {
                let rows = Rows { team, matrix, columns: block.start..size, weights: &weights };
                rows.finish(block, Some(&|row| matrix.load(row, row, 1).sqrt()));
            });
        });
        strip.write(op.result(), |row, column, lanes| {
            factor.load(row, column, lanes).when_or((team.code.lane_numbers(Num::I64, lanes) + column).ge(row), 0.0)
        });
    })
}

pub(super) fn lu<'c>(kernel: &Kernel<'c>, op: Op<'c>) -> Schedule {
    let [height, width] = last_two(op.input());
    let pitch = pitch(kernel, &width);
    // The last vector of the last row of the result may end past that row.
    let room = (&height + 1) * &pitch;
    kernel.each_strip(&op.input().shape(), None, &room, &|strip, scratch| {
        let (team, factors) = (strip.team, matrix(strip.team, scratch, kernel.wide_size(&pitch)));
        strip.read(op.input(), factors);
        let arguments = [factors.start, factors.pitch, kernel.wide_size(&height), strip.width()];
        team.call("lu", arguments, |team, [start, pitch, height, width]| {
            Lu { team, matrix: Matrix { start, num: NUM, pitch }, height, width }.factorise();
        });
        let with_notes = Strip { columns: strip.columns.start..strip.columns.end + LU_NOTES, ..strip };
        with_notes.write(op.result(), |row, column, lanes| factors.load(row, column - LU_NOTES, lanes));
    })
}

/// Crout's order: a panel of columns, then the block of rows to the right of its top.
#[derive(Clone, Copy)]
struct Lu<'c> {
    team: Team<'c>,
    matrix: Matrix<'c>,
    height: Reg<'c>,
    width: Reg<'c>,
}

impl<'c> Lu<'c> {
    /// Where the notes are, from a row's first column.
    const ORIGIN: i64 = -LU_NOTES;
    const PIVOT: i64 = Self::ORIGIN + 1;

    fn factorise(self) {
        let (Self { team, matrix, height, width }, code) = (self, self.team.code);
        let weights = |earlier, row| matrix.load(row, earlier, 1);
        team.each(code.int(0)..height, 1, |row| {
            matrix.store(row, code.int(Self::ORIGIN), row.convert("arith.sitofp", NUM));
            matrix.store(row, code.int(Self::PIVOT), code.number(NUM, 0.0));
        });
        each_block(height.min(width), |steps| {
            let panel =
                Rows { team, matrix, columns: steps.start..(steps.start + BLOCK).min(width), weights: &weights };
            panel.subtract(steps.start..height, code.int(0)..steps.start, TILE_ROWS);
            code.each(steps.clone(), 1, |step| {
                self.exchange(step, self.pivot(step));
                self.eliminate(step, panel.columns.end);
            });
            let columns = panel.columns.end..width;
            code.when(columns.start.lt(width), || Rows { columns, ..panel }.finish(steps, None));
        });
    }

    /// The first of the rows from `step` on whose number in that column is the largest. As integers, the sizes keep their
    /// order, and NaN is the greatest.
    fn pivot(self, step: Reg<'c>) -> Reg<'c> {
        let size = |row| self.matrix.load(row, step, 1).bitcast(Num::I64) & i64::MAX;
        self.team.code.fold(step + 1..self.height, 1, &[step, size(step)], |row, best| {
            let size = size(row);
            vec![row.when_or(size.gt(best[1]), best[0]), size.max(best[1])]
        })[0]
    }

    fn exchange(self, step: Reg<'c>, pivot: Reg<'c>) {
        let (Self { team, matrix, .. }, code) = (self, self.team.code);
        let swap = |column: Reg<'c>, lanes: usize| {
            let [own, other] = [step, pivot].map(|row| matrix.load(row, column, lanes));
            matrix.store(step, column, other);
            matrix.store(pivot, column, own);
        };
        team.each(code.int(0)..self.width, team.lanes as i64, |column| swap(column, team.lanes));
        team.once(|| {
            swap(code.int(Self::ORIGIN), 1);
            matrix.store(step, code.int(Self::PIVOT), pivot.convert("arith.sitofp", NUM));
        });
    }

    /// Within the panel, which ends at column `end`. The products are rounded before they are subtracted, so that a small
    /// singular matrix more often gets a pivot of exactly 0.
    fn eliminate(self, step: Reg<'c>, end: Reg<'c>) {
        let (Self { team, matrix, .. }, code, lanes) = (self, self.team.code, self.team.lanes);
        let corner = matrix.load(step, step, 1);
        let divisor = corner.unless(corner.eq(0.0), 1.0);
        team.each(step + 1..self.height, 1, |row| {
            let weight = matrix.load(row, step, 1) / divisor;
            code.each(step & -(lanes as i64)..end, lanes as i64, |column| {
                let (old, columns) = (matrix.load(row, column, lanes), code.lane_numbers(Num::I64, lanes) + column);
                let new = old - matrix.load(step, column, lanes) * weight;
                matrix.store(row, column, new.when_or(columns.gt(step), old.unless(columns.eq(step), weight)));
            });
        });
    }
}
