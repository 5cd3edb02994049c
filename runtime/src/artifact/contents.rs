//! Brings an artifact into memory, and sums it on the way.
//!
//! A mapped file would load faster, but whoever wrote to it later would change the weights, and truncating it would
//! kill the process. So it is copied, unless the user asks for a mapping.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::ops::{Deref, Range};
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::Mutex;
use std::{env, io, thread};

use memmap2::{Advice, Mmap, MmapOptions};
use xxhash_rust::xxh3::{Xxh3Default, xxh3_64};

use crate::LoadFailure;
use crate::memory::{Block, HUGE_PAGE};

/// More threads than this only contend for memory bandwidth.
const MAX_READERS: usize = 4;
/// Less than this is read sooner than a thread starts.
const BYTES_FOR_A_READER: usize = 2 * HUGE_PAGE;

pub(crate) enum Source<'a> {
    File(File),
    Memory(&'a [u8]),
}

/// Bytes that start at a multiple of [`ALIGNMENT`](crate::abi::ALIGNMENT).
pub(crate) enum Contents {
    Copied { block: Block, length: usize },
    Mapped(Mmap),
}

impl Source<'_> {
    pub fn open(path: &Path) -> Result<Self, LoadFailure> {
        // Opening a pipe could wait for ever.
        if fs::metadata(path)?.is_file() { Ok(Self::File(File::open(path)?)) } else { Err(LoadFailure::NotAFile) }
    }

    pub fn length(&self) -> io::Result<u64> {
        match self {
            Self::File(file) => Ok(file.metadata()?.len()),
            Self::Memory(bytes) => Ok(bytes.len() as u64),
        }
    }

    /// The range must be within [`length`](Self::length).
    pub fn read(&self, range: Range<u64>) -> io::Result<Vec<u8>> {
        let mut bytes = vec![0; (range.end - range.start) as usize];
        self.read_into(&mut bytes, range.start).map(|()| bytes)
    }

    pub fn checksum(&self, range: Range<u64>) -> io::Result<u64> {
        let mut hash = Xxh3Default::new();
        for start in range.clone().step_by(HUGE_PAGE) {
            hash.update(&self.read(start..range.end.min(start + HUGE_PAGE as u64))?);
        }
        Ok(hash.digest())
    }

    /// The bytes of a range that starts on a page, and the checksum of the first `summed` of them.
    pub fn load(&self, range: Range<u64>, summed: usize) -> Result<(Contents, u64), LoadFailure> {
        let length = (range.end - range.start) as usize;
        if let Self::File(file) = self
            && env::var_os("DYNOPT_MAP_ARTIFACTS").is_some_and(|value| value == "1")
        {
            // SAFETY: by setting the variable, the user has promised that the file stays as it is.
            let mapping = unsafe { MmapOptions::new().offset(range.start).len(length).map(file) }?;
            // Only advice: where the file system can, it spares TLB misses while weights stream by.
            let _ = mapping.advise(Advice::HugePage);
            let checksum = xxh3_64(&mapping[..summed]);
            return Ok((Contents::Mapped(mapping), checksum));
        }
        let mut block = Block::zeroed(length).map_err(LoadFailure::Memory)?;
        let (head, tail) = block.bytes_mut()[..length].split_at_mut(summed);
        let checksum = self.read_and_sum(head, range.start)?;
        self.read_into(tail, range.start + summed as u64)?;
        Ok((Contents::Copied { block, length }, checksum))
    }

    /// Several threads read a huge page each at a time, and it is summed while it is still in a cache.
    fn read_and_sum(&self, target: &mut [u8], offset: u64) -> io::Result<u64> {
        let readers = match target.len() / BYTES_FOR_A_READER {
            0 | 1 => 1,
            wanted => thread::available_parallelism().map_or(1, |cores| cores.get().min(wanted).min(MAX_READERS)),
        };
        let unread = Mutex::new(target.chunks_mut(HUGE_PAGE).enumerate());
        let sum = Mutex::new(OrderedSum::default());
        let read = || loop {
            let Some((index, piece)) = unread.lock().expect("no reader panics").next() else { return Ok(()) };
            self.read_into(piece, offset + (index * HUGE_PAGE) as u64)?;
            sum.lock().expect("no reader panics").add(index, piece);
        };
        thread::scope(|scope| -> io::Result<()> {
            // The others do the share of a thread that cannot start.
            let helpers: Vec<_> = (1..readers).flat_map(|_| thread::Builder::new().spawn_scoped(scope, read)).collect();
            read()?;
            helpers.into_iter().try_for_each(|helper| helper.join().expect("no reader panics"))
        })?;
        Ok(sum.into_inner().expect("no reader panics").hash.digest())
    }

    fn read_into(&self, target: &mut [u8], offset: u64) -> io::Result<()> {
        match self {
            Self::File(file) => file.read_exact_at(target, offset).map_err(|error| match error.kind() {
                io::ErrorKind::UnexpectedEof => {
                    io::Error::new(error.kind(), "it was truncated while it was being read")
                }
                _ => error,
            }),
            Self::Memory(bytes) => {
                target.copy_from_slice(&bytes[offset as usize..][..target.len()]);
                Ok(())
            }
        }
    }
}

/// The checksum of numbered pieces that arrive in any order.
#[derive(Default)]
struct OrderedSum<'a> {
    hash: Xxh3Default,
    next: usize,
    early: BTreeMap<usize, &'a [u8]>,
}

impl<'a> OrderedSum<'a> {
    fn add(&mut self, index: usize, piece: &'a [u8]) {
        self.early.insert(index, piece);
        while let Some(piece) = self.early.remove(&self.next) {
            self.hash.update(piece);
            self.next += 1;
        }
    }
}

impl Deref for Contents {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        match self {
            Self::Copied { block, length } => &block.bytes()[..*length],
            Self::Mapped(mapping) => mapping,
        }
    }
}
