//! Fourier transforms of any length, by Stockham's method. Each pass takes one factor of the length, the *radix*, and goes
//! from one copy of a strip of columns to another.
//!
//! The columns lie side by side, so a pass sees many equal transforms that are interleaved, and its lanes run across those.
//! Where they are fewer than the lanes, a vector runs on into places that are written later. But the first pass
//! over a lone signal has its lanes along the points, and its radix is their number, which fills the lanes of the later ones.

use std::f64::consts::TAU;
use std::ops::{Add, Mul, Sub};

use dynopt_dialects::ir::{Op, Value};
use dynopt_dialects::{Element, FourierOperands, MapFn};
use dynopt_shapes::Expr;

use super::cpu::transposes::transpose_in_place;
use super::elements::Given;
use super::regularity::Walk;
use super::team::{Matrix, Strip, Team};
use super::{Kernel, Schedule, is_above};
use crate::code::{Num, Reg};
use crate::math;

/// A large radix saves passes over the cache, but only whole vectors repay its longer butterfly.
const RADIX_FOR_FEW_LANES: i64 = 4;
/// A strip is narrowed so that it has no more elements than this.
const MOST_ELEMENTS: i64 = 1 << 15;
const GPU_COLUMNS: i64 = 8;
/// The real and imaginary parts of two copies.
const PLANES: i64 = 4;

#[derive(Clone, Copy)]
struct Complex<'c> {
    real: Reg<'c>,
    imaginary: Reg<'c>,
}

impl<'c> Complex<'c> {
    fn map(self, function: impl Fn(Reg<'c>) -> Reg<'c>) -> Self {
        Self { real: function(self.real), imaginary: function(self.imaginary) }
    }

    fn times_minus_i(self) -> Self {
        Self { real: self.imaginary, imaginary: -self.real }
    }

    /// Times `exp(-2 pi i steps / of)`.
    fn turned(self, steps: usize, of: usize) -> Self {
        let (sine, cosine) = (TAU * steps as f64 / of as f64).sin_cos();
        match steps {
            0 => self,
            _ if 4 * steps == of => self.times_minus_i(),
            _ => self * Self { real: self.real.like(cosine), imaginary: self.real.like(-sine) },
        }
    }

    fn plus_multiple(self, other: Self, factor: f64) -> Self {
        Self { real: other.real.mul_add(factor, self.real), imaginary: other.imaginary.mul_add(factor, self.imaginary) }
    }
}

impl Add for Complex<'_> {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self { real: self.real + other.real, imaginary: self.imaginary + other.imaginary }
    }
}

impl Sub for Complex<'_> {
    type Output = Self;

    fn sub(self, other: Self) -> Self {
        Self { real: self.real - other.real, imaginary: self.imaginary - other.imaginary }
    }
}

impl Mul for Complex<'_> {
    type Output = Self;

    fn mul(self, other: Self) -> Self {
        Self {
            real: self.real.mul_add(other.real, self.imaginary * -other.imaginary),
            imaginary: self.real.mul_add(other.imaginary, self.imaginary * other.real),
        }
    }
}

/// Complex numbers in scratch: the first row has their real parts, and the second the others.
#[derive(Clone, Copy)]
struct Planes<'c>(Matrix<'c>);

