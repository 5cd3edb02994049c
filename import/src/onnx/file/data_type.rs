//! ONNX's element types. Some that `dyn` lacks are *coded*: a wider type holds their values, for the ops of
//! quantisation alone.

use std::fmt;

use dynopt_dialects::{Element, Result};

use super::unsupported;

#[derive(Clone, Copy, PartialEq, Eq)]
pub struct DataType(pub i64);

#[derive(Clone, Copy)]
enum Form {
    Plain(Element),
    Coded(Code),
    Lacking,
}

#[derive(Clone, Copy)]
pub enum Code {
    Integer { bits: u32, is_signed: bool },
    Float { exponent: u32, mantissa: u32, specials: Specials },
}

/// Which bits of a small float are not numbers.
#[derive(Clone, Copy, PartialEq)]
pub enum Specials {
    None,
    /// As in IEEE 754.
    Standard,
    /// The largest magnitude is NaN.
    LargestIsNan,
    /// Negative zero is NaN, and the exponent's bias is one more.
    MinusZeroIsNan,
}

const fn integer(bits: u32, is_signed: bool) -> Form {
    Form::Coded(Code::Integer { bits, is_signed })
}

const fn float(exponent: u32, mantissa: u32, specials: Specials) -> Form {
    Form::Coded(Code::Float { exponent, mantissa, specials })
}

/// By their numbers, from 1.
const TYPES: &[(&str, Form)] = &[
    ("float", Form::Plain(Element::F32)),
    ("uint8", Form::Plain(Element::U8)),
    ("int8", Form::Plain(Element::I8)),
    ("uint16", Form::Plain(Element::U16)),
    ("int16", Form::Plain(Element::I16)),
    ("int32", Form::Plain(Element::I32)),
    ("int64", Form::Plain(Element::I64)),
    ("string", Form::Lacking),
    ("bool", Form::Plain(Element::Bool)),
    ("float16", Form::Plain(Element::F16)),
    ("double", Form::Plain(Element::F64)),
    ("uint32", Form::Plain(Element::U32)),
    ("uint64", Form::Plain(Element::U64)),
    ("complex64", Form::Lacking),
    ("complex128", Form::Lacking),
    ("bfloat16", Form::Plain(Element::BF16)),
    ("float8e4m3fn", float(4, 3, Specials::LargestIsNan)),
    ("float8e4m3fnuz", float(4, 3, Specials::MinusZeroIsNan)),
    ("float8e5m2", float(5, 2, Specials::Standard)),
    ("float8e5m2fnuz", float(5, 2, Specials::MinusZeroIsNan)),
    ("uint4", integer(4, false)),
    ("int4", integer(4, true)),
    ("float4e2m1", float(2, 1, Specials::None)),
    ("float8e8m0", Form::Lacking),
    ("uint2", integer(2, false)),
    ("int2", integer(2, true)),
];

impl DataType {
    fn entry(self) -> Option<&'static (&'static str, Form)> {
        TYPES.get(usize::try_from(self.0).ok()?.checked_sub(1)?)
    }

    pub fn element(self) -> Result<Element> {
        match self.entry() {
            Some(&(_, Form::Plain(element))) => Ok(element),
            _ => Err(unsupported(format!("the element type {self} is not supported"))),
        }
    }

    pub fn code(self) -> Option<Code> {
        if let Some(&(_, Form::Coded(code))) = self.entry() { Some(code) } else { None }
    }
}

impl fmt::Display for DataType {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.entry() {
            Some((name, _)) => f.write_str(name),
            None => write!(f, "number {}", self.0),
        }
    }
}

impl Code {
    pub fn bits(self) -> u32 {
        match self {
            Self::Integer { bits, .. } => bits,
            Self::Float { exponent, mantissa, .. } => 1 + exponent + mantissa,
        }
    }

    /// The type that holds its values.
    pub fn holder(self) -> Element {
        match self {
            Self::Integer { is_signed: true, .. } => Element::I8,
            Self::Integer { is_signed: false, .. } => Element::U8,
            Self::Float { .. } => Element::BF16,
        }
    }

    /// The number that these bits stand for.
    pub fn value(self, code: u32) -> f64 {
        let top = 1 << (self.bits() - 1);
        let (exponent, mantissa, specials) = match self {
            Self::Integer { is_signed: true, .. } if code >= top => return f64::from(code) - f64::from(2 * top),
            Self::Integer { .. } => return code.into(),
            Self::Float { exponent, mantissa, specials } => (exponent, mantissa, specials),
        };
        let (power, fraction) = ((code % top) >> mantissa, code % (1 << mantissa));
        let bias = (1 << (exponent - 1)) - i32::from(specials != Specials::MinusZeroIsNan);
        let magnitude = match specials {
            Specials::MinusZeroIsNan if code == top => f64::NAN,
            Specials::LargestIsNan if code % top == top - 1 => f64::NAN,
            Specials::Standard if power + 1 == 1 << exponent => [f64::INFINITY, f64::NAN][usize::from(fraction > 0)],
            _ => {
                f64::from(fraction + (power.min(1) << mantissa))
                    * 2f64.powi(power.max(1) as i32 - bias - mantissa as i32)
            }
        };
        if code >= top { -magnitude } else { magnitude }
    }
}
