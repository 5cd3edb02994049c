//! Tensors from and to slices of Rust's own numbers.

use crate::ElementType::Plain;
use crate::{DType, ElementType, Tensor, TensorError};

/// A Rust type that is one of the [`ElementType`]s: `bool`, `u8` to `u64`, `i8` to `i64`, `f32` or `f64`.
pub trait Element: Copy + sealed::Bytes {}

mod sealed {
    pub trait Bytes {
        const TYPE: crate::ElementType;

        fn read(bytes: &[u8]) -> Self;
        fn write(self, bytes: &mut [u8]);
    }
}

macro_rules! numbers {
    ($($number:ty = $type:expr),*) => {$(
        impl Element for $number {}

        impl sealed::Bytes for $number {
            const TYPE: ElementType = $type;

            fn read(bytes: &[u8]) -> Self {
                Self::from_ne_bytes(std::array::from_fn(|index| bytes[index]))
            }

            fn write(self, bytes: &mut [u8]) {
                bytes.copy_from_slice(&self.to_ne_bytes());
            }
        }
    )*};
}

numbers!(u8 = Plain(DType::U8), u16 = ElementType::U16, u32 = ElementType::U32, u64 = ElementType::U64);
numbers!(i8 = Plain(DType::I8), i16 = Plain(DType::I16), i32 = Plain(DType::I32), i64 = Plain(DType::I64));
numbers!(f32 = Plain(DType::F32), f64 = Plain(DType::F64));

impl Element for bool {}

impl sealed::Bytes for bool {
    const TYPE: ElementType = Plain(DType::Bool);

    fn read(bytes: &[u8]) -> Self {
        bytes[0] != 0
    }

    fn write(self, bytes: &mut [u8]) {
        bytes[0] = self.into();
    }
}

impl Tensor {
    /// Copies `values`, which are in row-major order.
    pub fn from_slice<T: Element>(shape: &[usize], values: &[T]) -> Result<Self, TensorError> {
        if T::TYPE.dtype().bytes_for(shape) != Some(size_of_val(values)) {
            return Err(TensorError::Length {
                dtype: T::TYPE.dtype(),
                shape: shape.to_vec(),
                given: size_of_val(values),
            });
        }
        let mut tensor = Self::zeros(T::TYPE, shape.to_vec())?;
        let slots = tensor.bytes_mut().chunks_exact_mut(size_of::<T>());
        values.iter().zip(slots).for_each(|(value, slot)| value.write(slot));
        Ok(tensor)
    }

    /// A copy of the elements in row-major order, or `None` if they are of another type.
    pub fn to_vec<T: Element>(&self) -> Option<Vec<T>> {
        (self.element_type() == T::TYPE).then(|| self.bytes().chunks_exact(size_of::<T>()).map(T::read).collect())
    }
}
