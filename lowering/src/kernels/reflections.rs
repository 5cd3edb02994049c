//! QR by Householder's reflections. Each clears one column below the diagonal, and is applied to the later columns, a few
//! vectors of them at a time.

use dynopt_dialects::ir::Op;

use super::team::{Matrix, Team};
use super::{Kernel, Schedule, last_two};
use crate::code::{Num, Reg};

const NUM: Num = Num::F64;
/// A CPU sums this many vectors of columns at once, since each sum waits for its last term.
const VECTORS: usize = 2;

fn columns_at_once(lanes: usize) -> usize {
    if lanes == 1 { 1 } else { VECTORS * lanes }
}

pub(super) fn emit<'c>(kernel: &Kernel<'c>, op: Op<'c>) -> Schedule {
    let ([height, width], lanes) = (last_two(op.input()), kernel.team_lanes(NUM));
    let group = columns_at_once(lanes) as i64;
    // One more vector keeps the rows of a wide matrix out of the same sets of the cache.
    let pitch = width.ceil_div(group) * group + lanes as i64;
    kernel.each_strip(&op.result().shape(), None, &((&height + 1) * &pitch), &|strip, scratch| {
        let matrix = Matrix { start: scratch, num: NUM, pitch: kernel.wide_size(&pitch) };
        strip.read(op.input(), matrix);
        let arguments = [matrix.start, matrix.pitch, kernel.wide_size(&height), strip.width()];
        strip.team.call("qr", arguments, |team, [start, pitch, height, width]| {
            let (code, matrix) = (team.code, Matrix { start, num: NUM, pitch });
            team.each(code.int(0)..width, 1, |column| matrix.store(height, column, code.number(NUM, 0.0)));
            code.repeat(height.min(width), |step| Reflection { team, matrix, height, width, step }.apply());
        });
        strip.write(op.result(), |row, column, lanes| matrix.load(row, column, lanes));
    })
}

#[derive(Clone, Copy)]
struct Reflection<'c> {
    team: Team<'c>,
    matrix: Matrix<'c>,
    /// Also the number of the row of factors.
    height: Reg<'c>,
    width: Reg<'c>,
    step: Reg<'c>,
}

impl<'c> Reflection<'c> {
    fn apply(self) {
        let (Self { team, matrix, height, step, .. }, code) = (self, self.team.code);
        let (head, term) = (matrix.load(step, step, 1), |row| matrix.load(row, step, 1));
        let rest =
            code.fold(step + 1..height, 1, &[head.like(0.0)], |row, sum| vec![term(row).mul_add(term(row), sum[0])]);
        code.when(!rest[0].eq(0.0), || {
            let corner = -head.mul_add(head, rest[0]).sqrt().with_sign_of(head);
            let (factor, scale) = ((corner - head) / corner, head.like(1.0) / (head - corner));
            self.reflect_later_columns(factor, scale);
            team.each(step + 1..height, 1, |row| matrix.store(row, step, term(row) * scale));
            team.once(|| {
                matrix.store(step, step, corner);
                matrix.store(height, step, factor);
            });
        });
    }

    /// The vector is 1, and then the step's column times `scale`.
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
}
