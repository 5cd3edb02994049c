//! `sin`, `cos`, `tan` and their inverses.

use std::f64::consts::{FRAC_2_PI, FRAC_PI_2, PI};

use super::coefficients::{ATAN, COS, HALF_PI, SIN};
use super::float::{Whole, odd_polynomial, polynomial};
use super::huge_angles;
use crate::code::{Num, Reg};

/// Up to here, the products of the number of quarter turns with the parts of `pi/2` are exact.
const MODERATE: f64 = (1 << 20) as f64;

/// An angle as a whole number of quarter turns, and at most an eighth of a turn more or less.
struct Angle<'c> {
    /// Only the two low bits count.
    quarters: Reg<'c>,
    rest_sine: Reg<'c>,
    rest_cosine: Reg<'c>,
}

impl<'c> Angle<'c> {
    fn new(quarters: Reg<'c>, rest: Reg<'c>) -> Self {
        let square = rest * rest;
        Self {
            quarters: quarters.resize(rest.bits().num, false),
            rest_sine: odd_polynomial(rest, &SIN),
            rest_cosine: polynomial(square, COS.of(rest)).mul_add(square, 1.0),
        }
    }

    fn moderate(x: Reg<'c>) -> Self {
        let wide = x.to_float(Num::F64);
        let quarters = Whole::nearest_to_product(wide, FRAC_2_PI);
        let rest = HALF_PI.of(x).iter().fold(wide, |rest, part| quarters.float().mul_add(-part, rest));
        Self::new(quarters.low_bits(), rest.to_float(x.num))
    }

    /// The sine of this angle and `more` quarter turns.
    fn sine(&self, more: i64) -> Reg<'c> {
        let quarters = self.quarters + more;
        let sine = self.rest_sine.when_or((quarters & 1).eq(0), self.rest_cosine);
        sine.when_or((quarters & 2).eq(0), -sine)
    }
}

/// Computes `function` of an angle of any size. It can ask for the sine at any number of quarter turns further on.
fn of_angle<'c>(x: Reg<'c>, function: impl Fn(&dyn Fn(i64) -> Reg<'c>) -> Reg<'c>) -> Reg<'c> {
    let angle = Angle::moderate(x);
    let result = function(&|more| angle.sine(more));
    let is_huge = x.abs().gt(MODERATE) & x.abs().lt(f64::INFINITY);
    x.code.when_or(is_huge.any(), result, || {
        result.unless(is_huge, function(&|more| lane_by_lane(x, |x| huge_sine(x, more))))
    })
}

fn huge_sine(x: Reg<'_>, more_quarters: i64) -> Reg<'_> {
    let wide = x.to_float(Num::F64);
    let sine = x.code.outlined("huge_sine", &[wide, wide.like(more_quarters as f64)], |operands| {
        let (quarters, rest) = huge_angles::reduce(operands[0]);
        Angle::new(quarters + operands[1].convert("arith.fptosi", Num::I64), rest).sine(0)
    });
    sine.to_float(x.num)
}

/// Rotates the vector rather than index it, which a GPU can only do in memory.
fn lane_by_lane<'c>(x: Reg<'c>, function: impl FnOnce(Reg<'c>) -> Reg<'c>) -> Reg<'c> {
    if x.lanes == 1 {
        return function(x);
    }
    let first = x.code.int(0);
    x.code.fold(first..x.code.int(x.lanes as i64), 1, &[x], |_, vector| {
        let vector = vector[0].with_lane(first, function(vector[0].lane(first)));
        vec![vector.shuffle(vector, (1..x.lanes).chain([0]))]
    })[0]
}

pub fn sin(x: Reg<'_>) -> Reg<'_> {
    of_angle(x, |sine| sine(0)).unless(x.eq(0.0), x)
}

pub fn cos(x: Reg<'_>) -> Reg<'_> {
    of_angle(x, |sine| sine(1))
}

pub fn tan(x: Reg<'_>) -> Reg<'_> {
    of_angle(x, |sine| sine(0) / sine(1)).unless(x.eq(0.0), x)
}

pub fn atan2<'c>(y: Reg<'c>, x: Reg<'c>) -> Reg<'c> {
    let (rise, run) = (y.abs(), x.abs());
    let is_steep = rise.gt(run);
    let slope = run.when_or(is_steep, rise) / rise.when_or(is_steep, run);
    // Two zeros and two infinities have no quotient.
    let slope = slope.unless(rise.eq(run), x.like(1.0).unless(rise.eq(0.0), 0.0));
    let angle = odd_polynomial(slope, &ATAN);
    let angle = angle.unless(is_steep, -angle + FRAC_PI_2);
    angle.unless(x.bits().lt(0), -angle + PI).with_sign_of(y)
}

pub fn atan(x: Reg<'_>) -> Reg<'_> {
    atan2(x, x.like(1.0))
}

/// `sqrt(1 - x^2)`, without cancellation.
fn other_leg(x: Reg<'_>) -> Reg<'_> {
    ((-x + 1.0) * (x + 1.0)).sqrt()
}

pub fn asin(x: Reg<'_>) -> Reg<'_> {
    atan2(x, other_leg(x))
}

pub fn acos(x: Reg<'_>) -> Reg<'_> {
    atan2(other_leg(x), x)
}
