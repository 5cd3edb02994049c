//! Concrete tensors on the host: literals and weights.

use std::collections::BTreeMap;
use std::fmt;
use std::ops::Range;
use std::sync::Arc;

use half::{bf16, f16};

use crate::Element;

/// The bytes behind `dyn.weight` ops, by key. They never pass through MLIR or LLVM.
pub type Weights = BTreeMap<String, Array>;

/// An immutable, row-major, little-endian tensor. Clones share their bytes, which need not be aligned.
#[derive(Clone)]
pub struct Array {
    element: Element,
    shape: Vec<usize>,
    storage: Arc<dyn AsRef<[u8]> + Send + Sync>,
    range: Range<usize>,
}

impl Array {
    /// # Panics
    /// If `bytes` is not the size that the shape needs.
    pub fn new(element: Element, shape: Vec<usize>, bytes: Vec<u8>) -> Self {
        let length = bytes.len();
        let array = Self::within(element, shape, Arc::new(bytes), 0).filter(|array| array.range.end == length);
        array.expect("the bytes fill the shape")
    }

    /// A tensor that starts at `offset` of shared storage, such as a mapped file. `None` if it does not fit.
    pub fn within(
        element: Element,
        shape: Vec<usize>,
        storage: Arc<dyn AsRef<[u8]> + Send + Sync>,
        offset: usize,
    ) -> Option<Self> {
        let length = shape.iter().try_fold(element.bytes(), |bytes, &size| bytes.checked_mul(size))?;
        let range = offset..offset.checked_add(length)?;
        (*storage).as_ref().get(range.clone())?;
        Some(Self { element, shape, storage, range })
    }

    /// A scalar: rounded to a float type, or cut towards zero for an integer type.
    pub fn from_f64(element: Element, value: f64) -> Self {
        let bytes = match element {
            Element::F16 => f16::from_f32(value as f32).to_le_bytes().to_vec(),
            Element::BF16 => bf16::from_f32(value as f32).to_le_bytes().to_vec(),
            Element::F32 => (value as f32).to_le_bytes().to_vec(),
            Element::F64 => value.to_le_bytes().to_vec(),
            Element::Bool => vec![u8::from(value != 0.0)],
            Element::U64 if value >= 0.0 => (value as u64).to_le_bytes().to_vec(),
            _ => return Self::from_i64(element, value as i64),
        };
        Self::new(element, Vec::new(), bytes)
    }

    /// A scalar: wrapped to an integer type, or rounded to a float type.
    pub fn from_i64(element: Element, value: i64) -> Self {
        if !element.is_integer() {
            return Self::from_f64(element, value as f64);
        }
        Self::new(element, Vec::new(), value.to_le_bytes()[..element.bytes()].to_vec())
    }

    pub fn element(&self) -> Element {
        self.element
    }

    pub fn shape(&self) -> &[usize] {
        &self.shape
    }

    pub fn count(&self) -> usize {
        self.range.len() / self.element.bytes()
    }

    pub fn bytes(&self) -> &[u8] {
        &(*self.storage).as_ref()[self.range.clone()]
    }

    /// The same bytes under another shape, if that has as many elements.
    pub fn reshaped(&self, shape: Vec<usize>) -> Option<Self> {
        Self::within(self.element, shape, self.storage.clone(), self.range.start).filter(|new| new.range == self.range)
    }

    /// The bits of one element, by row-major position, extended with zeros.
    pub fn bits_at(&self, position: usize) -> u64 {
        let bytes = self.bytes();
        match self.element.bytes() {
            1 => bytes[position].into(),
            2 => u16::from_le_bytes(bytes.as_chunks().0[position]).into(),
            4 => u32::from_le_bytes(bytes.as_chunks().0[position]).into(),
            _ => u64::from_le_bytes(bytes.as_chunks().0[position]),
        }
    }

    pub fn f64_at(&self, position: usize) -> f64 {
        let bits = self.bits_at(position);
        match self.element {
            Element::F16 => f16::from_bits(bits as u16).to_f64(),
            Element::BF16 => bf16::from_bits(bits as u16).to_f64(),
            Element::F32 => f32::from_bits(bits as u32).into(),
            Element::F64 => f64::from_bits(bits),
            Element::U64 => bits as f64,
            _ => self.i64_at(position) as f64,
        }
    }

    /// A ui64 wraps.
    pub fn i64_at(&self, position: usize) -> i64 {
        let bits = self.bits_at(position);
        match self.element {
            Element::I8 => (bits as i8).into(),
            Element::I16 => (bits as i16).into(),
            Element::I32 => (bits as i32).into(),
            Element::Bool | Element::U8 | Element::U16 | Element::U32 | Element::U64 | Element::I64 => bits as i64,
            _ => self.f64_at(position) as i64,
        }
    }
}

/// Equality of bits, so a NaN equals itself.
impl PartialEq for Array {
    fn eq(&self, other: &Self) -> bool {
        self.element == other.element && self.shape == other.shape && self.bytes() == other.bytes()
    }
}

impl fmt::Debug for Array {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let first: Vec<f64> = (0..self.count().min(16)).map(|position| self.f64_at(position)).collect();
        write!(f, "{}{:?} {first:?}", self.element, self.shape)
    }
}
