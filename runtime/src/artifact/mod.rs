//! The `.dynx` file: a header, the manifest, code, weights and a checksum. See `docs/file-format.md`.

mod choice;
mod contents;
mod description;
mod ranks;
mod read_part;
mod summary;

use std::io::{self, Write};
use std::ops::Range;

use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::Xxh3Default;

use crate::LoadFailure;
use crate::abi::{self, ALIGNMENT};
use crate::manifest::{Catalog, Manifest, ManifestError, Metadata, Seat};
use crate::memory::HUGE_PAGE;
use contents::Contents;
pub(crate) use contents::Source;
pub(crate) use description::is_for_one_rank;
pub use description::{Description, RankDescription};
pub use ranks::{CatalogPart, Part, write_ranks, write_ranks_with};
pub(crate) use read_part::read_part;

const MAGIC: &[u8; 8] = b"\x89DYNX\r\n\x1a";
const FORMAT_VERSION: u32 = 1;
const HEADER_BYTES: u64 = 40;
const CHECKSUM_BYTES: u64 = 8;
const PAGE_BYTES: u64 = 4096;

/// Why some bytes are not a usable artifact.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum ArtifactError {
    #[error("it is not a dynopt artifact; make one with `dynopt MODEL -o MODEL.dynx`")]
    Foreign,
    #[error("it has {what} version {found}, but this runtime reads version 1 to {supported}; compile it again")]
    Version { what: &'static str, found: u32, supported: u32 },
    #[error("it is truncated: it has {found} bytes of at least {expected}")]
    Truncated { found: u64, expected: u64 },
    #[error("it is corrupt: its checksum does not match")]
    Checksum,
    #[error("it is corrupt: the sizes in its header do not add up to its length")]
    Sizes,
    #[error("its manifest cannot be read: {0}")]
    Json(#[from] serde_json::Error),
    #[error("its manifest is inconsistent: {0}")]
    Manifest(#[from] ManifestError),
    #[error("{}", wrong_rank_count(*compiled, *running))]
    RankCount { compiled: usize, running: usize },
}

fn wrong_rank_count(compiled: usize, running: usize) -> String {
    let start = format!("start it with Open MPI's `mpirun -n {compiled}`");
    match (compiled, running) {
        (1, _) => {
            format!("it was compiled for 1 rank, but {running} are running; compile it with Options::ranks({running})")
        }
        (_, 1) => format!("it was compiled for {compiled} ranks, but 1 is running; {start}"),
        _ => format!("it was compiled for {compiled} ranks, but {running} are running; {start}"),
    }
}

/// Where [`write_artifact`] puts weights of these sizes in bytes, from the start of the weight section.
pub fn weight_offsets(sizes: impl IntoIterator<Item = usize>) -> Vec<u64> {
    let mut end = 0u64;
    let place = |size| {
        let offset = end.next_multiple_of(ALIGNMENT as u64);
        end = offset + size as u64;
        offset
    };
    sizes.into_iter().map(place).collect()
}

/// Writes a whole artifact. `code` is an ELF shared object that follows [`abi`].
///
/// An inconsistent manifest is an error of kind [`io::ErrorKind::InvalidInput`].
pub fn write_artifact(out: &mut impl Write, manifest: &Manifest, code: &[u8], weights: &[&[u8]]) -> io::Result<()> {
    write_ranks(out, &[Part { manifest, code, weights }])
}

fn write_alone(out: &mut impl Write, part: &CatalogPart, metadata: &Metadata) -> io::Result<()> {
    let CatalogPart { code, weights, .. } = *part;
    let offsets = weight_offsets(weights.iter().map(|weight| weight.len()));
    let json = checked_json(part, metadata, Seat::ALONE)?;
    let sizes = [json.len() as u64, code.len() as u64, weight_bytes(weights)];
    let layout = Layout::of(sizes).ok_or(io::ErrorKind::FileTooLarge)?;

    let mut out = PageWriter::new(out);
    out.put(MAGIC)?;
    out.put(&FORMAT_VERSION.to_le_bytes())?;
    out.put(&abi::VERSION.to_le_bytes())?;
    out.put(sizes.map(u64::to_le_bytes).as_flattened())?;
    out.put(&json)?;
    out.put(code)?;
    for (offset, weight) in offsets.iter().zip(weights) {
        out.pad_to(layout.weights + offset)?;
        out.put(weight)?;
    }
    out.pad_to(layout.checksum)?;
    out.finish_with_checksum()
}

fn weight_bytes(weights: &[&[u8]]) -> u64 {
    let offsets = weight_offsets(weights.iter().map(|weight| weight.len()));
    offsets.last().zip(weights.last()).map_or(0, |(at, last)| at + last.len() as u64)
}

fn checked_json(
    &CatalogPart { catalog, weights, .. }: &CatalogPart,
    metadata: &Metadata,
    seat: Seat,
) -> io::Result<Vec<u8>> {
    #[derive(Serialize)]
    struct Stored<'a> {
        #[serde(flatten)]
        catalog: &'a Catalog,
        #[serde(skip_serializing_if = "Option::is_none")]
        metadata: Option<&'a Metadata>,
    }

    let checked = catalog.validate(weight_bytes(weights), seat);
    checked.map_err(|error| io::Error::new(io::ErrorKind::InvalidInput, error))?;
    let json =
        serde_json::to_vec(&Stored { catalog, metadata: (*metadata != Metadata::default()).then_some(metadata) })?;
    // An expression past the parser's limits is better refused now than when the artifact is loaded.
    serde_json::from_slice::<Catalog>(&json)?;
    Ok(json)
}

fn read_json(json: &[u8], weight_bytes: u64, seat: Seat) -> Result<(Catalog, Metadata), ArtifactError> {
    #[derive(Deserialize)]
    struct Rest {
        #[serde(default)]
        metadata: Metadata,
    }

    let catalog: Catalog = serde_json::from_slice(json)?;
    catalog.validate(weight_bytes, seat)?;
    Ok((catalog, serde_json::from_slice::<Rest>(json)?.metadata))
}

/// What one process needs of an artifact, verified.
pub(crate) struct Sections {
    pub catalog: Catalog,
    pub metadata: Metadata,
    /// The whole of an artifact for one rank. Otherwise this rank's weights, with the padding that follows them.
    pub contents: Contents,
    /// Where the weight section is in `contents`.
    pub weights: Range<usize>,
    /// Identifies the artifact.
    pub checksum: u64,
    /// Set once `contents` are only the weights of a CPU other than the first.
    original: Option<choice::Original>,
}

/// Also returns the code.
pub(crate) fn read_artifact(source: &Source) -> Result<(Sections, Vec<u8>), LoadFailure> {
    let found = source.length()?;
    let header = source.read(0..found.min(HEADER_BYTES))?;
    if check_versions(&header, found)? == ranks::FORMAT_VERSION {
        let (_, compiled) = read_part::read_index(source, &header, found)?;
        return Err(ArtifactError::RankCount { compiled, running: 1 }.into());
    }
    let (layout, [json_bytes, code_bytes, weight_bytes]) = Layout::read(&header, found)?;
    let (contents, checksum) = source.load(0..layout.end, layout.checksum as usize)?;
    // The file may have been rewritten since its header was read.
    if !contents.ends_with(&checksum.to_le_bytes()) || !contents.starts_with(&header) {
        return Err(ArtifactError::Checksum.into());
    }
    let (json, rest) = contents[HEADER_BYTES as usize..].split_at(json_bytes as usize);
    let (catalog, metadata) = read_json(json, weight_bytes, Seat::ALONE)?;
    let code = rest[..code_bytes as usize].to_vec();
    let weights = layout.weights as usize..(layout.weights + weight_bytes) as usize;
    Ok((Sections { catalog, metadata, contents, weights, checksum, original: None }, code))
}

/// Returns the format of a file of `length` bytes, which starts with `header`.
fn check_versions(header: &[u8], length: u64) -> Result<u32, ArtifactError> {
    if header.is_empty() || !MAGIC.starts_with(&header[..header.len().min(MAGIC.len())]) {
        return Err(ArtifactError::Foreign);
    }
    if length < HEADER_BYTES {
        return Err(ArtifactError::Truncated { found: length, expected: HEADER_BYTES });
    }
    let [format, abi] = [8, 12].map(|at| u32::from_le_bytes(array_at(header, at)));
    for (what, found, supported) in [("format", format, ranks::FORMAT_VERSION), ("ABI", abi, abi::VERSION)] {
        if !(1..=supported).contains(&found) {
            return Err(ArtifactError::Version { what, found, supported });
        }
    }
    Ok(format)
}

fn array_at<const N: usize>(file: &[u8], at: usize) -> [u8; N] {
    std::array::from_fn(|index| file[at + index])
}

/// Offsets in the file.
struct Layout {
    weights: u64,
    checksum: u64,
    end: u64,
}

impl Layout {
    /// Of a file of `found` bytes. Also returns the sizes of the manifest, the code and the weights.
    fn read(header: &[u8], found: u64) -> Result<(Self, [u64; 3]), ArtifactError> {
        let sizes = [16, 24, 32].map(|at| u64::from_le_bytes(array_at(header, at)));
        let layout = Self::of(sizes).filter(|layout| found <= layout.end).ok_or(ArtifactError::Sizes)?;
        if found < layout.end {
            Err(ArtifactError::Truncated { found, expected: layout.end })
        } else {
            Ok((layout, sizes))
        }
    }

    fn of([json, code, weights]: [u64; 3]) -> Option<Self> {
        let start = HEADER_BYTES.checked_add(json)?.checked_add(code)?.checked_next_multiple_of(PAGE_BYTES)?;
        // The padding lets a vector load run past the last weight.
        let checksum = start.checked_add(weights)?.checked_add(ALIGNMENT as u64)?;
        Some(Self { weights: start, checksum, end: checksum.checked_add(CHECKSUM_BYTES)? })
    }
}

/// Hashes what it writes, and writes a huge page at a time. Linux then caches the file in huge pages where
/// the file system allows it, and they are faster to copy or map.
struct PageWriter<'a> {
    out: &'a mut dyn Write,
    page: Vec<u8>,
    hash: Xxh3Default,
    position: u64,
}

impl<'a> PageWriter<'a> {
    fn new(out: &'a mut dyn Write) -> Self {
        Self { out, page: Vec::new(), hash: Xxh3Default::new(), position: 0 }
    }

    fn put(&mut self, mut bytes: &[u8]) -> io::Result<()> {
        self.hash.update(bytes);
        self.position += bytes.len() as u64;
        while let Some((head, rest)) = bytes.split_at_checked(HUGE_PAGE - self.page.len()) {
            self.page.extend_from_slice(head);
            self.out.write_all(&self.page)?;
            self.page.clear();
            bytes = rest;
        }
        self.page.extend_from_slice(bytes);
        Ok(())
    }

    fn pad_to(&mut self, position: u64) -> io::Result<()> {
        self.put(&vec![0; (position - self.position) as usize])
    }

    fn finish_with_checksum(mut self) -> io::Result<()> {
        self.put(&self.hash.digest().to_le_bytes())?;
        self.finish()
    }

    fn finish(self) -> io::Result<()> {
        self.out.write_all(&self.page)
    }
}