impl<'c> Planes<'c> {
    fn load(self, at: Reg<'c>, lanes: usize) -> Complex<'c> {
        let [real, imaginary] = [0, 1].map(|part| self.0.load(at.code.int(part), at, lanes));
        Complex { real, imaginary }
    }

    fn store(self, at: Reg<'c>, number: Complex<'c>) {
        (0..).zip([number.real, number.imaginary]).for_each(|(part, value)| self.0.store(at.code.int(part), at, value));
    }
}

pub(super) fn emit<'c>(kernel: &Kernel<'c>, op: Op<'c>, is_of_rows: bool) -> Schedule {
    let (code, FourierOperands { real, imaginary }) = (kernel.code, FourierOperands::of(op.operands()));
    let (num, mut shape) = (Num::of(real.element()), real.shape());
    if is_of_rows {
        shape.swap(real.rank() - 2, real.rank() - 1);
    }
    let [length, columns] = shape.last_chunk().expect("the op works on matrices").clone();
    let lanes = kernel.team_lanes(num) as i64;
    let most_columns = columns.minimum(if kernel.device.is_gpu() { GPU_COLUMNS } else { lanes });
    let mut width = Expr::int(MOST_ELEMENTS).floor_div(length.maximum(1)).minimum(most_columns).maximum(1);
    if is_of_rows && lanes > 1 {
        // Less than half a vector of signals go one by one, if their first pass can then be along the points.
        let is_unfit = is_above(&length.modulo(2 * lanes), 0) + is_above(&Expr::int(lanes * lanes), &length);
        width = width.minimum((is_unfit + is_above(&width, lanes / 2 - 1)) * lanes + 1);
    }
    // With room for a vector that starts at the last element.
    let plane = (length.ceil_div(lanes) * &width + 1) * lanes;
    let roots = length.ceil_div(lanes) * lanes;
    let room = &plane * PLANES + &roots * 2 + lanes * lanes;
    kernel.each_strip(&shape, Some(&width), &room, &|strip, scratch| {
        let (tile, scratch) =
            (Matrix { start: scratch, num, pitch: code.int(lanes) }, scratch.offset(num, lanes * lanes));
        let [plane, roots, length, width] = [&plane, &roots, &length, &width].map(|size| kernel.wide_size(size));
        let part = |number: Reg<'c>| Matrix { start: scratch.offset(num, number * plane), num, pitch: width };
        let read = |value: Value<'c>, target| {
            let walk = |axis: usize| kernel.walk(&[value], &value.shape(), axis..axis + 1, &Given::new());
            let is_across =
                is_of_rows || (walk(value.rank() - 1) >= Walk::Strided && walk(value.rank() - 2) <= Walk::Shuffled);
            if is_across { strip.read_across(value, is_of_rows, target, tile) } else { strip.read(value, target) }
        };
        read(real, part(code.int(0)));
        match imaginary {
            Some(imaginary) => read(imaginary, part(code.int(1))),
            None => strip.team.each(code.int(0)..plane, lanes, |at| {
                part(code.int(1)).start.set(at, code.number(num, 0.0).splat(strip.team.lanes));
            }),
        }
        let name = format!("fourier_{num:?}").to_lowercase();
        let arguments = [scratch, plane, roots, length, width, strip.is_first.resize(Num::I64, true)];
        strip.team.call(&name, arguments, |team, [scratch, plane, roots, length, width, is_first]| {
            let planes = |number: i64, pitch| Planes(Matrix { start: scratch.offset(num, plane * number), num, pitch });
            let transform = Transform { team, length, width, roots: planes(PLANES, roots) };
            team.code.when(is_first.ne(0), || transform.find_roots());
            transform.run(planes(0, plane), planes(2, plane));
        });
        // The result is in the second copy after an odd number of passes.
        let first = (pass_count(strip.team, length, width) & 1) * 2;
        code.each(code.int(0)..code.int(2), 1, |number| {
            let own = kernel.bind(number.resize(kernel.index_type, false), &2.into());
            let strip = Strip { batch: [&strip.batch[..], &[own]].concat(), ..strip.clone() };
            if is_of_rows {
                strip.write_transposed(op.result(), part(first + number), tile);
            } else {
                strip.write(op.result(), |row, column, lanes| part(first + number).load(row, column, lanes));
            }
        });
    })
}

/// Each of these has its own code. A GPU gains more from keeping all its threads busy than from fewer passes.
fn radices(team: Team<'_>) -> &'static [i64] {
    if team.is_threads() { &[2, 3, 4, 5] } else { &[2, 3, 4, 5, 8] }
}

/// Whether a pass has its lanes along the points. It leaves a factor of 2, for the reason that odd factors come first.
fn is_along_points<'c>(team: Team<'c>, left: Reg<'c>, interleaved: Reg<'c>) -> Reg<'c> {
    let lanes = team.lanes as i64;
    team.code.flag(lanes > 1) & interleaved.eq(1) & (left & (2 * lanes - 1)).eq(0) & left.ge(lanes * lanes)
}

