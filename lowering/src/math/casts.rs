//! Conversions between element types.

use dynopt_dialects::Element;

use crate::code::{Num, Reg};

const BF16_NAN: i64 = 0x7fc0;

pub fn cast(x: Reg<'_>, from: Element, to: Element) -> Reg<'_> {
    let num = Num::of(to);
    match (from, to) {
        _ if from == to => x,
        (Element::F16, _) => cast(x.bitcast(Num::F16).convert("arith.extf", Num::F32), Element::F32, to),
        (Element::BF16, _) => cast((x.resize(Num::I32, true) << 16).bitcast(Num::F32), Element::F32, to),
        (_, Element::F16) => cast(x, from, Element::F32).convert("arith.truncf", Num::F16).bitcast(num),
        (_, Element::BF16) => round_to_bf16(cast(x, from, Element::F32)),
        (_, Element::Bool) => x.ne(0),
        (Element::F32, Element::F64) => x.convert("arith.extf", num),
        (Element::F64, Element::F32) => x.convert("arith.truncf", num),
        (_, Element::U64) if from.is_float() => {
            let top = -(i64::MIN as f64);
            (to_integer(x - top, num) ^ i64::MIN).when_or(x.ge(top) & x.lt(2.0 * top), to_integer(x, num))
        }
        _ if from.is_float() => {
            to_integer(x, if to.is_cast_through_i64() { Num::I64 } else { Num::I32 }).resize(num, false)
        }
        _ if to.is_float() => x.convert(if from.is_unsigned() { "arith.uitofp" } else { "arith.sitofp" }, num),
        _ => x.resize(num, from.is_unsigned()),
    }
}

/// Ties go to even.
fn round_to_bf16(x: Reg<'_>) -> Reg<'_> {
    let bits = x.bitcast(Num::I32);
    ((bits + ((bits >> 16) & 1) + 0x7fff) >> 16).resize(Num::I16, false).unless(x.is_nan(), BF16_NAN)
}

fn to_integer(x: Reg<'_>, num: Num) -> Reg<'_> {
    let least = -(2.0_f64.powi(num.bits() as i32 - 1));
    x.when_or(x.ge(least) & x.lt(-least), least).convert("arith.fptosi", num)
}
