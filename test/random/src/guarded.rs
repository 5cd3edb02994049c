//! Inputs that end just before a page that cannot be read. A kernel that reads past one crashes the test.

use std::io;

use dynopt_runtime::{BorrowedTensor, Program, Tensor, TensorError};
use memmap2::MmapMut;

/// A multiple of every page size.
const GUARD: usize = 64 << 10;

pub struct Guarded {
    pages: MmapMut,
    original: Tensor,
}

impl Guarded {
    pub fn new(original: Tensor) -> io::Result<Self> {
        let (bytes, end) = (original.bytes(), original.bytes().len().next_multiple_of(GUARD));
        let mut pages = MmapMut::map_anon(end + GUARD)?;
        pages[end - bytes.len()..end].copy_from_slice(bytes);
        // SAFETY: these are whole pages of the mapping, and no slice of it is made again.
        if unsafe { libc::mprotect(pages[end..].as_mut_ptr().cast(), GUARD, libc::PROT_NONE) } != 0 {
            return Err(io::Error::last_os_error());
        }
        Ok(Self { pages, original })
    }

    pub fn input_of(&self, program: &Program) -> Result<BorrowedTensor<'_>, TensorError> {
        let Self { pages, original } = self;
        let length = original.bytes().len();
        let start = pages.as_ptr().wrapping_add(length.next_multiple_of(GUARD) - length);
        // SAFETY: the bytes from `start` are a copy of the tensor's, and the result borrows them.
        unsafe { BorrowedTensor::for_program(program, original.element_type(), original.shape().to_vec(), None, start) }
    }
}
