//! Householder's reflections, and QR. Each clears one column below the diagonal, or one row to the right of the number after it.

use dynopt_dialects::ir::Op;
use dynopt_shapes::Expr;

use super::team::{Matrix, Team};
use super::{Kernel, Schedule, last_two};
use crate::code::{Num, Reg};

const NUM: Num = Num::F64;
/// A CPU takes this many vectors at once, since each step of a sum waits for the last.
const VECTORS: usize = 2;

fn columns_at_once(lanes: usize) -> usize {
    if lanes == 1 { 1 } else { VECTORS * lanes }
}

/// One more vector keeps the rows of a wide matrix out of the same sets of the cache.
pub(super) fn pitch(kernel: &Kernel<'_>, width: &Expr) -> Expr {
    let lanes = kernel.team_lanes(NUM);
    let group = columns_at_once(lanes) as i64;
    width.ceil_div(group) * group + lanes as i64
}

pub(super) fn qr<'c>(kernel: &Kernel<'c>, op: Op<'c>) -> Schedule {
    let [height, width] = last_two(op.input());
    let pitch = pitch(kernel, &width);
    kernel.each_strip(&op.result().shape(), None, &((&height + 1) * &pitch), &|strip, scratch| {
        let matrix = Matrix { start: scratch, num: NUM, pitch: kernel.wide_size(&pitch) };
        strip.read(op.input(), matrix);
        let arguments = [matrix.start, matrix.pitch, kernel.wide_size(&height), strip.width()];
        strip.team.call("qr", arguments, |team, [start, pitch, height, width]| {
            let (code, matrix) = (team.code, Matrix { start, num: NUM, pitch });
            team.each(code.int(0)..width, 1, |column| matrix.store(height, column, code.number(NUM, 0.0)));
            code.repeat(height.min(width), |step| Reflection { team, matrix, height, width, step }.clear_column());
        });
        strip.write(op.result(), |row, column, lanes| matrix.load(row, column, lanes));
    })
}

#[derive(Clone, Copy)]
pub(super) struct Reflection<'c> {
    pub team: Team<'c>,
    /// It has one more row, for the factors.
    pub matrix: Matrix<'c>,
    pub height: Reg<'c>,
    pub width: Reg<'c>,
    pub step: Reg<'c>,
}

/// What a line's first number becomes, the reflection's factor, and what scales the rest of the line to its vector, which
/// starts with 1. `rest` is the sum of their squares.
fn reflecting<'c>(head: Reg<'c>, rest: Reg<'c>) -> [Reg<'c>; 3] {
    let corner = -head.mul_add(head, rest).sqrt().with_sign_of(head);
    [corner, (corner - head) / corner, head.like(1.0) / (head - corner)]
}

impl<'c> Reflection<'c> {
    /// The vector takes the place of the zeros.
    pub fn clear_column(self) {
        let (Self { team, matrix, height, step, .. }, code) = (self, self.team.code);
        let (head, term) = (matrix.load(step, step, 1), |row| matrix.load(row, step, 1));
        let rest =
            code.fold(step + 1..height, 1, &[head.like(0.0)], |row, sum| vec![term(row).mul_add(term(row), sum[0])]);
        code.when(!rest[0].eq(0.0), || {
            let [corner, factor, scale] = reflecting(head, rest[0]);
            self.reflect_later_columns(factor, scale);
            team.each(step + 1..height, 1, |row| matrix.store(row, step, term(row) * scale));
            team.once(|| {
                matrix.store(step, step, corner);
                matrix.store(height, step, factor);
            });
        });
    }

    fn reflect_later_columns(self, factor: Reg<'c>, scale: Reg<'c>) {
        let (Self { team, matrix, height, width, step }, code) = (self, self.team.code);
        let lanes = columns_at_once(team.lanes);
        team.each((step + 1) & -(lanes as i64)..width, lanes as i64, |column| {
            let (line, term) = (|row| matrix.load(row, column, lanes), |row| matrix.load(row, step, 1));
            let zeros = [factor.like(0.0).splat(lanes)];
            let sum = code.fold(step + 1..height, 1, &zeros, |row, sum| vec![line(row).mul_add(term(row), sum[0])])[0];
            let share = sum.mul_add(scale, line(step)) * -factor;
            let is_later = (code.lane_numbers(Num::I64, lanes) + column).gt(step);
            let add =
                |row, weight| matrix.store(row, column, share.mul_add(weight, line(row)).when_or(is_later, line(row)));
            add(step, scale.like(1.0));
            code.each(step + 1..height, 1, |row| add(row, term(row) * scale));
        });
    }

    /// The row is left with only its number after the diagonal worth reading. The last row is scratch for the vector.
    pub fn clear_row(self) {
        let (Self { team, matrix, height, width, step }, code, lanes) = (self, self.team.code, self.team.lanes);
        let (first, head) = (step + 1, matrix.load(step, step + 1, 1));
        let columns = first & -(lanes as i64)..width;
        let numbers = |column| code.lane_numbers(Num::I64, lanes) + column;
        let from = |start: Reg<'c>, row, column| {
            matrix.load(row, column, lanes).when_or(numbers(column).ge(start) & numbers(column).lt(width), 0.0)
        };
        let dot = |start: Reg<'c>, row, other| {
            let add =
                |column, sum: &[Reg<'c>]| vec![from(start, row, column).mul_add(from(start, other, column), sum[0])];
            code.fold(columns.clone(), lanes as i64, &[head.like(0.0).splat(lanes)], add)[0].fold_lanes(|a, b| a + b)
        };
        let rest = dot(first + 1, step, step);
        code.when(!rest.eq(0.0), || {
            let [corner, factor, scale] = reflecting(head, rest);
            team.each(columns.clone(), lanes as i64, |column| {
                matrix.store(
                    height,
                    column,
                    (from(first, step, column) * scale).unless(numbers(column).eq(first), 1.0),
                );
            });
            team.each(first..height, 1, |row| {
                let share = dot(first, row, height) * -factor;
                code.each(columns.clone(), lanes as i64, |column| {
                    matrix.store(
                        row,
                        column,
                        matrix.load(height, column, lanes).mul_add(share, matrix.load(row, column, lanes)),
                    );
                });
            });
            team.once(|| matrix.store(step, first, corner));
        });
    }
}
