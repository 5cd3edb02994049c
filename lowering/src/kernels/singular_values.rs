//! Singular values. Reflections leave a matrix with only its diagonal and the one above. The number of singular values below
//! any limit can be counted from those, so each lane finds one by bisection.

use dynopt_dialects::ir::Op;

use super::reflections::{Reflection, pitch};
use super::team::{Matrix, Strip, Team};
use super::{Kernel, Schedule, last_two};
use crate::code::{Num, Reg};

const NUM: Num = Num::F64;
const VECTORS: usize = 4;

pub(super) fn emit<'c>(kernel: &Kernel<'c>, op: Op<'c>) -> Schedule {
    let [height, width] = last_two(op.input());
    let pitch = pitch(kernel, &width);
    // Three more rows: the results, and the squares of the two diagonals.
    kernel.each_strip(&op.input().shape(), None, &((&height + 3) * &pitch), &|strip, scratch| {
        let matrix = Matrix { start: scratch, num: NUM, pitch: kernel.wide_size(&pitch) };
        let (height, width) = (kernel.wide_size(&height), strip.width());
        strip.read(op.input(), matrix);
        strip.team.call(
            "singular_values",
            [matrix.start, matrix.pitch, height, width],
            |team, [start, pitch, height, width]| {
                Search { team, matrix: Matrix { start, num: NUM, pitch }, height, width }.run();
            },
        );
        let results = Strip { columns: strip.columns.start..height.min(width), ..strip };
        results.write(op.result(), |_, column, lanes| matrix.load(height, column, lanes));
    })
}

#[derive(Clone, Copy)]
struct Search<'c> {
    team: Team<'c>,
    matrix: Matrix<'c>,
    height: Reg<'c>,
    width: Reg<'c>,
}

impl<'c> Search<'c> {
    /// Of the square matrix that has the two diagonals. That of a wide matrix ends in a row of zeros.
    fn size(self) -> Reg<'c> {
        self.width.min(self.height + 1)
    }

    fn squares(self, step: Reg<'c>) -> [Reg<'c>; 2] {
        [1, 2].map(|row| self.matrix.load(self.height + row, step, 1))
    }

    fn run(self) {
        let (Self { team, matrix, height, width }, code) = (self, self.team.code);
        let (zero, count) = (code.number(NUM, 0.0), height.min(width));
        code.repeat(count, |step| {
            let reflection = Reflection { team, matrix, height, width, step };
            reflection.clear_column();
            code.when((step + 2).lt(width), || reflection.clear_row());
        });
        team.each(code.int(0)..self.size(), 1, |step| {
            for (row, column) in [(1, step), (2, step + 1)] {
                let number = code.when_or(step.lt(height) & column.lt(width), zero, || matrix.load(step, column, 1));
                matrix.store(height + row, step, number * number);
            }
        });
        let nan_unless_finite = code.fold(code.int(0)..self.size(), 1, &[zero], |step, sum| {
            vec![self.squares(step).into_iter().fold(sum[0], |sum, square| square.mul_add(0.0, sum))]
        });
        let find = |lanes: usize, bits: i64| {
            team.each(code.int(0)..count, lanes as i64, |first| {
                let wanted = -(code.lane_numbers(Num::I64, lanes) + first - self.size());
                let values = self.least_square_with(wanted, bits).sqrt() + nan_unless_finite[0];
                matrix.at(height, first).store(values, (lanes > 1).then(|| code.first_lanes(count - first, lanes)));
            });
        };
        if team.is_threads() {
            return find(1, 1);
        }
        // A count waits for each of its divisions, so several run at once: for more values, or else for more bits of each.
        let are_few = count.le(team.lanes as i64);
        code.when(are_few, || find(team.lanes, 2));
        code.when(!are_few, || find(VECTORS * team.lanes, 1));
    }

    /// The least number that `wanted` squares do not exceed. Floats that are not negative have the order of their bits, so it
    /// finds the greatest that has too few, some `bits` at a time.
    fn least_square_with(self, wanted: Reg<'c>, bits: i64) -> Reg<'c> {
        let (code, greatest, all_bits) = (self.team.code, f64::MAX.to_bits() as i64, i64::from(i64::BITS));
        let too_low = code.fold(code.int(0)..code.int(all_bits), bits, &[wanted.like(0.0)], |done, low| {
            let raised = |digit: i64| {
                let tried = low[0] | (code.int(digit) << (code.int(all_bits - bits) - done));
                tried.when_or(tried.unsigned_lt(greatest), greatest)
            };
            let tried: Vec<_> = (1..1 << bits).map(raised).collect();
            let counts = self.counts_up_to(&tried.iter().map(|tried| tried.bitcast(NUM)).collect::<Vec<_>>());
            vec![tried.iter().zip(counts).fold(low[0], |low, (tried, count)| tried.when_or(count.lt(wanted), low))]
        })[0];
        (too_low + 1).bitcast(NUM).unless(too_low.eq(0), 0.0)
    }

    /// By Sylvester's law, as many squares are below the limit as there are negative pivots in the transpose times the matrix,
    /// less the limit. The differential form of their recurrence keeps small singular values accurate.
    fn counts_up_to(self, limits: &[Reg<'c>]) -> Vec<Reg<'c>> {
        let code = self.team.code;
        let initial: Vec<_> = limits.iter().flat_map(|&limit| [code.int(0).splat(limit.lanes), -limit]).collect();
        let last = code.fold(code.int(0)..self.size(), 1, &initial, |step, states| {
            let [own, above] = self.squares(step);
            let next = |(state, &limit): (&[Reg<'c>], &Reg<'c>)| {
                let (shift, pivot) = (state[1], state[1] + own);
                // A pivot of 0 counts as a rounding error below it.
                let is_plain = !pivot.eq(0.0) & pivot.abs().lt(f64::INFINITY);
                let otherwise = shift.like(2.0 / f64::EPSILON).when_or(pivot.eq(0.0) & own.gt(0.0), 1.0);
                let ratio = (shift / pivot).when_or(is_plain, otherwise);
                [state[0] + pivot.le(0.0).resize(Num::I64, true), ratio.mul_add(above, -limit)]
            };
            states.chunks(2).zip(limits).flat_map(next).collect()
        });
        last.into_iter().step_by(2).collect()
    }
}
