//! Takes the code and the weights for this machine from an artifact that has several CPUs.

use std::ops::Range;
use std::sync::OnceLock;

use super::{ArtifactError, Contents, Sections, weight_offsets};
use crate::manifest::WeightSource;
use crate::memory::Block;
use crate::{LoadFailure, cpu};

/// What it takes to restore a file whose weights have been cut for another CPU, so that they are in memory once.
pub(crate) struct Original {
    length: usize,
    /// Where the weight section starts.
    start: usize,
    weights: Vec<Placed>,
    /// The offset and the bytes of all that those weights lack.
    rest: Vec<(usize, Vec<u8>)>,
    restored: OnceLock<Vec<u8>>,
}

/// A weight, and its place among those of the CPU.
type Placed = (WeightSource, Range<usize>);

impl Sections {
    /// Makes these the sections of the first CPU that this machine suits. Returns that one's part of the code.
    pub fn choose_cpu<'a>(&mut self, code: &'a [u8]) -> Result<&'a [u8], LoadFailure> {
        let chosen = cpu::choose(self.catalog.targets())?;
        let mut others = std::mem::take(&mut self.catalog.other_cpus);
        let mut range = 0..others.first().map_or(code.len(), |next| next.code.start);
        if let Some(position) = chosen.checked_sub(1) {
            let variant = others.swap_remove(position);
            self.cut_weights(&variant.weights)?;
            (self.catalog, range) = (variant.catalog, variant.code);
        }
        Ok(code.get(range).ok_or(ArtifactError::Sizes)?)
    }

    fn cut_weights(&mut self, sources: &[WeightSource]) -> Result<(), LoadFailure> {
        let place = |(&source, at): (&WeightSource, u64)| (source, at as usize..at as usize + source.own_bytes());
        let offsets = weight_offsets(sources.iter().map(WeightSource::own_bytes));
        let weights: Vec<_> = sources.iter().zip(offsets).map(place).collect();
        let length = weights.last().map_or(0, |(_, place)| place.end);
        let mut block = Block::zeroed(length).map_err(LoadFailure::Memory)?;
        for (source, place) in &weights {
            let stored = &self.contents[self.weights.start..][source.stored_range()];
            let own = &mut block.bytes_mut()[place.clone()];
            source.runs().for_each(|(from, to)| own[to].copy_from_slice(&stored[from]));
        }
        self.original = Some(Original::new(&self.contents, self.weights.start, weights));
        (self.contents, self.weights) = (Contents::Copied { block, length }, 0..length);
        Ok(())
    }

    /// The contents, as they were read.
    pub fn as_read(&self) -> &[u8] {
        self.original.as_ref().map_or(&self.contents, |original| original.restore(&self.contents))
    }
}

impl Original {
    fn new(file: &[u8], start: usize, weights: Vec<Placed>) -> Self {
        let in_file = |range: Range<usize>| start + range.start..start + range.end;
        let mut taken: Vec<_> = weights.iter().map(|(source, _)| in_file(source.stored_range())).collect();
        taken.sort_by_key(|range| range.start);
        taken.push(file.len()..file.len());
        let (mut rest, mut end) = (Vec::new(), 0);
        for range in taken {
            if range.start > end {
                rest.push((end, file[end..range.start].to_vec()));
            }
            end = end.max(range.end);
        }
        Self { length: file.len(), start, weights, rest, restored: OnceLock::new() }
    }

    fn restore(&self, cut: &[u8]) -> &[u8] {
        if let Some(file) = self.restored.get() {
            return file;
        }
        // This is done outside the cell's lock, which a forked child could find taken.
        let mut file = vec![0; self.length];
        self.rest.iter().for_each(|(offset, bytes)| file[*offset..][..bytes.len()].copy_from_slice(bytes));
        for (source, place) in &self.weights {
            let (stored, own) = (&mut file[self.start..][source.stored_range()], &cut[place.clone()]);
            source.runs().for_each(|(to, from)| stored[to].copy_from_slice(&own[from]));
        }
        self.restored.get_or_init(|| file)
    }
}
