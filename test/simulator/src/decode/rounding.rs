//! Exactly rounded arithmetic in software, for the types and rounding modes that the host lacks.

use half::{bf16, f16};
use rustc_apfloat::ieee::{BFloat, Double, Half, Single};
use rustc_apfloat::{Float, FloatConvert, Round};

use crate::ptx::Type;

/// Evaluates an expression with `$format` as the software float for a type, and gives its bits.
macro_rules! in_format {
    ($ty:expr, $format:ident => $value:expr) => {
        match $ty {
            Type::F16 => in_format!(@ Half, $format => $value),
            Type::BF16 => in_format!(@ BFloat, $format => $value),
            Type::F32 => in_format!(@ Single, $format => $value),
            _ => in_format!(@ Double, $format => $value),
        }
    };
    (@ $actual:ty, $format:ident => $value:expr) => {{
        type $format = $actual;
        let value: $format = $value.value;
        if value.is_nan() { canonical_nan($format::BITS as u32) } else { value.to_bits() as u64 }
    }};
}

/// The NaN that a GPU produces: every bit set but the sign.
pub fn canonical_nan(bits: u32) -> u64 {
    u64::MAX >> (65 - bits)
}

pub fn mode(name: &str) -> Option<Round> {
    match name {
        "rn" => Some(Round::NearestTiesToEven),
        "rz" => Some(Round::TowardZero),
        "rm" => Some(Round::TowardNegative),
        "rp" => Some(Round::TowardPositive),
        _ => None,
    }
}

#[derive(Clone, Copy)]
pub enum Operation {
    Add,
    Subtract,
    Multiply,
    Divide,
}

pub fn binary(operation: Operation, ty: Type, round: Round, operands: [u64; 2]) -> u64 {
    in_format!(ty, Format => {
        let [a, b] = operands.map(|bits| Format::from_bits(bits.into()));
        match operation {
            Operation::Add => a.add_r(b, round),
            Operation::Subtract => a.sub_r(b, round),
            Operation::Multiply => a.mul_r(b, round),
            Operation::Divide => a.div_r(b, round),
        }
    })
}

pub fn multiply_add(ty: Type, round: Round, operands: [u64; 3]) -> u64 {
    in_format!(ty, Format => {
        let [a, b, c] = operands.map(|bits| Format::from_bits(bits.into()));
        a.mul_add_r(b, c, round)
    })
}

pub fn from_integer(ty: Type, round: Round, value: i128) -> u64 {
    in_format!(ty, Format => Format::from_i128_r(value, round))
}

pub fn from_f64(ty: Type, round: Round, value: f64) -> u64 {
    let value = Double::from_bits(value.to_bits().into());
    in_format!(ty, Format => FloatConvert::<Format>::convert_r(value, round, &mut false))
}

/// Exact, for every float type.
pub fn to_f64(ty: Type, bits: u64) -> f64 {
    match ty {
        Type::F16 => f16::from_bits(bits as u16).to_f64(),
        Type::BF16 => bf16::from_bits(bits as u16).to_f64(),
        Type::F32 => f32::from_bits(bits as u32).into(),
        _ => f64::from_bits(bits),
    }
}

/// Replaces a subnormal number by the zero of its sign.
#[inline(always)]
pub fn flush(ty: Type, bits: u64) -> u64 {
    let exponent = match ty {
        Type::F16 => 0x7C00,
        Type::BF16 => 0x7F80,
        Type::F32 => 0x7F80_0000,
        _ => 0x7FF << 52,
    };
    if bits & exponent == 0 { bits & 1 << (ty.bits - 1) } else { bits }
}
