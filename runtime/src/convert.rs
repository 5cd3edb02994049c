//! Reading single elements, and changing a tensor's type without changing any value.

use std::fmt;

use half::{bf16, f16};

use crate::{DType, ElementType, Tensor, TensorError};

/// One element, widened without loss. A bool is 0 or 1. Only a uint64 past `i64::MAX` is rounded, to a float.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Scalar {
    Int(i64),
    Float(f64),
}

/// Why a tensor cannot stand for one of another type. Reads as the rest of a sentence about the tensor.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub enum ConvertError {
    #[error("{}", refusal(*from, *to, None))]
    Lossy { from: DType, to: DType },
    #[error("{}", refusal(*from, *to, Some((*index, *value))))]
    Inexact { from: DType, to: DType, index: usize, value: Scalar },
    #[error("cannot be converted: {0}")]
    Tensor(#[from] TensorError),
}

fn refusal(from: impl fmt::Display, to: impl fmt::Display, element: Option<(usize, Scalar)>) -> String {
    let misfit = element.map(|(index, value)| format!(", which cannot hold its element {index} ({value})"));
    format!("has dtype {from}, but must be {to}{}", misfit.unwrap_or_default())
}

impl ConvertError {
    /// Its own fields cannot say that an integer is unsigned.
    pub(crate) fn between(&self, from: ElementType, to: ElementType) -> String {
        match *self {
            Self::Lossy { .. } => refusal(from, to, None),
            Self::Inexact { index, value, .. } => refusal(from, to, Some((index, value))),
            Self::Tensor(_) => self.to_string(),
        }
    }
}

impl Tensor {
    /// The elements in row-major order.
    pub fn scalars(&self) -> impl ExactSizeIterator<Item = Scalar> {
        self.bytes().chunks_exact(self.dtype().size()).map(|bytes| Scalar::read(self.element_type(), bytes))
    }

    /// A copy with the same values and the type `to`.
    ///
    /// Integers and bools convert among themselves when every value fits, and floats widen. As NumPy has no
    /// bfloat16, float32 converts to it when exact. A rank 0 integer converts to a float when exact, as a
    /// Python number would. Anything else is more likely a mistake, and is refused whatever the values.
    pub fn convert(&self, to: DType) -> Result<Tensor, ConvertError> {
        self.convert_to(to.into())
    }

    pub(crate) fn convert_to(&self, to: ElementType) -> Result<Tensor, ConvertError> {
        let from = self.element_type();
        if from == to {
            return Ok(Tensor::from_bytes(to, self.shape().to_vec(), self.bytes())?);
        }
        let allowed = match (from.dtype().is_float(), to.dtype().is_float()) {
            (false, false) => true,
            (false, true) => self.shape().is_empty(),
            (true, false) => false,
            (true, true) => from.size() < to.size() || (from.dtype(), to.dtype()) == (DType::F32, DType::BF16),
        };
        if !allowed {
            return Err(ConvertError::Lossy { from: from.dtype(), to: to.dtype() });
        }
        let mut converted = Tensor::zeros(to, self.shape().to_vec())?;
        let slots = converted.bytes_mut().chunks_exact_mut(to.size());
        for (index, (value, slot)) in self.scalars().zip(slots).enumerate() {
            value.write(to.dtype(), slot);
            let is_rounded = from == ElementType::U64 && matches!(value, Scalar::Float(_));
            if is_rounded || !Scalar::read(to, slot).is_same_number(value) {
                return Err(ConvertError::Inexact { from: from.dtype(), to: to.dtype(), index, value });
            }
        }
        Ok(converted)
    }
}

impl Scalar {
    /// The nearest `f64`.
    pub fn to_f64(self) -> f64 {
        match self {
            Self::Int(value) => value as f64,
            Self::Float(value) => value,
        }
    }

    fn read(element: ElementType, bytes: &[u8]) -> Self {
        fn array<const N: usize>(bytes: &[u8]) -> [u8; N] {
            std::array::from_fn(|index| bytes[index])
        }
        let dtype = match element {
            ElementType::Plain(dtype) => dtype,
            _ => {
                let value = bytes.iter().rfold(0, |value, &byte| value << 8 | u64::from(byte));
                return value.try_into().map_or(Self::Float(value as f64), Self::Int);
            }
        };
        match dtype {
            DType::Bool | DType::U8 => Self::Int(bytes[0].into()),
            DType::I8 => Self::Int(bytes[0].cast_signed().into()),
            DType::I16 => Self::Int(i16::from_ne_bytes(array(bytes)).into()),
            DType::I32 => Self::Int(i32::from_ne_bytes(array(bytes)).into()),
            DType::I64 => Self::Int(i64::from_ne_bytes(array(bytes))),
            DType::F16 => Self::Float(f16::from_ne_bytes(array(bytes)).into()),
            DType::BF16 => Self::Float(bf16::from_ne_bytes(array(bytes)).into()),
            DType::F32 => Self::Float(f32::from_ne_bytes(array(bytes)).into()),
            DType::F64 => Self::Float(f64::from_ne_bytes(array(bytes))),
        }
    }

    /// Stores the value, wrapped or rounded if it does not fit.
    fn write(self, dtype: DType, slot: &mut [u8]) {
        let (int, float) = match self {
            Self::Int(value) => (value, value as f64),
            Self::Float(value) => (value as i64, value),
        };
        match dtype {
            DType::Bool => slot[0] = u8::from(int != 0),
            DType::U8 | DType::I8 => slot[0] = int as u8,
            DType::I16 => slot.copy_from_slice(&(int as i16).to_ne_bytes()),
            DType::I32 => slot.copy_from_slice(&(int as i32).to_ne_bytes()),
            DType::I64 => slot.copy_from_slice(&int.to_ne_bytes()),
            DType::F16 => slot.copy_from_slice(&f16::from_f32(float as f32).to_ne_bytes()),
            DType::BF16 => slot.copy_from_slice(&bf16::from_f32(float as f32).to_ne_bytes()),
            DType::F32 => slot.copy_from_slice(&(float as f32).to_ne_bytes()),
            DType::F64 => slot.copy_from_slice(&float.to_ne_bytes()),
        }
    }

    fn is_same_number(self, other: Self) -> bool {
        match (self, other) {
            (Self::Int(a), Self::Int(b)) => a == b,
            (Self::Float(a), Self::Float(b)) => a == b || (a.is_nan() && b.is_nan()),
            (Self::Int(int), Self::Float(float)) | (Self::Float(float), Self::Int(int)) => {
                float.fract() == 0.0 && float as i128 == i128::from(int)
            }
        }
    }
}

impl fmt::Display for Scalar {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Int(value) => value.fmt(f),
            Self::Float(value) => fmt::Debug::fmt(value, f),
        }
    }
}