/// The factor that a pass takes of what is left of the length. Odd ones come first, so that the middle bin meets no
/// rounded root, and is exactly real if the signal is.
fn radix_for<'c>(team: Team<'c>, left: Reg<'c>, interleaved: Reg<'c>) -> Reg<'c> {
    let (code, odd) = (left.code, left.div_rem(left & -left).0);
    let largest = radices(team).iter().copied().rfind(|radix| radix % 2 == 0).expect("one is even");
    let even = left.min(code.int(largest).when_or(interleaved.ge(team.lanes as i64), RADIX_FOR_FEW_LANES));
    let radix = code.when_or(odd.gt(1), even, || {
        let divides = |factor| odd.div_rem(factor).1.eq(0);
        let goes_on = |tried: &[_]| {
            let factor: Reg<'_> = tried[0];
            (!divides(factor) & (factor * factor).lt(odd), tried.to_vec())
        };
        let factor = code.repeat_while(&[code.int(3)], goes_on, |tried| vec![tried[0] + 2])[0];
        factor.when_or(divides(factor), odd)
    });
    radix.unless(is_along_points(team, left, interleaved), team.lanes as i64)
}

fn pass_count<'c>(team: Team<'c>, length: Reg<'c>, width: Reg<'c>) -> Reg<'c> {
    let one_pass = |state: &[Reg<'c>]| {
        let radix = radix_for(team, state[0], state[1]);
        vec![state[0].div_rem(radix).0, state[1] * radix, state[2] + 1]
    };
    team.code.repeat_while(&[length, width, team.code.int(0)], |state| (state[0].gt(1), state.to_vec()), one_pass)[2]
}

/// The transform of a few numbers.
fn butterfly<'c>(x: &[Complex<'c>]) -> Vec<Complex<'c>> {
    match x.len() {
        1 => x.to_vec(),
        count if count % 2 == 0 => {
            let [even, odd] = [0, 1].map(|first| butterfly(&x[first..].iter().copied().step_by(2).collect::<Vec<_>>()));
            let turned = odd.into_iter().enumerate().map(|(bin, sum)| sum.turned(bin, count));
            let (first, second): (Vec<_>, Vec<_>) = even.into_iter().zip(turned).map(|(a, b)| (a + b, a - b)).unzip();
            [first, second].concat()
        }
        _ => {
            // Mirrored terms share a cosine and a sine, and so do mirrored results.
            let (count, zero) = (x.len(), x[0].real.like(0.0));
            let pairs: Vec<_> = (1..=count / 2).map(|at| (x[at] + x[count - at], x[at] - x[count - at])).collect();
            let mut y = vec![pairs.iter().fold(x[0], |total, pair| total + pair.0); count];
            for bin in 1..=count / 2 {
                let (mut even, mut odd) = (x[0], Complex { real: zero, imaginary: zero });
                for (at, &(sum, difference)) in (1..).zip(&pairs) {
                    let (sine, cosine) = (TAU * (at * bin) as f64 / count as f64).sin_cos();
                    (even, odd) = (even.plus_multiple(sum, cosine), odd.plus_multiple(difference, sine));
                }
                (y[bin], y[count - bin]) = (even + odd.times_minus_i(), even - odd.times_minus_i());
            }
            y
        }
    }
}

#[derive(Clone, Copy)]
struct Transform<'c> {
    team: Team<'c>,
    length: Reg<'c>,
    width: Reg<'c>,
    /// `exp(-2 pi i k / length)` for each `k` below the length.
    roots: Planes<'c>,
}

/// It makes `radix` transforms of `span` points from each of `done * width` longer ones.
#[derive(Clone, Copy)]
struct Pass<'c> {
    from: Planes<'c>,
    to: Planes<'c>,
    radix: Reg<'c>,
    span: Reg<'c>,
    /// The product of the earlier radices.
    done: Reg<'c>,
}

