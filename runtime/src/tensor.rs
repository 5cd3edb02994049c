//! Contiguous tensors in host memory.

use std::fmt;
use std::ptr::NonNull;
use std::sync::{Arc, Weak};

use crate::cuda::Lease;
use crate::memory::{Block, MemoryError, Recycler};
use crate::{DType, ElementType};

/// Why a tensor could not be made.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum TensorError {
    #[error("cannot allocate {dtype} {shape:?}: {cause}")]
    Memory { dtype: DType, shape: Vec<usize>, cause: MemoryError },
    #[error("{dtype} {shape:?} does not take {given} bytes")]
    Length { dtype: DType, shape: Vec<usize>, given: usize },
}

/// A row-major tensor in the machine's byte order, whose bytes start at a multiple of 64.
pub struct Tensor {
    element: ElementType,
    shape: Vec<usize>,
    byte_count: usize,
    storage: Storage,
    /// Where the block goes on drop, if the session that made it is still alive.
    recycler: Weak<Recycler>,
    /// Its bytes are a host's, which lets a call update them where they lie.
    pub(crate) is_lent_for_writing: bool,
}

enum Storage {
    Owned(Block),
    /// Only inside a [`BorrowedTensor`](crate::BorrowedTensor), where it is aligned to its elements alone.
    Lent(NonNull<u8>),
    /// Only inside a [`DeviceTensor`](crate::DeviceTensor), or on its way to a GPU's backend.
    Device {
        address: u64,
        lease: Option<Box<Lease>>,
    },
}

// SAFETY: a block and a lease are `Send`, and lent bytes are written only by the one call that they are lent for.
unsafe impl Send for Storage {}
// SAFETY: as for `Send`.
unsafe impl Sync for Storage {}

impl Tensor {
    pub fn zeros(element: impl Into<ElementType>, shape: Vec<usize>) -> Result<Self, TensorError> {
        Self::allocate(element.into(), shape, Block::zeroed)
    }

    /// Copies `bytes`. Any non-zero bool becomes 1.
    pub fn from_bytes(element: impl Into<ElementType>, shape: Vec<usize>, bytes: &[u8]) -> Result<Self, TensorError> {
        let element = element.into();
        if element.dtype().bytes_for(&shape) != Some(bytes.len()) {
            return Err(TensorError::Length { dtype: element.dtype(), shape, given: bytes.len() });
        }
        let mut tensor = Self::zeros(element, shape)?;
        tensor.write(|target| target.copy_from_slice(bytes));
        Ok(tensor)
    }

    /// A tensor with any contents, whose memory returns to `recycler`.
    pub(crate) fn recycled(
        element: ElementType,
        shape: Vec<usize>,
        recycler: &Arc<Recycler>,
        call: u64,
    ) -> Result<Self, TensorError> {
        let mut tensor = Self::allocate(element, shape, |bytes| recycler.take(bytes, call))?;
        tensor.recycler = Arc::downgrade(recycler);
        Ok(tensor)
    }

    /// # Safety
    ///
    /// The bytes must stay readable and unchanged while the tensor lives, and it must never be borrowed mutably.
    pub(crate) unsafe fn lent(element: ElementType, shape: Vec<usize>, start: NonNull<u8>, byte_count: usize) -> Self {
        Self {
            element,
            shape,
            byte_count,
            storage: Storage::Lent(start),
            recycler: Weak::new(),
            is_lent_for_writing: false,
        }
    }

    pub(crate) fn is_lent(&self) -> bool {
        matches!(self.storage, Storage::Lent(_))
    }

    pub(crate) fn on_device(
        element: ElementType,
        shape: Vec<usize>,
        byte_count: usize,
        address: u64,
        lease: Option<Lease>,
    ) -> Self {
        let storage = Storage::Device { address, lease: lease.map(Box::new) };
        Self { element, shape, byte_count, storage, recycler: Weak::new(), is_lent_for_writing: false }
    }

    pub(crate) fn device_address(&self) -> Option<u64> {
        if let Storage::Device { address, .. } = self.storage { Some(address) } else { None }
    }

    pub(crate) fn lease(&mut self) -> Option<&mut Lease> {
        if let Storage::Device { lease, .. } = &mut self.storage { lease.as_deref_mut() } else { None }
    }

    fn allocate(
        element: ElementType,
        shape: Vec<usize>,
        source: impl FnOnce(usize) -> Result<Block, MemoryError>,
    ) -> Result<Self, TensorError> {
        let dtype = element.dtype();
        let byte_count = dtype.bytes_for(&shape).ok_or(MemoryError::Overflow);
        match byte_count.and_then(|bytes| Ok((bytes, source(bytes)?))) {
            Ok((byte_count, block)) => {
                let storage = Storage::Owned(block);
                Ok(Self { element, shape, byte_count, storage, recycler: Weak::new(), is_lent_for_writing: false })
            }
            Err(cause) => Err(TensorError::Memory { dtype, shape, cause }),
        }
    }

    /// For uint16, uint32 and uint64, the signed type of the same width. [`Self::element_type`] tells them apart.
    pub fn dtype(&self) -> DType {
        self.element.dtype()
    }

    pub fn element_type(&self) -> ElementType {
        self.element
    }

    pub fn shape(&self) -> &[usize] {
        &self.shape
    }

    pub fn element_count(&self) -> usize {
        self.byte_count / self.element.size()
    }

    pub fn bytes(&self) -> &[u8] {
        match &self.storage {
            Storage::Owned(block) => &block.bytes()[..self.byte_count],
            // SAFETY: the caller of `lent` vouched for these bytes.
            Storage::Lent(start) => unsafe { std::slice::from_raw_parts(start.as_ptr(), self.byte_count) },
            Storage::Device { .. } => unreachable!("the host never reads a device tensor"),
        }
    }

    /// Lets `edit` change the bytes in place. Afterwards any non-zero bool becomes 1.
    pub fn write<R>(&mut self, edit: impl FnOnce(&mut [u8]) -> R) -> R {
        let is_bool = self.dtype() == DType::Bool;
        let bytes = self.bytes_mut();
        let result = edit(bytes);
        if is_bool {
            bytes.iter_mut().for_each(|byte| *byte = u8::from(*byte != 0));
        }
        result
    }

    /// For a host that takes the tensor over. The address holds wherever the tensor moves.
    #[doc(hidden)]
    pub fn as_mut_ptr(&mut self) -> *mut u8 {
        self.block().as_mut_ptr()
    }

    pub(crate) fn bytes_mut(&mut self) -> &mut [u8] {
        let byte_count = self.byte_count;
        &mut self.block().bytes_mut()[..byte_count]
    }

    fn block(&mut self) -> &mut Block {
        let Storage::Owned(block) = &mut self.storage else { unreachable!("a lent tensor is never borrowed mutably") };
        block
    }
}

impl Drop for Tensor {
    fn drop(&mut self) {
        let storage = std::mem::replace(&mut self.storage, Storage::Lent(NonNull::dangling()));
        if let (Some(recycler), Storage::Owned(block)) = (self.recycler.upgrade(), storage) {
            recycler.give(block);
        }
    }
}

/// Tensors are equal when their types, shapes and bits are.
impl PartialEq for Tensor {
    fn eq(&self, other: &Self) -> bool {
        self.element == other.element && self.shape == other.shape && self.bytes() == other.bytes()
    }
}

impl fmt::Debug for Tensor {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {:?} ", self.element, self.shape)?;
        let mut list = f.debug_list();
        list.entries(self.scalars().take(16));
        if self.element_count() > 16 { list.finish_non_exhaustive() } else { list.finish() }
    }
}
