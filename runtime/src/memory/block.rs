//! One aligned allocation.

use std::alloc::{self, Layout};
use std::ptr::NonNull;

use memmap2::{Advice, MmapMut};

use super::budget::Charge;
use super::{HUGE_PAGE, MemoryError, Unused, Usage};
use crate::abi::ALIGNMENT;

/// From this size on, a block is mapped on huge pages, which take fewer faults and fewer TLB entries.
const LARGE: usize = HUGE_PAGE / 2;

/// Initialised bytes that start at a multiple of [`ALIGNMENT`], with that many readable bytes after them.
pub(crate) struct Block {
    start: NonNull<u8>,
    capacity: usize,
    owner: Owner,
    usage: Usage,
    _charge: Charge,
}

enum Owner {
    Heap(Layout),
    Mapping { _pages: MmapMut },
}

// SAFETY: a block owns its bytes, as a `Box<[u8]>` does.
unsafe impl Send for Block {}
// SAFETY: a shared block gives read access only.
unsafe impl Sync for Block {}

impl Block {
    /// Allocates at least `bytes` zeros.
    pub fn zeroed(bytes: usize) -> Result<Self, MemoryError> {
        if bytes > isize::MAX as usize - 4 * HUGE_PAGE {
            return Err(MemoryError::Overflow);
        }
        let granule = if bytes < LARGE { ALIGNMENT } else { HUGE_PAGE };
        let size = (bytes + ALIGNMENT).next_multiple_of(granule);
        let charge = Charge::new(size)?;
        let allocation = if bytes < LARGE { on_heap(size) } else { on_huge_pages(size) };
        let (start, owner) = allocation.ok_or(MemoryError::Refused { needed: bytes })?;
        Ok(Self { start, capacity: size - ALIGNMENT, owner, usage: Usage::default(), _charge: charge })
    }

    /// Allocates with room to grow where there is any, so that slowly rising sizes seldom allocate again.
    pub fn with_headroom(bytes: usize) -> Result<Self, MemoryError> {
        Self::zeroed(bytes.saturating_add(bytes / 8)).or_else(|_| Self::zeroed(bytes))
    }

    pub fn capacity(&self) -> usize {
        self.capacity
    }

    pub fn note_use(&mut self, call: u64, bytes: usize) {
        self.usage.note(call, bytes, self.capacity);
    }

    pub fn is(&self, unused: Unused) -> bool {
        unused.includes(self.usage, self.capacity)
    }

    /// Frees it, and returns its pages to the system, where the allocator might keep them.
    pub fn release(self) {
        // SAFETY: the call has no preconditions.
        let page = unsafe { libc::sysconf(libc::_SC_PAGESIZE) } as usize;
        let skipped = self.start.align_offset(page);
        let length = self.capacity.saturating_sub(skipped) / page * page;
        if matches!(self.owner, Owner::Heap(_)) && length > 0 {
            // SAFETY: these whole pages lie within the block, which is not read again.
            unsafe { libc::madvise(self.start.as_ptr().add(skipped).cast(), length, libc::MADV_DONTNEED) };
        }
    }

    pub fn as_mut_ptr(&mut self) -> *mut u8 {
        self.start.as_ptr()
    }

    pub fn bytes(&self) -> &[u8] {
        // SAFETY: the block owns `capacity` initialised bytes from `start`.
        unsafe { std::slice::from_raw_parts(self.start.as_ptr(), self.capacity) }
    }

    pub fn bytes_mut(&mut self) -> &mut [u8] {
        // SAFETY: as in `bytes`, and the borrow is exclusive.
        unsafe { std::slice::from_raw_parts_mut(self.start.as_ptr(), self.capacity) }
    }
}

impl Drop for Block {
    fn drop(&mut self) {
        if let Owner::Heap(layout) = self.owner {
            // SAFETY: `on_heap` allocated `start` with this layout.
            unsafe { alloc::dealloc(self.start.as_ptr(), layout) }
        }
    }
}

fn on_heap(size: usize) -> Option<(NonNull<u8>, Owner)> {
    let layout = Layout::from_size_align(size.max(1), ALIGNMENT).ok()?;
    // SAFETY: the layout's size is not zero.
    let start = NonNull::new(unsafe { alloc::alloc_zeroed(layout) })?;
    Some((start, Owner::Heap(layout)))
}

fn on_huge_pages(size: usize) -> Option<(NonNull<u8>, Owner)> {
    let mut pages = MmapMut::map_anon(size + HUGE_PAGE).ok()?;
    // Only advice: a kernel without transparent huge pages refuses it.
    let _ = pages.advise(Advice::HugePage);
    let address = pages.as_ptr().addr();
    let start = NonNull::new(pages[address.next_multiple_of(HUGE_PAGE) - address..].as_mut_ptr())?;
    Some((start, Owner::Mapping { _pages: pages }))
}
