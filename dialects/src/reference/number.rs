//! One element, held in the widest type of its family.

use std::cmp::Ordering;

use half::{bf16, f16};

use crate::{Array, Element};

#[derive(Clone, Copy, Debug, PartialEq, PartialOrd)]
pub(super) enum Number {
    /// Also a bool, as 0 or 1.
    Integer(i64),
    Float(f64),
}

impl Number {
    pub fn at(array: &Array, position: usize) -> Self {
        if array.element().is_float() {
            Self::Float(array.f64_at(position))
        } else {
            Self::Integer(array.i64_at(position))
        }
    }

    pub fn zero(element: Element) -> Self {
        if element.is_float() { Self::Float(0.0) } else { Self::Integer(0) }
    }

    /// The low bits of the result are the number as an element of this type.
    pub fn to_bits(self, element: Element) -> u64 {
        match (element, self) {
            (Element::Bool, _) => u64::from(self.to_f64() != 0.0),
            (Element::F64, _) => self.to_f64().to_bits(),
            (Element::F32, _) => self.to_f32().to_bits().into(),
            (Element::F16, _) => f16::from_f32(self.to_f32()).to_bits().into(),
            (Element::BF16, _) => bf16::from_f32(self.to_f32()).to_bits().into(),
            (_, Self::Integer(value)) => value as u64,
            (_, Self::Float(value)) => {
                let least = if element == Element::I64 { i64::MIN } else { i32::MIN.into() };
                let fits = value >= least as f64 && value < -(least as f64);
                (if fits { value as i64 } else { least }) as u64
            }
        }
    }

    /// The order of a sort, in which NaN is the largest value.
    pub fn sort_order(self, other: Self) -> Ordering {
        self.partial_cmp(&other).unwrap_or_else(|| self.to_f64().is_nan().cmp(&other.to_f64().is_nan()))
    }

    fn to_f64(self) -> f64 {
        match self {
            Self::Integer(value) => value as f64,
            Self::Float(value) => value,
        }
    }

    /// Not by way of f64, which would round a large integer twice.
    fn to_f32(self) -> f32 {
        match self {
            Self::Integer(value) => value as f32,
            Self::Float(value) => value as f32,
        }
    }
}
