//! Tensors that stay in a GPU's memory.

use std::fmt;

use crate::cuda::Lease;
use crate::{DType, ElementType, MemoryError, Tensor, TensorError};

/// A contiguous, row-major tensor in a GPU's memory, for [`Session::run_on_device`](crate::Session::run_on_device).
///
/// A result's memory may be used again, once it is dropped, by a call on the stream that it was made for. So work on any
/// other stream must be done with it by then.
pub struct DeviceTensor(pub(crate) Tensor);

/// An input of a call whose results stay on the GPU.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub enum Placed<'a> {
    /// It is copied to the GPU.
    Host(&'a Tensor),
    Device(&'a DeviceTensor),
}

impl<'a> Placed<'a> {
    pub(crate) fn tensor(self) -> &'a Tensor {
        match self {
            Self::Host(tensor) | Self::Device(DeviceTensor(tensor)) => tensor,
        }
    }
}

impl DeviceTensor {
    /// A view of memory that the caller owns. It is read where it lies if `address` is a multiple of 256, and is
    /// otherwise copied within the GPU.
    ///
    /// # Safety
    ///
    /// The elements must stay allocated for as long as the view lives, and unchanged during a call that reads them.
    pub unsafe fn from_raw(
        element: impl Into<ElementType>,
        shape: Vec<usize>,
        address: u64,
    ) -> Result<Self, TensorError> {
        let element = element.into();
        let dtype = element.dtype();
        match dtype.bytes_for(&shape) {
            Some(bytes) => Ok(Self(Tensor::on_device(element, shape, bytes, address, None))),
            None => Err(TensorError::Memory { dtype, shape, cause: MemoryError::Overflow }),
        }
    }

    pub fn dtype(&self) -> DType {
        self.0.dtype()
    }

    pub fn element_type(&self) -> ElementType {
        self.0.element_type()
    }

    pub fn shape(&self) -> &[usize] {
        self.0.shape()
    }

    /// The device pointer to its first element.
    pub fn address(&self) -> u64 {
        self.0.device_address().expect("it is on a device")
    }

    /// Says that a stream other than the call's may use a result, which must then not be reused.
    #[doc(hidden)]
    pub fn used_on(&mut self, stream: usize) {
        self.0.lease().into_iter().for_each(|lease: &mut Lease| lease.used_on(stream));
    }
}

impl fmt::Debug for DeviceTensor {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {:?} at {:#x} on a GPU", self.element_type(), self.shape(), self.address())
    }
}
