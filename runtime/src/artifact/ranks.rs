//! Format 2: a whole program for each rank, behind an index.

use std::borrow::Cow;
use std::io::{self, Write};
use std::ops::Range;

use xxhash_rust::xxh3::{Xxh3Default, xxh3_64};

use super::{CHECKSUM_BYTES, MAGIC, PAGE_BYTES, PageWriter, checked_json, weight_bytes, weight_offsets, write_alone};
use crate::abi::{self, ALIGNMENT};
use crate::manifest::{Catalog, Manifest, Metadata, Seat};

pub(super) const FORMAT_VERSION: u32 = 2;
/// The magic, two versions, the number of ranks and the length of the file.
pub(super) const HEADER_BYTES: u64 = 32;
/// The offset, length and checksum of a manifest, of code and of weights.
pub(super) const ENTRY_BYTES: u64 = 72;

/// The program of one rank.
#[derive(Clone, Copy)]
pub struct Part<'a> {
    pub manifest: &'a Manifest,
    pub code: &'a [u8],
    /// Laid out by [`weight_offsets`].
    pub weights: &'a [&'a [u8]],
}

/// A [`Part`] that may have several entries and CPUs.
#[doc(hidden)]
#[derive(Clone, Copy)]
pub struct CatalogPart<'a> {
    pub catalog: &'a Catalog,
    pub code: &'a [u8],
    pub weights: &'a [&'a [u8]],
}

/// Writes an artifact with a part for each rank. With one part, it is what [`write_artifact`](super::write_artifact) writes.
///
/// An inconsistent manifest is an error of kind [`io::ErrorKind::InvalidInput`].
pub fn write_ranks(out: &mut impl Write, parts: &[Part]) -> io::Result<()> {
    let catalogs: Vec<_> = parts.iter().map(|part| Catalog::from(part.manifest.clone())).collect();
    let parts = parts.iter().zip(&catalogs);
    let parts: Vec<_> =
        parts.map(|(&Part { code, weights, .. }, catalog)| CatalogPart { catalog, code, weights }).collect();
    write_ranks_with(out, &parts, &Metadata::default())
}

/// As [`write_ranks`], and stores `metadata` too.
#[doc(hidden)]
pub fn write_ranks_with(out: &mut impl Write, parts: &[CatalogPart], metadata: &Metadata) -> io::Result<()> {
    match parts {
        [] => return Err(io::Error::new(io::ErrorKind::InvalidInput, "an artifact needs at least one rank")),
        [only] => return write_alone(out, only, metadata),
        _ => {}
    }
    let ranks = parts.len();
    let json = |(rank, part): (usize, &CatalogPart)| checked_json(part, metadata, Seat { rank, ranks });
    let manifests = parts.iter().enumerate().map(json).collect::<io::Result<Vec<_>>>()?;

    let mut body = Body { sections: Vec::new(), end: HEADER_BYTES + ranks as u64 * ENTRY_BYTES + CHECKSUM_BYTES };
    let mut entries = Vec::new();
    for (part, json) in parts.iter().zip(&manifests) {
        let sections = [Contents::plain(json), Contents::plain(part.code), Contents::weights(part.weights)];
        entries.extend(sections.map(|contents| body.place(contents)));
    }

    let mut index = [&MAGIC[..], &FORMAT_VERSION.to_le_bytes(), &abi::VERSION.to_le_bytes()].concat();
    let places = entries.iter().flat_map(|section| [section.offset, section.bytes, section.checksum]);
    index.extend([ranks as u64, body.end].into_iter().chain(places).flat_map(u64::to_le_bytes));

    let mut out = PageWriter::new(out);
    out.put(&index)?;
    out.put(&xxh3_64(&index).to_le_bytes())?;
    for (section, contents) in &body.sections {
        out.pad_to(section.offset)?;
        contents.runs().try_for_each(|run| out.put(run))?;
    }
    out.finish()
}

/// Where some bytes are in the file.
#[derive(Clone, Copy)]
pub(super) struct Section {
    pub offset: u64,
    pub bytes: u64,
    pub checksum: u64,
}

impl Section {
    pub fn range(&self) -> Range<u64> {
        self.offset..self.offset + self.bytes
    }
}

/// The bytes of a section, which are never joined in memory.
#[derive(PartialEq)]
struct Contents<'a> {
    pieces: Cow<'a, [&'a [u8]]>,
    is_weights: bool,
}

impl<'a> Contents<'a> {
    fn plain(bytes: &'a [u8]) -> Self {
        Self { pieces: Cow::Owned(vec![bytes]), is_weights: false }
    }

    fn weights(weights: &'a [&'a [u8]]) -> Self {
        Self { pieces: Cow::Borrowed(weights), is_weights: true }
    }

    /// The pieces and the zeros around them. Those at the end let a vector load run past the last weight.
    fn runs(&self) -> impl Iterator<Item = &[u8]> {
        const ZEROS: &[u8] = &[0; ALIGNMENT];
        let offsets = weight_offsets(self.pieces.iter().map(|piece| piece.len()));
        let padded = offsets.into_iter().zip(self.pieces.iter()).scan(0, |end, (offset, &piece)| {
            let gap = &ZEROS[..(offset - *end) as usize];
            *end = offset + piece.len() as u64;
            Some([gap, piece])
        });
        padded.flatten().chain(self.is_weights.then_some(ZEROS))
    }
}

/// All that follows the index.
struct Body<'a> {
    sections: Vec<(Section, Contents<'a>)>,
    end: u64,
}

impl<'a> Body<'a> {
    /// Appends a section, unless there is an equal one.
    fn place(&mut self, contents: Contents<'a>) -> Section {
        // Ranks often have the very same weights, which then need not be read again.
        let is_same_memory = |other: &Contents| {
            let places = |contents: &Contents| Vec::from_iter(contents.pieces.iter().map(|piece| piece.as_ptr_range()));
            other.is_weights == contents.is_weights && places(other) == places(&contents)
        };
        if let Some((section, _)) = self.sections.iter().find(|(_, other)| is_same_memory(other)) {
            return *section;
        }
        let mut hash = Xxh3Default::new();
        contents.runs().for_each(|run| hash.update(run));
        let checksum = hash.digest();
        let mut placed = self.sections.iter();
        if let Some((section, _)) = placed.find(|(section, other)| section.checksum == checksum && *other == contents) {
            return *section;
        }
        let (alignment, padding) = if contents.is_weights { (PAGE_BYTES, ALIGNMENT as u64) } else { (1, 0) };
        let bytes = weight_bytes(&contents.pieces) + padding;
        let section = Section { offset: self.end.next_multiple_of(alignment), bytes, checksum };
        self.end = section.offset + bytes;
        self.sections.push((section, contents));
        section
    }
}
