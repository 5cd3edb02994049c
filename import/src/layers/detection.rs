//! What object detectors compute from boxes, and from samples at places that the data gives.

use super::pooling::Window;
use super::prelude::*;

/// Non-maximum suppression. The boxes are `[..., count, 4]`, best first, each as its low corner and its high corner.
/// It gives which `candidates` are kept: at most `limit`, of which none overlaps a better one by more than `overlap`.
pub fn survivors<'e>(
    boxes: Tensor<'e>,
    candidates: Tensor<'e>,
    overlap: &Operand<'e>,
    limit: &Operand<'e>,
) -> Result<Tensor<'e>> {
    let (emit, axis) = (boxes.emit, candidates.axis(-1)?);
    let sides = (0..4).map(|side| boxes.widen().at(axis + 1, side)).collect::<Result<Vec<_>>>()?;
    let area = |sides: &[Tensor<'e>]| (sides[2] - sides[0]) * (sides[3] - sides[1]);
    let (positions, count) = (emit.iota(candidates.size(axis))?, candidates.size(axis));
    // Each turn keeps the best box that is left in every row.
    let keep_one = |state: Vec<Tensor<'e>>| {
        let (turn, left, kept) = (state[0], state[1], state[2]);
        let best = left.select(positions, &count - 1).reduce(Combiner::Min, &[axis])?.unsqueeze(axis)?;
        let own = sides.iter().map(|side| side.take_along(axis, best)).collect::<Result<Vec<_>>>()?;
        let shared = |low: usize| (sides[low + 2].minimum(own[low + 2]) - sides[low].maximum(own[low])).maximum(0);
        let common = shared(0) * shared(1);
        let (is_best, is_covered) = (positions.eq(best), (common / (area(&sides) + area(&own) - common)).gt(overlap));
        Ok(vec![turn + 1, left & !is_best & !is_covered, kept | (left & is_best)])
    };
    let initial = [emit.tensor(0, Element::I64), candidates, emit.full(&candidates.shape(), false, Element::Bool)?];
    let goes_on = |state: Vec<Tensor<'e>>| Ok(state[0].lt(limit) & state[1].any(&state[1].all_axes())?);
    Ok(emit.repeat_while(&initial, goes_on, keep_one)?[2])
}

/// Pools each box of an image to one size, from bilinear samples.
pub struct RoiAlign {
    pub size: [Expr; 2],
    /// From the boxes' coordinates to the image's.
    pub scale: f64,
    /// Along each axis of a bin. If it is not positive, there is about one for each pixel.
    pub samples: i64,
    /// Whether a pixel's centre is half a pixel from its coordinate.
    pub is_centred: bool,
    /// Whether a bin gives the greatest of its weighted pixels, not the mean of its samples.
    pub takes_greatest: bool,
}

/// The samples along one axis, as `[boxes, bins, samples]`.
struct Samples<'e> {
    /// The two pixels of each, with their weights.
    taps: [(Tensor<'e>, Tensor<'e>); 2],
    /// A box may have fewer than the most.
    exists: Tensor<'e>,
    count: Tensor<'e>,
}

impl RoiAlign {
    /// Each box is `x1, y1, x2, y2`, in the image of the batch that `images` gives.
    pub fn apply<'e>(&self, x: Tensor<'e>, boxes: Tensor<'e>, images: Tensor<'e>) -> Result<Tensor<'e>> {
        let (pixels, [_, _, height, width]) = (x.widen().move_axis(1, 3)?, x.sizes()?);
        let boxes = boxes.cast(pixels.element()) * self.scale - if self.is_centred { 0.5 } else { 0.0 };
        let down = self.samples([boxes.at(1, 1)?, boxes.at(1, 3)?], &self.size[0], &height)?;
        let across = self.samples([boxes.at(1, 0)?, boxes.at(1, 2)?], &self.size[1], &width)?;
        // The axes are boxes, the two of bins, and the two of samples.
        let (of_rows, of_columns) = (|x: Tensor<'e>| x.keep(&[2, 4]), |x: Tensor<'e>| x.keep(&[1, 3]));
        let mut terms = Vec::new();
        for ((row, row_weight), (column, column_weight)) in
            down.taps.into_iter().flat_map(|row| across.taps.map(|column| (row, column)))
        {
            let values = pixels.gather(&[images.along(0, 5)?, of_rows(row)?, of_columns(column)?], false)?;
            terms.push(values * (of_rows(row_weight)? * of_columns(column_weight)?).unsqueeze(5)?);
        }
        let exists = (of_rows(down.exists)? & of_columns(across.exists)?).unsqueeze(5)?;
        let count = (down.count * across.count).unsqueeze(3)?;
        let pooled = if self.takes_greatest {
            let greatest = terms[1..].iter().fold(terms[0], |greatest, &term| greatest.maximum(term));
            count.gt(0).select(exists.select(greatest, f64::NEG_INFINITY).reduce(Combiner::Max, &[3, 4])?, 0)
        } else {
            exists.select(terms[0] + terms[1] + terms[2] + terms[3], 0).sum(&[3, 4])? / count.maximum(1)
        };
        Ok(pooled.move_axis(3, 1)?.cast(x.element()))
    }

    fn samples<'e>(&self, [start, end]: [Tensor<'e>; 2], bins: &Expr, size: &Expr) -> Result<Samples<'e>> {
        let (emit, element, start, end) = (start.emit, start.element(), start.along(0, 3)?, end.along(0, 3)?);
        let bin = if self.is_centred { end - start } else { (end - start).maximum(1) } / bins;
        let (count, most) = match self.samples {
            fixed @ 1.. => (emit.full(&bin.shape(), fixed, element)?, fixed.into()),
            _ => {
                let count = bin.map(MapFn::Ceil).maximum(0);
                (count, emit.new_dim(count.cast(Element::I64).reduce(Combiner::Max, &[0, 1, 2])?.maximum(0), None)?)
            }
        };
        let numbers = emit.iota(most)?.cast(element);
        let places = start + emit.iota(bins)?.cast(element).unsqueeze(1)? * bin + (numbers + 0.5) * bin / count;
        let is_inside = places.ge(-1) & places.le(size);
        let places = is_inside.select(places.clamp(0, size - 1), 0);
        let (low, fraction) = (places.floor().cast(Element::I64), places - places.floor());
        let taps = [(low, is_inside.select(1.0 - fraction, 0)), ((low + 1).minimum(size - 1), fraction)];
        Ok(Samples { taps, exists: numbers.lt(count), count })
    }
}

