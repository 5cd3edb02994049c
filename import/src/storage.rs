//! The bytes of a model's files, in memory.

use std::fmt::Display;
use std::fs::{File, Metadata};
use std::io;
use std::ops::Range;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::Path;
use std::sync::{Arc, Mutex};
use std::thread;

use dynopt_dialects::{Array, Diagnostic, Element, Fault, Result};
use memmap2::{Advice, MmapMut};

/// A thread reads this much at a time.
const PIECE_BYTES: usize = 16 << 20;
const MOST_READERS: usize = 4;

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
        let file = File::open(path).map_err(|error| unreadable(&error))?;
        let before = file.metadata().map_err(|error| unreadable(&error))?;
        ensure!(before.is_file(), "this is not a regular file");
        let mut copy = MmapMut::map_anon(before.len() as usize).map_err(|error| unreadable(&error))?;
        // Only a hint, which makes filling it quicker.
        drop(copy.advise(Advice::HugePage));
        let outcome = read_on_threads(&file, &mut copy);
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

/// Most of the time goes to clearing and filling new pages, which threads can do side by side.
fn read_on_threads(file: &File, copy: &mut [u8]) -> io::Result<()> {
    let cores = thread::available_parallelism().map_or(1, usize::from);
    let readers = cores.min(MOST_READERS).min(copy.len() / PIECE_BYTES);
    let unread = Mutex::new(copy.chunks_mut(PIECE_BYTES).zip((0..).step_by(PIECE_BYTES)));
    let take = || unread.lock().expect("no reader panics").next();
    let read = || std::iter::from_fn(take).try_for_each(|(piece, offset)| file.read_exact_at(piece, offset));
    thread::scope(|scope| {
        let helpers: Vec<_> = (1..readers).flat_map(|_| thread::Builder::new().spawn_scoped(scope, read)).collect();
        helpers.into_iter().fold(read(), |outcome, helper| outcome.and(helper.join().expect("no reader panics")))
    })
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
