//! Says what an artifact holds, without loading its code.

use std::ops::Range;
use std::path::Path;

use serde::Serialize;

use super::read_part::{read_index, sections_of};
use super::{ArtifactError, HEADER_BYTES, Layout, Source, array_at, check_versions, ranks, read_json};
use crate::abi::ALIGNMENT;
use crate::manifest::{Catalog, Seat};
use crate::stack::with_enough_stack;
use crate::{LoadError, LoadFailure, Metadata, cpu};

/// An artifact for any machine and any number of ranks, which has passed its checksums.
#[derive(Debug, Serialize)]
#[non_exhaustive]
pub struct Description {
    pub format_version: u32,
    pub abi_version: u32,
    pub file_bytes: u64,
    pub metadata: Metadata,
    /// The CPU whose code this machine would run, if there is one.
    pub chosen_cpu: Option<String>,
    /// There is at least one.
    pub ranks: Vec<RankDescription>,
}

#[derive(Debug, Serialize)]
#[non_exhaustive]
pub struct RankDescription {
    #[serde(rename = "manifest")]
    pub catalog: Catalog,
    pub code_bytes: u64,
    pub weight_bytes: u64,
}

impl Description {
    /// Reads the whole file, but holds little of it at a time.
    pub fn read(path: impl AsRef<Path>) -> Result<Self, LoadError> {
        let path = path.as_ref();
        with_enough_stack(|| Self::of(&Source::open(path)?)).map_err(|cause| LoadError { path: path.to_owned(), cause })
    }

    pub fn json(&self) -> String {
        with_enough_stack(|| serde_json::to_string(self)).expect("every map has strings for keys")
    }

    fn of(source: &Source) -> Result<Self, LoadFailure> {
        let file_bytes = source.length()?;
        let header = source.read(0..file_bytes.min(HEADER_BYTES))?;
        let format_version = check_versions(&header, file_bytes)?;
        let abi_version = u32::from_le_bytes(array_at(&header, 12));
        let (metadata, chosen_cpu, ranks) = Default::default();
        let mut described = Self { format_version, abi_version, file_bytes, metadata, chosen_cpu, ranks };
        let verify = |range: Range<u64>, checksum: u64| -> Result<(), LoadFailure> {
            if source.checksum(range)? == checksum { Ok(()) } else { Err(ArtifactError::Checksum.into()) }
        };
        let mut add = |json: Range<u64>, code_bytes, weight_bytes, seat| -> Result<(), LoadFailure> {
            let (catalog, metadata) = read_json(&source.read(json)?, weight_bytes, seat)?;
            let chosen = cpu::choose(catalog.targets()).ok().and_then(|position| catalog.targets().nth(position));
            (described.metadata, described.chosen_cpu) = (metadata, chosen.map(|target| target.cpu.clone()));
            described.ranks.push(RankDescription { catalog, code_bytes, weight_bytes });
            Ok(())
        };
        if format_version == ranks::FORMAT_VERSION {
            let (index, ranks) = read_index(source, &header, file_bytes)?;
            for rank in 0..ranks {
                let sections @ [json, code, weights] = sections_of(&index, rank, file_bytes)?;
                sections.iter().try_for_each(|section| verify(section.range(), section.checksum))?;
                add(json.range(), code.bytes, weights.bytes - ALIGNMENT as u64, Seat { rank, ranks })?;
            }
        } else {
            let (layout, [json_bytes, code_bytes, weight_bytes]) = Layout::read(&header, file_bytes)?;
            verify(0..layout.checksum, u64::from_le_bytes(array_at(&source.read(layout.checksum..layout.end)?, 0)))?;
            add(HEADER_BYTES..HEADER_BYTES + json_bytes, code_bytes, weight_bytes, Seat::ALONE)?;
        }
        if described.ranks.is_empty() { Err(ArtifactError::Sizes.into()) } else { Ok(described) }
    }
}

/// Judges by the header alone.
pub(crate) fn is_for_one_rank(path: &Path) -> bool {
    let format = || -> Result<u32, LoadFailure> {
        let source = Source::open(path)?;
        Ok(check_versions(&source.read(0..HEADER_BYTES)?, source.length()?)?)
    };
    format().is_ok_and(|format| format != ranks::FORMAT_VERSION)
}