/// A convolution whose taps are moved by `offsets`, and weighed by `mask`. Both are given for each offset group, tap
/// and place of the result, and `offsets` for each spatial axis too. What lies outside the input is 0.
pub fn deformed_convolution<'e>(
    x: Tensor<'e>,
    filter: Tensor<'e>,
    offsets: Tensor<'e>,
    mask: Option<Tensor<'e>>,
    windows: &[Window],
    [groups, offset_groups]: [i64; 2],
) -> Result<Tensor<'e>> {
    let (emit, rank) = (x.emit, windows.len());
    ensure!(rank <= 3 && offsets.rank() == x.rank(), "the offsets {} do not fit {}", offsets.ty(), x.ty());
    let (kernel, plane) = (&filter.shape()[2..], &offsets.shape()[2..]);
    // The samples are `[batch, offset groups, taps, places]`.
    let shape = [x.size(0), offset_groups.into(), Expr::product(kernel), Expr::product(plane)];
    let offsets = offsets.widen().reshape(&[&shape[..3], &[(rank as i64).into()], &shape[3..]].concat())?;
    let weight = mask.map_or(Ok(emit.tensor(1, offsets.element())), |mask| mask.widen().reshape(&shape))?;
    let mut corners = vec![(vec![emit.positions(&shape, 0)?, emit.positions(&shape, 1)?], weight)];
    for (axis, window) in windows.iter().enumerate() {
        let counting = |sizes: &[Expr]| emit.positions(sizes, axis)?.expand(sizes)?.flatten();
        let regular =
            counting(kernel)?.unsqueeze(1)? * window.dilation + counting(plane)? * window.stride - &window.padding[0];
        let place = offsets.at(3, axis as i64)? + regular.cast(offsets.element());
        let taps = [place.floor(), place.floor() + 1].map(|whole| {
            let is_inside = whole.ge(0) & whole.lt(x.size(axis + 2));
            (is_inside.select(whole, 0).cast(Element::I64), is_inside.select(1.0 - (place - whole).abs(), 0))
        });
        let extended = |(indices, weight): &(Vec<_>, Tensor<'e>)| {
            taps.map(|(index, own)| ([indices, &[index][..]].concat(), *weight * own))
        };
        corners = corners.iter().flat_map(extended).collect();
    }
    let grouped = x.widen().reshape_axes(1..2, &[offset_groups.into(), x.size(1).floor_div(offset_groups)])?;
    let (channels_last, mut samples) = (grouped.move_axis(2, rank + 2)?, emit.tensor(0, offsets.element()));
    for (indices, weight) in corners {
        samples = samples + channels_last.gather(&indices, false)? * weight.unsqueeze(4)?;
    }
    let depth = filter.size(1) * &shape[2];
    let columns = samples.move_axis(4, 2)?.reshape(&[x.size(0), groups.into(), depth.clone(), shape[3].clone()])?;
    let rows = filter.widen().reshape(&[groups.into(), filter.size(0).floor_div(groups), depth])?;
    rows.matmul(columns)?.reshape(&[&[x.size(0), filter.size(0)], plane].concat())
}
