//! One file of the cache: the artifact, the warnings, the artifact's length, and a sum of all that and the key.

use std::hash::Hash;
use std::io::{self, Write};

use dynopt_runtime::CancelToken;
use xxhash_rust::xxh3::Xxh3Default;

use super::key::Key;

/// How much is written between looks at the cancel token.
const CHUNK_BYTES: usize = 16 << 20;
const TRAILER_BYTES: usize = size_of::<u64>() + size_of::<u128>();

pub(crate) struct Entry {
    pub artifact: Vec<u8>,
    pub warnings: String,
}

impl Entry {
    pub(super) fn file_bytes(&self) -> u64 {
        (self.artifact.len() + self.warnings.len() + TRAILER_BYTES) as u64
    }

    pub(super) fn write(&self, key: Key, file: &mut impl Write, cancel: &CancelToken) -> io::Result<()> {
        let (length, sum) = ((self.artifact.len() as u64).to_le_bytes(), self.sum(key).to_le_bytes());
        let mut chunks = self.artifact.chunks(CHUNK_BYTES).chain([self.warnings.as_bytes(), &length, &sum]);
        chunks.try_for_each(|chunk| {
            if cancel.is_cancelled() { Err(io::Error::other("cancelled")) } else { file.write_all(chunk) }
        })
    }

    /// `None` unless `file` is exactly what was written for this key.
    pub(super) fn read(key: Key, mut file: Vec<u8>) -> Option<Self> {
        let (rest, &sum) = file.split_last_chunk()?;
        let (contents, &length) = rest.split_last_chunk()?;
        let (artifact, warnings) = contents.split_at_checked(u64::from_le_bytes(length).try_into().ok()?)?;
        let warnings = str::from_utf8(warnings).ok()?.to_owned();
        file.truncate(artifact.len());
        Some(Self { artifact: file, warnings }).filter(|entry| entry.sum(key) == u128::from_le_bytes(sum))
    }

    fn sum(&self, key: Key) -> u128 {
        let mut sum = Xxh3Default::new();
        (key.0, &self.artifact, &self.warnings).hash(&mut sum);
        sum.digest128()
    }
}
