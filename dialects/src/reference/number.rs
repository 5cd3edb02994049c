//! One element, held in the widest type of its family.

use std::cmp::Ordering;

use half::{bf16, f16};

use crate::{Array, Element};

#[derive(Clone, Copy, Debug, PartialEq, PartialOrd)]
pub(crate) enum Number {
    /// Also a bool, as 0 or 1.
    Integer(i64),
    /// Only a ui64, since the other unsigned types fit in an i64.
    Unsigned(u64),
    Float(f64),
}

impl Number {
    pub fn at(array: &Array, position: usize) -> Self {
        match array.element() {
            Element::U64 => Self::Unsigned(array.bits_at(position)),
            element if element.is_float() => Self::Float(array.f64_at(position)),
            _ => Self::Integer(array.i64_at(position)),
        }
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
            (_, Self::Unsigned(value)) => value,
            (Element::U64, Self::Float(value)) if (0.0..u64::MAX as f64).contains(&value) => value as u64,
            (_, Self::Float(value)) => {
                let least = if element.is_cast_through_i64() { i64::MIN } else { i32::MIN.into() };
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
            Self::Unsigned(value) => value as f64,
            Self::Float(value) => value,
        }
    }

    /// Not by way of f64, which would round a large integer twice.
    fn to_f32(self) -> f32 {
        match self {
            Self::Integer(value) => value as f32,
            Self::Unsigned(value) => value as f32,
            Self::Float(value) => value as f32,
        }
    }
}

/// The sum of the products of `a` and `b` at pairs of positions. Integers wrap.
pub(crate) fn dot(a: &Array, b: &Array, pairs: impl Iterator<Item = (usize, usize)>) -> Number {
    if a.element().is_float() {
        return Number::Float(pairs.fold(0.0, |sum, (in_a, in_b)| sum + a.f64_at(in_a) * b.f64_at(in_b)));
    }
    Number::Integer(pairs.fold(0, |sum, (in_a, in_b)| a.i64_at(in_a).wrapping_mul(b.i64_at(in_b)).wrapping_add(sum)))
}

/// The runs of the last axis of an array that is not empty.
pub(crate) fn rows(input: &Array) -> impl Iterator<Item = Vec<Number>> {
    let length = input.shape().last().copied().unwrap_or(1);
    let row = move |start| (start..start + length).map(|position| Number::at(input, position)).collect();
    (0..input.count()).step_by(length).map(row)
}
