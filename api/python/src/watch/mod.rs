//! Notices any write to a weight's memory, whoever makes it and however.
//!
//! The kernel tracks the pages that a weight has to itself. Its ends, which share pages with other data, are compared
//! with a copy, and so is the whole of a small weight.

mod pages;

use std::ops::Range;
use std::{fs, ptr, slice};

use pyo3::prelude::*;

use pages::{Tracked, page_bytes};

/// Up to this size, comparing a weight costs about as much as asking the kernel.
const SMALL_BYTES: usize = 16 << 10;

struct Region {
    bytes: Range<usize>,
    head: Vec<u8>,
    tail: Vec<u8>,
    middle: Option<Tracked>,
}

/// The caller keeps the memory of each range alive, and says at each look where the weight now is.
#[pyclass(module = "dynopt._native")]
pub struct Watch(Vec<Option<Region>>);

#[pymethods]
impl Watch {
    /// Takes the address and the size of each weight.
    #[new]
    fn new(weights: Vec<(usize, usize)>) -> Self {
        let shared = shared_mappings();
        let region = |(start, length): (usize, usize)| {
            let bytes = start..start + length;
            let is_private = shared.as_ref().is_some_and(|all| !all.iter().any(|other| overlap(other, &bytes)));
            // SAFETY: the caller has this memory from a live tensor.
            unsafe { Region::new(bytes, is_private) }
        };
        Self(weights.into_iter().map(region).collect())
    }

    /// The positions of the weights that are known not to have changed by the last look.
    fn unchanged(&self) -> Vec<usize> {
        (0..self.0.len()).filter(|&position| self.0[position].is_some()).collect()
    }

    /// Stops watching those that have changed since, and tells how many are left.
    fn look(&mut self, addresses: Vec<usize>) -> usize {
        for (position, slot) in self.0.iter_mut().enumerate() {
            slot.take_if(|region| addresses.get(position) != Some(&region.bytes.start));
            // SAFETY: a live tensor of the same size still starts there.
            slot.take_if(|region| !unsafe { region.is_same() });
        }
        self.0.iter().flatten().count()
    }
}

impl Region {
    /// `None` if a write could go unnoticed.
    ///
    /// # Safety
    ///
    /// The bytes must be readable.
    unsafe fn new(bytes: Range<usize>, is_private: bool) -> Option<Self> {
        let page = page_bytes();
        let whole_pages = bytes.start.next_multiple_of(page)..bytes.end / page * page;
        let (inner, middle) = if bytes.len() <= SMALL_BYTES || whole_pages.is_empty() {
            (bytes.end..bytes.end, None)
        } else if is_private {
            (whole_pages.clone(), Some(Tracked::new(whole_pages).ok()?))
        } else {
            return None;
        };
        // SAFETY: both ends are within the bytes.
        let (head, tail) = unsafe { (read(bytes.start..inner.start).to_vec(), read(inner.end..bytes.end).to_vec()) };
        Some(Self { bytes, head, tail, middle })
    }

    /// # Safety
    ///
    /// The bytes must still be readable.
    unsafe fn is_same(&self) -> bool {
        let Range { start, end } = self.bytes;
        // SAFETY: both ends are within the bytes.
        let (head, tail) = unsafe { (read(start..start + self.head.len()), read(end - self.tail.len()..end)) };
        head == self.head && tail == self.tail && self.middle.as_ref().is_none_or(Tracked::is_unwritten)
    }
}

/// # Safety
///
/// The bytes must be readable while the result is in use.
unsafe fn read<'a>(bytes: Range<usize>) -> &'a [u8] {
    if bytes.is_empty() {
        return &[];
    }
    // SAFETY: the caller vouches for them.
    unsafe { slice::from_raw_parts(ptr::with_exposed_provenance(bytes.start), bytes.len()) }
}

fn overlap(one: &Range<usize>, other: &Range<usize>) -> bool {
    one.start < other.end && other.start < one.end
}

/// The memory that another process or mapping could write to, which our page tables would not show.
fn shared_mappings() -> Option<Vec<Range<usize>>> {
    let mut shared = Vec::new();
    for line in String::from_utf8_lossy(&fs::read("/proc/self/maps").ok()?).lines() {
        let mut fields = line.split(' ');
        let ((start, end), permissions) = (fields.next()?.split_once('-')?, fields.next()?);
        if !permissions.ends_with('p') {
            shared.push(usize::from_str_radix(start, 16).ok()?..usize::from_str_radix(end, 16).ok()?);
        }
    }
    Some(shared)
}
