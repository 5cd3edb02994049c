//! Reads one rank's part of an artifact in [format 2](super::ranks).

use std::fs::File;
use std::os::unix::fs::FileExt;

use memmap2::{Advice, Mmap, MmapOptions};
use xxhash_rust::xxh3::xxh3_64;

use super::ranks::{ENTRY_BYTES, FORMAT_VERSION, HEADER_BYTES, Section};
use super::{ArtifactError, CHECKSUM_BYTES, PAGE_BYTES, array_at, check_versions};
use crate::abi::ALIGNMENT;
use crate::manifest::Seat;
use crate::{LoadFailure, Manifest};

/// The verified sections of one rank.
pub(crate) struct OwnPart {
    pub manifest: Manifest,
    pub code: Vec<u8>,
    /// With the padding that follows them.
    pub weights: Mmap,
    /// That of the index, which covers every rank's sections.
    pub checksum: u64,
}

/// Reads the index and one rank's sections, and nothing else of the file.
///
/// # Safety
///
/// The file must not change while the weights are mapped.
pub(crate) unsafe fn read_part(file: &File, seat: Seat) -> Result<OwnPart, LoadFailure> {
    let length = file.metadata()?.len();
    let read = |offset: u64, bytes: u64| {
        let mut contents = vec![0; bytes as usize];
        file.read_exact_at(&mut contents, offset).map(|()| contents)
    };
    let header = read(0, length.min(HEADER_BYTES))?;
    if check_versions(&header, length)? != FORMAT_VERSION {
        return Err(ArtifactError::RankCount { compiled: 1, running: seat.ranks }.into());
    }
    let index = read(0, index_bytes(&header, length)?)?;
    let ranks = check_index(&index)?;
    if ranks != seat.ranks {
        return Err(ArtifactError::RankCount { compiled: ranks, running: seat.ranks }.into());
    }
    let entry = HEADER_BYTES as usize + seat.rank * ENTRY_BYTES as usize;
    let sections = [0, 24, 48].map(|at| section_at(&index, entry + at));
    let [json, code, weights] = sections;
    let is_inside = |section: &Section| section.offset.checked_add(section.bytes).is_some_and(|end| end <= length);
    if !sections.iter().all(is_inside) || weights.bytes < ALIGNMENT as u64 || weights.offset % PAGE_BYTES != 0 {
        return Err(ArtifactError::Sizes.into());
    }
    let (json_bytes, code_bytes) = (read(json.offset, json.bytes)?, read(code.offset, code.bytes)?);
    // SAFETY: the caller vouches for the file.
    let mapping = unsafe { MmapOptions::new().offset(weights.offset).len(weights.bytes as usize).map(file) }?;
    // Only advice, as for a whole artifact.
    let _ = mapping.advise(Advice::HugePage);
    if [&json_bytes[..], &code_bytes, &mapping].map(xxh3_64) != sections.map(|section| section.checksum) {
        return Err(ArtifactError::Checksum.into());
    }
    let manifest: Manifest = serde_json::from_slice(&json_bytes).map_err(ArtifactError::from)?;
    manifest.validate(weights.bytes - ALIGNMENT as u64, seat).map_err(ArtifactError::from)?;
    let checksum = word_at(&index, index.len() - CHECKSUM_BYTES as usize);
    Ok(OwnPart { manifest, code: code_bytes, weights: mapping, checksum })
}

/// How many ranks a whole file in this format is for.
pub(super) fn rank_count(file: &[u8]) -> Result<usize, ArtifactError> {
    check_index(&file[..index_bytes(file, file.len() as u64)? as usize])
}

/// The length of the header, the index and their checksum, in a file of `length` bytes.
fn index_bytes(header: &[u8], length: u64) -> Result<u64, ArtifactError> {
    let expected = word_at(header, 24);
    if length < expected {
        return Err(ArtifactError::Truncated { found: length, expected });
    }
    let bytes = word_at(header, 16).saturating_mul(ENTRY_BYTES).saturating_add(HEADER_BYTES + CHECKSUM_BYTES);
    if bytes <= length && length == expected { Ok(bytes) } else { Err(ArtifactError::Sizes) }
}

/// Returns the number of ranks.
fn check_index(index: &[u8]) -> Result<usize, ArtifactError> {
    let (contents, checksum) = index.split_at(index.len() - CHECKSUM_BYTES as usize);
    let is_intact = xxh3_64(contents).to_le_bytes() == checksum;
    if is_intact { Ok(word_at(index, 16) as usize) } else { Err(ArtifactError::Checksum) }
}

fn section_at(index: &[u8], at: usize) -> Section {
    Section { offset: word_at(index, at), bytes: word_at(index, at + 8), checksum: word_at(index, at + 16) }
}

fn word_at(bytes: &[u8], at: usize) -> u64 {
    u64::from_le_bytes(array_at(bytes, at))
}
