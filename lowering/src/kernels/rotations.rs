//! Jacobi's one-sided method. A *sweep* rotates every pair of rows once, in turns whose pairs have no row in common.

use dynopt_dialects::ir::Op;
use dynopt_dialects::{MOST_SWEEPS, NEGLIGIBLE};

use super::team::{Matrix, Team};
use super::{Kernel, Schedule, last_two};
use crate::code::{Num, Reg};

const NUM: Num = Num::F64;
/// The column, before a row's first, that is 1 if a sweep has rotated the row.
const MARK: i64 = -1;

pub(super) fn emit<'c>(kernel: &Kernel<'c>, op: Op<'c>, has_followers: bool) -> Schedule {
    let ([height, width], lanes) = (last_two(op.result()), kernel.team_lanes(NUM) as i64);
    let pitch = (width.ceil_div(lanes) + 1) * lanes;
    kernel.each_strip(&op.result().shape(), None, &(&height * &pitch), &|strip, scratch| {
        let matrix = Matrix { start: scratch.offset(NUM, lanes), num: NUM, pitch: kernel.wide_size(&pitch) };
        let (height, width) = (kernel.wide_size(&height), strip.width());
        strip.read(op.input(), matrix);
        let arguments = [matrix.start, matrix.pitch, height, width, if has_followers { width - height } else { width }];
        strip.team.call("orthogonalize", arguments, |team, [start, pitch, height, width, counted]| {
            Rotations { team, matrix: Matrix { start, num: NUM, pitch }, height, width, counted }.until_orthogonal();
        });
        strip.write(op.result(), |row, column, lanes| matrix.load(row, column, lanes));
    })
}

#[derive(Clone, Copy)]
struct Rotations<'c> {
    team: Team<'c>,
    matrix: Matrix<'c>,
    height: Reg<'c>,
    width: Reg<'c>,
    /// The columns that count in a row's length.
    counted: Reg<'c>,
}

impl<'c> Rotations<'c> {
    fn until_orthogonal(self) {
        let (Self { team, matrix, height, .. }, code) = (self, self.team.code);
        let (rows, zero) = (code.int(0)..height, code.number(NUM, 0.0));
        let total = |term: &dyn Fn(Reg<'c>) -> Reg<'c>| {
            code.fold(rows.clone(), 1, &[zero], |row, total| vec![total[0] + term(row)])[0]
        };
        let noise = total(&|row| self.products([row, row])[0]) * (NEGLIGIBLE * NEGLIGIBLE);
        // With an odd number of seats at a round table, each pair faces each other in just one turn.
        let seats = height | 1;
        let sweep = |state: &[Reg<'c>]| {
            team.each(rows.clone(), 1, |row| matrix.store(row, code.int(MARK), zero));
            code.repeat(seats, |turn| {
                team.each(code.int(1)..(seats >> 1) + 1, 1, |distance| {
                    let pair = [turn + distance, turn + seats - distance]
                        .map(|seat| seat.unless(seat.ge(seats), seat - seats));
                    code.when(pair[0].max(pair[1]).lt(height), || self.rotate(pair, noise));
                });
            });
            vec![state[0] + 1, total(&|row| matrix.load(row, code.int(MARK), 1))]
        };
        let goes_on = |state: &[Reg<'c>]| (state[0].lt(MOST_SWEEPS) & state[1].gt(0.0), state.to_vec());
        code.repeat_while(&[code.int(0), zero + 1.0], goes_on, sweep);
    }

    /// Of the first row with itself, the second with itself, and the two with each other.
    fn products(self, pair: [Reg<'c>; 2]) -> [Reg<'c>; 3] {
        let (code, lanes) = (self.team.code, self.team.lanes);
        let zeros = [code.number(NUM, 0.0).splat(lanes); 3];
        let sums = code.fold(code.int(0)..self.counted, lanes as i64, &zeros, |column, sums| {
            let counts = code.first_lanes(self.counted - column, lanes);
            let [a, b] = pair.map(|row| self.matrix.load(row, column, lanes).when_or(counts, 0.0));
            vec![a.mul_add(a, sums[0]), b.mul_add(b, sums[1]), a.mul_add(b, sums[2])]
        });
        [0, 1, 2].map(|number| sums[number].fold_lanes(|a, b| a + b))
    }

    fn rotate(self, pair: [Reg<'c>; 2], noise: Reg<'c>) {
        let (Self { matrix, .. }, code, lanes) = (self, self.team.code, self.team.lanes);
        let [own, other, shared] = self.products(pair);
        code.when(shared.abs().gt((own * other).sqrt() * NEGLIGIBLE) & own.min(other).gt(noise), || {
            let cotangent = (other - own) / (shared * 2.0);
            let one = own.like(1.0);
            let size = one / (cotangent.abs() + cotangent.mul_add(cotangent, 1.0).sqrt());
            let tangent = size.unless(cotangent.lt(0.0), -size);
            let cosine = one / tangent.mul_add(tangent, 1.0).sqrt();
            code.each(code.int(0)..self.width, lanes as i64, |column| {
                let [a, b] = pair.map(|row| matrix.load(row, column, lanes));
                matrix.store(pair[0], column, b.mul_add(-tangent, a) * cosine);
                matrix.store(pair[1], column, a.mul_add(tangent, b) * cosine);
            });
            matrix.store(pair[0], code.int(MARK), one);
        });
    }
}
