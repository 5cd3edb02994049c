//! The bytes of a model's files, in memory.

use std::fmt::Display;
use std::fs::{File, Metadata};
use std::io::Read;
use std::ops::Range;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::sync::Arc;

use dynopt_dialects::{Array, Diagnostic, Element, Fault, Result};
use memmap2::{Advice, MmapMut};

/// Part of a file's contents, or of an unpacked entry.
#[derive(Clone)]
pub struct Bytes {
    storage: Arc<dyn AsRef<[u8]> + Send + Sync>,
    range: Range<usize>,
}

impl AsRef<[u8]> for Bytes {
    fn as_ref(&self) -> &[u8] {
        &(*self.storage).as_ref()[self.range.clone()]
    }
}

impl Bytes {
    /// Copies the file to memory. A map of it would change, or kill the process, if the file were written meanwhile.
    pub fn read(path: &Path) -> Result<Self> {
        let unreadable = |why: &dyn Display| Diagnostic::error(format!("cannot read the file: {why}"));
        let mut file = File::open(path).map_err(|error| unreadable(&error))?;
        let before = file.metadata().map_err(|error| unreadable(&error))?;
        ensure!(before.is_file(), "this is not a regular file");
        let mut copy = MmapMut::map_anon(before.len() as usize).map_err(|error| unreadable(&error))?;
        // Only a hint, which makes filling it quicker.
        drop(copy.advise(Advice::HugePage));
        let outcome = file.read_exact(&mut copy);
        let version = |file: Metadata| (file.len(), file.mtime(), file.mtime_nsec());
        if file.metadata().is_ok_and(|after| version(after) != version(before)) {
            return Err(unreadable(&"it changed while it was read").due_to(Fault::File));
        }
        outcome.map_err(|error| unreadable(&error))?;
        Ok(Self { range: 0..copy.len(), storage: Arc::new(copy) })
    }

    pub fn part(&self, start: u64, length: u64) -> Option<Self> {
        let start = self.range.start.checked_add(start.try_into().ok()?)?;
        let end = start.checked_add(length.try_into().ok()?)?;
        (end <= self.range.end).then(|| Self { storage: self.storage.clone(), range: start..end })
    }

    /// The row-major tensor that starts at a byte offset, if it fits.
    pub fn array(&self, element: Element, shape: Vec<usize>, offset: usize) -> Option<Array> {
        Array::within(element, shape, Arc::new(self.clone()), offset)
    }
}

impl From<Vec<u8>> for Bytes {
    fn from(buffer: Vec<u8>) -> Self {
        Self { range: 0..buffer.len(), storage: Arc::new(buffer) }
    }
}

/// Any byte but 0 is true in a file, but kernels rely on 0 and 1.
pub fn with_plain_bools(array: Array) -> Array {
    if array.element() != Element::Bool || array.bytes().iter().all(|&byte| byte <= 1) {
        return array;
    }
    Array::new(Element::Bool, array.shape().to_vec(), array.bytes().iter().map(|&byte| byte.min(1)).collect())
}

/// Names the file in a message that has no source line.
pub fn blame(path: &Path, mut error: Diagnostic) -> Diagnostic {
    if error.point.is_none() {
        error.message = format!("{}: {}", path.display(), error.message);
    }
    error
}
