//! Element types.

use std::fmt;

use serde::{Deserialize, Serialize};

/// The type of a tensor's elements. [`ElementType`] adds the wider unsigned integers.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum DType {
    /// One byte, 0 or 1.
    Bool,
    U8,
    I8,
    I16,
    I32,
    I64,
    F16,
    BF16,
    F32,
    F64,
}

impl DType {
    /// The size of one element in bytes.
    pub fn size(self) -> usize {
        match self {
            Self::Bool | Self::U8 | Self::I8 => 1,
            Self::I16 | Self::F16 | Self::BF16 => 2,
            Self::I32 | Self::F32 => 4,
            Self::I64 | Self::F64 => 8,
        }
    }

    pub fn is_float(self) -> bool {
        matches!(self, Self::F16 | Self::BF16 | Self::F32 | Self::F64)
    }

    /// The size in bytes of a contiguous tensor, or `None` if it overflows.
    ///
    /// An empty tensor overflows when its other axes do, because strides are computed from them.
    pub fn bytes_for(self, shape: &[usize]) -> Option<usize> {
        let extent = shape.iter().try_fold(self.size(), |bytes, &size| bytes.checked_mul(size.max(1)))?;
        isize::try_from(extent).ok()?;
        Some(if shape.contains(&0) { 0 } else { extent })
    }
}

/// Prints the name that NumPy and PyTorch use.
impl fmt::Display for DType {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Bool => "bool",
            Self::U8 => "uint8",
            Self::I8 => "int8",
            Self::I16 => "int16",
            Self::I32 => "int32",
            Self::I64 => "int64",
            Self::F16 => "float16",
            Self::BF16 => "bfloat16",
            Self::F32 => "float32",
            Self::F64 => "float64",
        })
    }
}

/// A [`DType`], or an unsigned integer that is wider than a byte. Whatever takes one also takes a `DType`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum ElementType {
    Plain(DType),
    U16,
    U32,
    U64,
}

impl ElementType {
    /// The type that holds the same bits. For an unsigned integer, that is the signed one of its width.
    pub fn dtype(self) -> DType {
        match self {
            Self::Plain(dtype) => dtype,
            Self::U16 => DType::I16,
            Self::U32 => DType::I32,
            Self::U64 => DType::I64,
        }
    }

    /// The size of one element in bytes.
    pub fn size(self) -> usize {
        self.dtype().size()
    }

    #[doc(hidden)]
    pub fn is_wide_unsigned(self) -> bool {
        !matches!(self, Self::Plain(_))
    }

    /// From the two fields in which a manifest has it.
    pub(crate) fn stored_as(dtype: DType, unsigned: bool) -> Self {
        let mut wide = [Self::U16, Self::U32, Self::U64].into_iter();
        wide.find(|wide| unsigned && wide.dtype() == dtype).unwrap_or(Self::Plain(dtype))
    }
}

impl From<DType> for ElementType {
    fn from(dtype: DType) -> Self {
        Self::Plain(dtype)
    }
}

impl fmt::Display for ElementType {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Plain(dtype) => dtype.fmt(f),
            _ => f.pad(&format!("u{}", self.dtype())),
        }
    }
}
