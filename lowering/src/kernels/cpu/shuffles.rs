//! Lanes that lie near each other in memory, but not side by side. Whole vectors and a few shuffles serve them several
//! times faster than a gather does.

use dynopt_passes::index::{Index, LaneOffset};
use dynopt_shapes::Expr;

use crate::code::{Num, Reg};
use crate::kernels::Kernel;
use crate::kernels::positions::Lanes;
use crate::kernels::regularity::SHORT_STRIDE;

/// Adjacent elements, which one load reads.
struct Chunk<'o> {
    far: &'o Expr,
    start: i64,
    width: usize,
}

impl Chunk<'_> {
    fn lane_of(&self, offset: &LaneOffset) -> Option<usize> {
        usize::try_from(offset.near - self.start).ok().filter(|&lane| lane < self.width && offset.far == *self.far)
    }
}

/// Loads that cover the offsets, and read nothing beyond the outermost, if a few do.
fn chunks(offsets: &[LaneOffset]) -> Option<Vec<Chunk<'_>>> {
    let mut chunks: Vec<Chunk<'_>> = Vec::new();
    for LaneOffset { far, .. } in offsets {
        if chunks.iter().any(|chunk| chunk.far == far) {
            continue;
        }
        let near = || offsets.iter().filter(|offset| offset.far == *far).map(|offset| offset.near);
        let (start, end) = (near().min()?, near().max()? + 1);
        let width = (1 << (end - start).ilog2()).min(offsets.len() as i64);
        if width == 1 || end - start > width * (SHORT_STRIDE - chunks.len() as i64) {
            return None;
        }
        let chunk = |start: i64| Chunk { far, start: start.min(end - width), width: width as usize };
        chunks.extend((start..end).step_by(width as usize).map(chunk));
    }
    Some(chunks)
}

/// Lane `i` of the result is lane `picks[i].1` of vector `picks[i].0`. The result is as long as each vector.
fn picked<'c>(vectors: &[Reg<'c>], picks: &[(usize, usize)]) -> Reg<'c> {
    let first = vectors[0].shuffle(vectors[0], picks.iter().map(|&(_, lane)| lane));
    vectors.iter().enumerate().skip(1).fold(first, |result, (number, &vector)| {
        let source =
            |(own, &(from, lane)): (usize, &(usize, usize))| if from == number { picks.len() + lane } else { own };
        result.shuffle(vector, picks.iter().enumerate().map(source))
    })
}

/// The elements of a chunk that any lane of the mask reads.
fn mask_of<'c>(chunk: &Chunk<'_>, offsets: &[LaneOffset], mask: Reg<'c>) -> Reg<'c> {
    let mut readers = vec![Vec::new(); chunk.width];
    for (lane, offset) in offsets.iter().enumerate() {
        chunk.lane_of(offset).inspect(|&element| readers[element].push(lane));
    }
    let none = mask.like(0.0);
    let turn = |turn| mask.shuffle(none, readers.iter().map(|lanes| lanes.get(turn).copied().unwrap_or(mask.lanes)));
    let turns = readers.iter().map(Vec::len).max().unwrap_or(0);
    (1..turns).map(turn).fold(turn(0), |any, more| any | more)
}

impl<'c> Kernel<'c> {
    pub fn load_shuffled(&self, buffer: Reg<'c>, num: Num, element: &Index, lanes: Lanes<'c>) -> Option<Reg<'c>> {
        let offsets = self.lane_offsets(element, lanes).filter(|_| !self.device.is_gpu())?;
        let chunks = chunks(&offsets)?;
        let pick =
            |offset| chunks.iter().enumerate().find_map(|(number, chunk)| Some((number, chunk.lane_of(offset)?)));
        let picks: Vec<_> = offsets.iter().map(pick).collect::<Option<_>>()?;
        let first = buffer.offset(num, self.first_lane(element));
        let load = |chunk: &Chunk<'_>| {
            let mask = lanes.mask.map(|mask| mask_of(chunk, &offsets, mask));
            let loaded = first.offset(num, self.size(chunk.far) + chunk.start).load(num, chunk.width, mask);
            loaded.shuffle(loaded, (0..lanes.count).map(|lane| lane % chunk.width))
        };
        Some(picked(&chunks.iter().map(load).collect::<Vec<_>>(), &picks))
    }

    /// For lanes that an index picks from one row of a buffer of this shape. Wherever they turn out to lie within two vectors,
    /// as in resizing, those are loaded and permuted.
    pub fn load_picked(
        &self,
        buffer: Reg<'c>,
        num: Num,
        shape: &[Expr],
        element: &Index,
        lanes: Lanes<'c>,
    ) -> Option<Reg<'c>> {
        const LEAST_LANES: usize = 8;
        let is_one_register = !self.device.is_gpu() && num.bytes() == 4 && lanes.count == self.lanes();
        if !is_one_register || lanes.count < LEAST_LANES || self.lane_offsets(element, lanes).is_some() {
            return None;
        }
        let (moving, fixed): (Vec<_>, _) = element
            .terms
            .iter()
            .cloned()
            .partition(|term| !self.is_uniform(&Index { terms: vec![term.clone()], offset: Expr::int(0) }, lanes));
        if !matches!(&moving[..], [(_, factor)] if factor.as_int() == Some(1)) {
            return None;
        }
        let (code, count) = (self.code, lanes.count as i64);
        let row = self.first_lane(&Index { terms: fixed, offset: element.offset.clone() });
        let columns = self.each_lane(&Index { terms: moving, offset: Expr::int(0) }, lanes);
        let (first, mask) =
            (columns.lane(code.int(0)), lanes.mask.unwrap_or_else(|| code.flag(true).splat(lanes.count)));
        let (start, size) = (row + first, self.size(&self.product(shape)));
        let is_near = !(!(columns - first).unsigned_lt(2 * count) & mask).any()
            & start.unsigned_lt((size - (2 * count - 1)).max(0));
        let permuted = || {
            let [low, high] = [0, count].map(|at| buffer.offset(num, start + at).load(Num::F32, lanes.count, None));
            vec![low.permute(high, (columns - first).resize(Num::I32, false)).reinterpret(num).when_or(mask, 0.0)]
        };
        let gathered = || vec![buffer.offset(num, row).offset(num, columns).load(num, lanes.count, lanes.mask)];
        Some(code.branch(is_near, &[code.number(num, 0.0).splat(lanes.count)], permuted, gathered)[0])
    }
}

/// Stores the first lane of each vector, then the second of each, and so on.
pub(super) fn store_interleaved<'c>(place: Reg<'c>, vectors: &[Reg<'c>], lanes: Lanes<'c>) {
    if lanes.count == 1 {
        return (0..).zip(vectors).for_each(|(at, &element): (i64, _)| place.set(at, element));
    }
    let vectors: Vec<_> = vectors.iter().map(|vector| vector.splat(lanes.count)).collect();
    let picks: Vec<_> = (0..vectors.len() * lanes.count).map(|at| (at % vectors.len(), at / vectors.len())).collect();
    for (number, picks) in picks.chunks(lanes.count).enumerate() {
        let mask = lanes.mask.map(|mask| mask.shuffle(mask, picks.iter().map(|&(_, lane)| lane)));
        place.offset(vectors[0].num, (number * lanes.count) as i64).store(picked(&vectors, picks), mask);
    }
}
