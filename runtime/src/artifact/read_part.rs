//! Reads one rank's part of an artifact in [format 2](super::ranks).

use xxhash_rust::xxh3::xxh3_64;

use super::ranks::{ENTRY_BYTES, FORMAT_VERSION, HEADER_BYTES, Section};
use super::{ArtifactError, CHECKSUM_BYTES, PAGE_BYTES, Sections, Source, array_at, check_versions, read_json};
use crate::LoadFailure;
use crate::abi::ALIGNMENT;
use crate::manifest::Seat;

/// Reads the index and one rank's sections, and nothing else of the file. Also returns the code.
pub(crate) fn read_part(source: &Source, seat: Seat) -> Result<(Sections, Vec<u8>), LoadFailure> {
    let length = source.length()?;
    let header = source.read(0..length.min(HEADER_BYTES))?;
    if check_versions(&header, length)? != FORMAT_VERSION {
        return Err(ArtifactError::RankCount { compiled: 1, running: seat.ranks }.into());
    }
    let (index, ranks) = read_index(source, &header, length)?;
    if ranks != seat.ranks {
        return Err(ArtifactError::RankCount { compiled: ranks, running: seat.ranks }.into());
    }
    let sections @ [json, code, weights] = sections_of(&index, seat.rank, length)?;
    let (json, code) = (source.read(json.range())?, source.read(code.range())?);
    let (contents, weights_checksum) = source.load(weights.range(), weights.bytes as usize)?;
    if [xxh3_64(&json), xxh3_64(&code), weights_checksum] != sections.map(|section| section.checksum) {
        return Err(ArtifactError::Checksum.into());
    }
    let weights = 0..contents.len() - ALIGNMENT;
    let (catalog, metadata) = read_json(&json, weights.end as u64, seat)?;
    let checksum = word_at(&index, index.len() - CHECKSUM_BYTES as usize);
    Ok((Sections { catalog, metadata, contents, weights, checksum, original: None }, code))
}

/// Where a rank's manifest, code and weights are, in a file of `length` bytes.
pub(super) fn sections_of(index: &[u8], rank: usize, length: u64) -> Result<[Section; 3], ArtifactError> {
    let entry = HEADER_BYTES as usize + rank * ENTRY_BYTES as usize;
    let sections @ [.., weights] = [0, 24, 48].map(|at| section_at(index, entry + at));
    let is_inside = |section: &Section| section.offset.checked_add(section.bytes).is_some_and(|end| end <= length);
    if !sections.iter().all(is_inside) || weights.bytes < ALIGNMENT as u64 || weights.offset % PAGE_BYTES != 0 {
        return Err(ArtifactError::Sizes);
    }
    Ok(sections)
}

/// The verified index of a file of `length` bytes, and the number of ranks.
pub(super) fn read_index(source: &Source, header: &[u8], length: u64) -> Result<(Vec<u8>, usize), LoadFailure> {
    let index = source.read(0..index_bytes(header, length)?)?;
    let (contents, checksum) = index.split_at(index.len() - CHECKSUM_BYTES as usize);
    if xxh3_64(contents).to_le_bytes() != checksum || !index.starts_with(header) {
        return Err(ArtifactError::Checksum.into());
    }
    Ok((index, word_at(header, 16) as usize))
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

fn section_at(index: &[u8], at: usize) -> Section {
    Section { offset: word_at(index, at), bytes: word_at(index, at + 8), checksum: word_at(index, at + 16) }
}

fn word_at(bytes: &[u8], at: usize) -> u64 {
    u64::from_le_bytes(array_at(bytes, at))
}
