//! The same program for another CPU, and how its weights follow from the stored ones.
//!
//! CPUs differ in the width of the panels that their matrix kernels read. A file holds one CPU's weights, and another's
//! are cut from those when it is loaded.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::{Catalog, ManifestError, Seat};
use crate::abi::ALIGNMENT;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Variant {
    #[serde(rename = "manifest")]
    pub catalog: Catalog,
    /// Within the code section.
    pub code: Range<usize>,
    /// In the order in which its code expects them.
    pub weights: Vec<WeightSource>,
}

/// Where one weight comes from.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct WeightSource {
    /// In the weight section.
    pub offset: usize,
    matrices: usize,
    lines: usize,
    stored: Panels,
    own: Panels,
}

/// The rows of a matrix, cut into strips that are stored one after another. Zeros fill up the last. A weight that is
/// only copied counts as one line of one panel.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
struct Panels {
    count: usize,
    line_bytes: usize,
}

/// A weight's shape, and its bytes.
pub type Weight<'a> = (&'a [usize], &'a [u8]);

impl Variant {
    #[doc(hidden)]
    pub fn new(catalog: Catalog, code: Range<usize>, weights: Vec<WeightSource>) -> Self {
        Self { catalog, code, weights }
    }

    pub(super) fn validate(&self, stored_bytes: u64, seat: Seat) -> Result<(), ManifestError> {
        let add = |end: usize, source: &WeightSource| {
            let stored_end = source.offset.checked_add(source.checked_bytes(source.stored)?)?;
            let own_end = end.checked_next_multiple_of(ALIGNMENT)?.checked_add(source.checked_bytes(source.own)?)?;
            (stored_end as u64 <= stored_bytes).then_some(own_end)
        };
        let own_bytes = self.weights.iter().try_fold(0, add).filter(|_| self.catalog.other_cpus.is_empty());
        let own_bytes = own_bytes.ok_or_else(|| ManifestError::Variant(self.catalog.target().cpu.clone()))?;
        self.catalog.validate(own_bytes as u64, seat)
    }
}

impl WeightSource {
    #[doc(hidden)]
    pub fn copy(offset: usize, bytes: usize) -> Self {
        let whole = Panels { count: 1, line_bytes: bytes };
        Self { offset, matrices: 1, lines: 1, stored: whole, own: whole }
    }

    /// How to make `own` from the weight that is stored at `offset`, if each can be made from the other.
    #[doc(hidden)]
    pub fn find(own: Weight<'_>, stored: Weight<'_>, offset: usize) -> Option<Self> {
        if own.1 == stored.1 {
            return Some(Self::copy(offset, own.1.len()));
        }
        let ((matrices, lines, own_panels), (same_matrices, same_lines, stored_panels)) = (split(own)?, split(stored)?);
        let source = Self { offset, matrices, lines, stored: stored_panels, own: own_panels };
        let nonzero = |bytes: &[u8]| bytes.iter().filter(|&&byte| byte != 0).count();
        let suits = (matrices, lines) == (same_matrices, same_lines)
            && source.runs().all(|(from, to)| stored.1[from] == own.1[to])
            // So whatever columns only the wider one has are zeros.
            && nonzero(own.1) == nonzero(stored.1);
        suits.then_some(source)
    }

    fn checked_bytes(&self, panels: Panels) -> Option<usize> {
        let counts = [self.matrices, self.lines, panels.count];
        counts.into_iter().try_fold(panels.line_bytes, |bytes, count| bytes.checked_mul(count).filter(|_| count > 0))
    }

    pub(crate) fn stored_range(&self) -> Range<usize> {
        self.offset..self.offset + self.matrices * self.lines * self.stored.row_bytes()
    }

    pub(crate) fn own_bytes(&self) -> usize {
        self.matrices * self.lines * self.own.row_bytes()
    }

    /// The bytes that the two have in common: where each run of them is in the stored weight, and in the own one.
    pub(crate) fn runs(self) -> impl Iterator<Item = (Range<usize>, Range<usize>)> {
        let Self { matrices, lines, stored, own, .. } = self;
        let common = stored.row_bytes().min(own.row_bytes());
        let strip_from = move |column: usize| {
            (column < common).then(|| column..stored.end_of_panel(column).min(own.end_of_panel(column)))
        };
        let strips = move || std::iter::successors(strip_from(0), move |strip| strip_from(strip.end));
        let runs_of = move |(matrix, strip): (usize, Range<usize>)| {
            let [from, to] = [stored, own].map(|panels| panels.first_line(matrix, lines, strip.start));
            let run = move |start: usize| start..start + strip.len();
            (0..lines).map(move |line| (run(from + line * stored.line_bytes), run(to + line * own.line_bytes)))
        };
        let matrices = if common == 0 { 0..0 } else { 0..matrices };
        matrices.flat_map(move |matrix| strips().map(move |strip| (matrix, strip))).flat_map(runs_of)
    }
}

/// Columns are counted in bytes here.
impl Panels {
    fn row_bytes(self) -> usize {
        self.count * self.line_bytes
    }

    fn end_of_panel(self, column: usize) -> usize {
        (column / self.line_bytes + 1) * self.line_bytes
    }

    fn first_line(self, matrix: usize, lines: usize, column: usize) -> usize {
        (matrix * self.count + column / self.line_bytes) * lines * self.line_bytes + column % self.line_bytes
    }
}

/// Takes a weight for `[..., panels, lines, line]`, and counts its matrices and the lines of each panel.
fn split((shape, bytes): Weight<'_>) -> Option<(usize, usize, Panels)> {
    let (batch, &[count, lines, _]) = shape.split_last_chunk().filter(|_| !bytes.is_empty())?;
    let matrices: usize = batch.iter().product();
    Some((matrices, lines, Panels { count, line_bytes: bytes.len() / (matrices * count * lines) }))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn panels_of_another_width_are_recognised() {
        // Two rows of five columns, in panels of three and of two.
        let (threes, twos) = ([1, 2, 3, 6, 7, 8, 4, 5, 0, 9, 10, 0], [1, 2, 6, 7, 3, 4, 8, 9, 5, 0, 10, 0]);
        let find = |own: &[u8]| WeightSource::find((&[own.len() / 4, 2, 2], own), (&[2, 2, 3], &threes), 0);
        let (source, mut cut) = (find(&twos).unwrap(), [0; 12]);
        source.runs().for_each(|(from, to)| cut[to].copy_from_slice(&threes[from]));
        assert_eq!(cut, twos);
        assert_eq!(find(&[1, 2, 6, 7, 3, 4, 8, 9, 10, 0, 5, 0]), None);
        // The fifth column could not be restored from these.
        assert_eq!(find(&twos[..8]), None);
    }
}