impl<'c> Transform<'c> {
    fn find_roots(self) {
        let (Self { team, length, roots, .. }, code) = (self, self.team.code);
        let as_float = |number: Reg<'c>| number.convert("arith.sitofp", Num::F64);
        let (lanes, counted) = (team.lanes as i64, as_float(code.lane_numbers(Num::I32, team.lanes)));
        let exact = |numbers: Reg<'c>| {
            let part = |function| math::apply(function, Element::F64, &[numbers * -TAU / as_float(length)]);
            Complex { real: part(MapFn::Cos), imaginary: part(MapFn::Sin) }
        };
        let store = |first, root: Complex<'c>| roots.store(first, root.map(|part| part.to_float(roots.0.num)));
        if lanes == 1 || roots.0.num == Num::F64 {
            return team.each(code.int(0)..length, lanes, |first| store(first, exact(counted + as_float(first))));
        }
        // The product of two roots in f64 is as good, once it is rounded, and takes far less time.
        let fine = exact(counted);
        code.each(code.int(0)..length, lanes * lanes, |first| {
            let coarse = exact(counted * lanes as f64 + as_float(first));
            code.repeat((length - first + (lanes - 1)).div_rem(lanes).0.min(lanes), |lane| {
                store(first + lane * lanes, fine * coarse.map(|part| part.lane(lane)));
            });
        });
    }

    fn run(self, first: Planes<'c>, second: Planes<'c>) {
        let code = self.team.code;
        let one_pass = |state: &[Reg<'c>]| {
            let [from, to] = [state[2], state[3]].map(|start| Planes(Matrix { start, ..first.0 }));
            let radix = radix_for(self.team, state[0], state[1] * self.width);
            let pass = Pass { from, to, radix, span: state[0].div_rem(radix).0, done: state[1] };
            let mut is_other = !is_along_points(self.team, state[0], state[1] * self.width);
            if self.team.lanes > 1 {
                code.when(!is_other, || self.pass_along_points(pass));
            }
            for known in radices(self.team).iter().copied() {
                code.when(is_other & radix.eq(known), || self.pass_with_small_radix(pass, known));
                is_other = is_other & radix.ne(known);
            }
            code.when(is_other, || self.pass_with_any_radix(pass));
            vec![pass.span, pass.done * radix, to.0.start, from.0.start]
        };
        let start = [self.length, code.int(1), first.0.start, second.0.start];
        code.repeat_while(&start, |state| (state[0].gt(1), state.to_vec()), one_pass);
    }

    fn pass_with_small_radix(self, Pass { from, to, span, done, .. }: Pass<'c>, radix: i64) {
        let (Self { team, roots, .. }, code, count) = (self, self.team.code, done * self.width);
        team.each_pair(code.int(0)..span, code.int(0)..count, |point, number| {
            // The last of several vectors overlaps the one before it, as it would otherwise spoil what that has written.
            let number = number.min((count - team.lanes as i64).max(0));
            let term = |at: i64| from.load((span * at + point) * count + number, team.lanes);
            for (bin, sum) in (0..).zip(butterfly(&(0..radix).map(term).collect::<Vec<_>>())) {
                let turned = if bin == 0 { sum } else { sum * roots.load(point * done * bin, 1) };
                to.store((point * radix + bin) * count + number, turned);
            }
        });
    }

    /// The bins of a vector of points make a square, which is then transposed where it belongs.
    fn pass_along_points(self, Pass { from, to, span, .. }: Pass<'c>) {
        let (Self { team: Team { code, lanes, .. }, roots, .. }, radix) = (self, self.team.lanes as i64);
        code.each(code.int(0)..span, radix, |first| {
            let first = first.min(span - radix);
            let terms: Vec<_> = (0..radix).map(|at| from.load(span * at + first, lanes)).collect();
            (0..).zip(butterfly(&terms)).for_each(|(bin, sum): (i64, _)| to.store((first + bin) * radix, sum));
            code.each(code.int(1)..code.int(radix), 1, |bin| {
                let (place, turns) = ((first + bin) * radix, (code.lane_numbers(Num::I64, lanes) + first) * bin);
                to.store(place, to.load(place, lanes) * roots.load(turns, lanes));
            });
            (0..2).for_each(|part| transpose_in_place(to.0.at(code.int(part), first * radix), to.0.num, lanes));
        });
    }

    /// Plain sums, so the time grows with the radix.
    fn pass_with_any_radix(self, Pass { from, to, radix, span, done }: Pass<'c>) {
        let (Self { team, roots, length, .. }, code, count) = (self, self.team.code, done * self.width);
        team.each_pair(code.int(0)..span * radix, code.int(0)..count, |place, number| {
            let (point, bin) = place.div_rem(radix);
            let zero = code.number(roots.0.num, 0.0).splat(team.lanes);
            let sum = code.fold(code.int(0)..radix, 1, &[zero, zero, point * done * bin], |at, state| {
                let term = from.load((span * at + point) * count + number, team.lanes) * roots.load(state[2], 1);
                let turn = state[2] + bin * span * done;
                vec![state[0] + term.real, state[1] + term.imaginary, turn.when_or(turn.lt(length), turn - length)]
            });
            to.store(place * count + number, Complex { real: sum[0], imaginary: sum[1] });
        });
    }
}
