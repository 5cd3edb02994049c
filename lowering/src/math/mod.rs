//! The elementwise functions as code, for scalars and vectors.
//!
//! None calls a library, since a GPU has none, and none relies on `mul_add` being fused. `docs/math.md` bounds
//! their errors.

mod casts;
mod coefficients;
mod exact;
mod exponential;
mod float;
mod huge_angles;
mod logarithm;
mod pair;
mod power;
mod rational;
mod special;
mod trigonometric;

use dynopt_dialects::{Array, Combiner, Element, MapFn, SplitMix};

pub use casts::cast;
pub use exponential::exp_of_negative;

use crate::code::{Code, Num, Reg};

pub fn constant<'c>(code: &'c Code<'c>, scalar: &Array) -> Reg<'c> {
    let num = Num::of(scalar.element());
    match num {
        // By way of its bits, so that a NaN keeps them.
        Num::F32 => code.integer(Num::I32, scalar.bits_at(0) as i64).bitcast(num),
        Num::F64 => code.int(scalar.bits_at(0) as i64).bitcast(num),
        _ => code.integer(num, scalar.bits_at(0) as i64),
    }
}

pub fn combine<'c>(combiner: Combiner, element: Element, a: Reg<'c>, b: Reg<'c>) -> Reg<'c> {
    apply(combiner.function(), element, &[a, b])
}

/// `element` is the type of the last operand. It is a half float only for `Select`.
pub fn apply<'c>(function: MapFn, element: Element, operands: &[Reg<'c>]) -> Reg<'c> {
    let (a, b) = (operands[0], operands[operands.len().min(2) - 1]);
    let less = |a: Reg<'c>, b: Reg<'c>| if element.is_unsigned() { a.unsigned_lt(b) } else { a.lt(b) };
    match function {
        MapFn::Select => b.when_or(a, operands[2]),
        MapFn::Neg => -a,
        MapFn::Not => !a,
        MapFn::Add => a + b,
        MapFn::Sub => a - b,
        MapFn::Mul => a * b,
        MapFn::And => a & b,
        MapFn::Or => a | b,
        MapFn::Xor => a ^ b,
        MapFn::Eq => a.eq(b),
        MapFn::Ne => a.ne(b),
        MapFn::Lt => less(a, b),
        MapFn::Gt => less(b, a),
        _ if element.is_float() => on_floats(function, operands, a, b),
        MapFn::Le => !less(b, a),
        MapFn::Ge => !less(a, b),
        MapFn::Max => b.when_or(less(a, b), a),
        MapFn::Min => a.when_or(less(a, b), b),
        _ if element.is_unsigned() => on_unsigned(function, a, b),
        _ => on_integers(function, a, b),
    }
}

fn on_floats<'c>(function: MapFn, operands: &[Reg<'c>], a: Reg<'c>, b: Reg<'c>) -> Reg<'c> {
    match function {
        MapFn::Le => a.le(b),
        MapFn::Ge => a.ge(b),
        MapFn::Max => a.max(b).unless(a.is_nan(), a),
        MapFn::Min => a.min(b).unless(a.is_nan(), a),
        MapFn::Div => a / b,
        MapFn::Abs => a.abs(),
        MapFn::Sqrt => a.sqrt(),
        MapFn::Rsqrt => a.like(1.0) / a.sqrt(),
        MapFn::Floor => a.apply("math.floor", &[]),
        MapFn::Ceil => a.apply("math.ceil", &[]),
        MapFn::Trunc => a.trunc(),
        MapFn::Round => a.apply("llvm.intr.rint", &[]),
        MapFn::Copysign => a.with_sign_of(b),
        MapFn::Nextafter => exact::nextafter(a, b),
        // Those that models use most are worth their length at every use.
        MapFn::Erf if a.num == Num::F32 => rational::erf(a),
        MapFn::Tanh if a.num == Num::F32 => rational::tanh(a),
        MapFn::Exp | MapFn::Log | MapFn::Sin | MapFn::Cos if a.num == Num::F32 => elementary(function, operands),
        MapFn::Erfc | MapFn::Lgamma | MapFn::Hypot if a.num == Num::F32 => {
            let wide: Vec<_> = operands.iter().map(|operand| operand.to_float(Num::F64)).collect();
            apply(function, Element::F64, &wide).to_float(Num::F32)
        }
        _ => a.code.outlined(&function.to_string(), operands, |operands| elementary(function, operands)),
    }
}

fn elementary<'c>(function: MapFn, operands: &[Reg<'c>]) -> Reg<'c> {
    let x = operands[0];
    match function {
        MapFn::Exp => exponential::exp(x),
        MapFn::Expm1 => exponential::expm1(x),
        MapFn::Sinh => exponential::sinh(x),
        MapFn::Cosh => exponential::cosh(x),
        MapFn::Tanh => exponential::tanh(x),
        MapFn::Log => logarithm::log(x),
        MapFn::Log1p => logarithm::log1p(x),
        MapFn::Log2 => logarithm::log2(x),
        MapFn::Log10 => logarithm::log10(x),
        MapFn::Asinh => logarithm::asinh(x),
        MapFn::Acosh => logarithm::acosh(x),
        MapFn::Atanh => logarithm::atanh(x),
        MapFn::Sin => trigonometric::sin(x),
        MapFn::Cos => trigonometric::cos(x),
        MapFn::Tan => trigonometric::tan(x),
        MapFn::Asin => trigonometric::asin(x),
        MapFn::Acos => trigonometric::acos(x),
        MapFn::Atan => trigonometric::atan(x),
        MapFn::Atan2 => trigonometric::atan2(x, operands[1]),
        MapFn::Erf => special::erf(x),
        MapFn::Erfc => special::erfc(x),
        MapFn::Lgamma => special::lgamma(x),
        MapFn::Pow => power::pow(x, operands[1]),
        MapFn::Hypot => power::hypot(x, operands[1]),
        MapFn::Rem => exact::fmod(x, operands[1]),
        _ => unreachable!("dyn.{function} does not work on floats"),
    }
}

fn on_integers<'c>(function: MapFn, a: Reg<'c>, b: Reg<'c>) -> Reg<'c> {
    let width = i64::from(a.num.bits());
    match function {
        MapFn::Abs => a.max(-a),
        // The divisors that would trap are 0 and -1.
        MapFn::Div => (a / b.unless((b + 1).unsigned_lt(2), 1)).unless(b.eq(-1), -a).unless(b.eq(0), 0),
        MapFn::Rem => a % b.unless((b + 1).unsigned_lt(2), 1),
        MapFn::Shl => (a << (b & (width - 1))).when_or(b.unsigned_lt(width), 0),
        MapFn::Shr => a >> b.when_or(b.unsigned_lt(width), width - 1),
        MapFn::Pow => integer_power(a, b).unless(b.lt(0) & a.ne(1) & a.ne(-1), 0),
        MapFn::Random => random(a, b),
        _ => unreachable!("dyn.{function} does not work on integers"),
    }
}

fn on_unsigned<'c>(function: MapFn, a: Reg<'c>, b: Reg<'c>) -> Reg<'c> {
    let width = i64::from(a.num.bits());
    match function {
        MapFn::Abs => a,
        MapFn::Div => a.apply("arith.divui", &[b.unless(b.eq(0), 1)]).unless(b.eq(0), 0),
        MapFn::Rem => a.apply("arith.remui", &[b.unless(b.eq(0), 1)]),
        MapFn::Shr => a.apply("arith.shrui", &[b & (width - 1)]).when_or(b.unsigned_lt(width), 0),
        MapFn::Pow => integer_power(a, b),
        _ => on_integers(function, a, b),
    }
}

fn random<'c>(key: Reg<'c>, counter: Reg<'c>) -> Reg<'c> {
    let round = |bits: Reg<'c>, (shift, factor): (u32, i64)| {
        (bits ^ bits.apply("arith.shrui", &[bits.code.int(shift.into())])) * factor
    };
    SplitMix::ROUNDS.into_iter().fold(counter * SplitMix::STEP + (key + SplitMix::STEP), round)
}

/// The exponent is read as unsigned.
fn integer_power<'c>(base: Reg<'c>, exponent: Reg<'c>) -> Reg<'c> {
    let (code, lanes) = (base.code, base.lanes.max(exponent.lanes));
    let initial = [base.like(1.0), base, exponent].map(|reg| reg.splat(lanes));
    code.fold(code.int(0)..code.int(base.num.bits().into()), 1, &initial, |_, state| {
        let [product, square, bits] = [state[0], state[1], state[2]];
        vec![(product * square).when_or((bits & 1).ne(0), product), square * square, bits >> 1]
    })[0]
}
