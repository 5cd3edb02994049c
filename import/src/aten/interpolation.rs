//! Resizing the last axes, one at a time. Coordinates are computed in PyTorch's precision and order, because their
//! rounding decides which elements are read.

use super::indexing::AdvancedIndex;
use super::pooling::{first_spatial_axis, spatial_rank};
use super::prelude::*;
use super::special::sinc;
use crate::layers::grids::{cubic_taps, cubic_weight};
use crate::tensor::number::apply;

pub const OPS: &[Entry] = &[
    op(
        "upsample_nearest1d upsample_nearest2d upsample_nearest3d upsample_nearest1d.vec upsample_nearest2d.vec
         upsample_nearest3d.vec",
        |call| nearest(call, 0.0),
    ),
    op(
        "_upsample_nearest_exact1d _upsample_nearest_exact2d _upsample_nearest_exact3d
         _upsample_nearest_exact1d.vec _upsample_nearest_exact2d.vec _upsample_nearest_exact3d.vec",
        |call| nearest(call, 0.5),
    ),
    op(
        "upsample_linear1d upsample_bilinear2d upsample_trilinear3d upsample_linear1d.vec upsample_bilinear2d.vec
         upsample_trilinear3d.vec",
        |call| blend(call, linear),
    ),
    op("upsample_bicubic2d upsample_bicubic2d.vec", |call| blend(call, cubic)),
    op("_upsample_bilinear2d_aa _upsample_bilinear2d_aa.vec", |call| {
        antialias(call, 1.0, |distance| (1.0 - distance).maximum(0))
    }),
    op("_upsample_bicubic2d_aa _upsample_bicubic2d_aa.vec", |call| {
        antialias(call, 2.0, |distance| cubic_weight(distance, -0.5))
    }),
    op("_upsample_lanczos2d_aa _upsample_lanczos2d_aa.vec", |call| {
        antialias(call, 3.0, |distance| distance.lt(3).select(sinc(distance) * sinc(distance / 3), 0))
    }),
];

/// How one axis changes.
struct Resize<'e> {
    axis: usize,
    from: Expr,
    to: Expr,
    /// The factor that the caller gave, which then stands for the ratio of the sizes.
    factor: Option<Operand<'e>>,
    aligns_corners: bool,
}

fn resizes<'e>(call: &Call<'e>) -> Result<Vec<Resize<'e>>> {
    let (emit, x, rank) = (call.emit, call.input()?, spatial_rank(call)?);
    let factors: Vec<Option<Operand>> = if call.has("scale_factors") {
        call.each("scale_factors", rank, &[])?
    } else {
        let names = if rank == 1 { &["scales"][..] } else { &["scales_d", "scales_h", "scales_w"][3 - rank..] };
        names.iter().map(|name| call.optional(name)).collect::<Result<_>>()?
    };
    let (first, sizes) = (first_spatial_axis(call, x)?, call.or::<Vec<Expr>>("output_size", Vec::new())?);
    let resize = |(spatial, factor): (usize, Option<Operand<'e>>)| {
        let (axis, from) = (first + spatial, x.size(first + spatial));
        let to = match (sizes.get(spatial), &factor) {
            (Some(size), _) => size.clone(),
            (None, Some(factor)) => {
                let scaled = apply(emit, "mul", &[from.clone().into(), factor.clone()])?;
                emit.size_of(&apply(emit, "floor", &[scaled])?)?
            }
            (None, None) => bail!("either the output size or the scale factors must be given"),
        };
        for size in [&from, &to] {
            emit.assert(&size.above(0), "interpolation needs sizes that are not zero")?;
        }
        let factor = factor.filter(|factor| factor.constant().is_none_or(|factor| factor > 0.0));
        Ok(Resize { axis, from, to, factor, aligns_corners: call.or("align_corners", false)? })
    };
    factors.into_iter().enumerate().map(resize).collect()
}

impl<'e> Resize<'e> {
    /// The distance in the input between neighbours in the result, in the float type of `like`.
    fn step(&self, like: Tensor<'e>) -> Tensor<'e> {
        let (emit, element) = (like.emit, like.to_float().widen().element());
        let ratio = |from: Expr, to: Expr| emit.tensor(from, element) / emit.tensor(to, element);
        match &self.factor {
            _ if self.aligns_corners => {
                emit.tensor(self.to.above(1), Element::Bool).select(ratio(&self.from - 1, &self.to - 1), 0)
            }
            Some(factor) => (1.0 / emit.tensor(factor, Element::F64)).cast(element),
            None => ratio(self.from.clone(), self.to.clone()),
        }
    }

    /// `(position + offset) * step` for each position in the result.
    fn scaled_positions(&self, like: Tensor<'e>, offset: f64) -> Result<Tensor<'e>> {
        let step = self.step(like);
        Ok((like.emit.iota(&self.to)?.cast(step.element()) + offset) * step)
    }

    /// Where each element of the result lies in the input.
    fn coordinates(&self, like: Tensor<'e>) -> Result<Tensor<'e>> {
        let offset = if self.aligns_corners { 0.0 } else { 0.5 };
        Ok(self.scaled_positions(like, offset)? - offset)
    }

    /// The element at or before each coordinate, and how far the coordinate is past it.
    fn split(&self, coordinates: Tensor<'e>) -> (Tensor<'e>, Tensor<'e>) {
        let whole = coordinates.floor().minimum(&self.from - 1);
        (whole.cast(Element::I64), (coordinates - whole).clamp(0, 1))
    }

    /// Positions outside the axis read its edges.
    fn read(&self, x: Tensor<'e>, positions: Tensor<'e>) -> Result<Tensor<'e>> {
        x.index_select(self.axis, positions.clamp(0, &self.from - 1))
    }

    /// The factor, if it is a power of two, so that nothing is rounded and every element is simply repeated.
    fn repeats(&self, x: Tensor<'e>) -> Option<i64> {
        let agrees = |repeats: i64| self.factor.as_ref().is_none_or(|factor| factor.constant() == Some(repeats as f64));
        [1, 2, 4, 8, 16, 32]
            .into_iter()
            .find(|&repeats| agrees(repeats) && x.emit.equal(&self.to, &self.from * repeats))
    }
}

/// PyTorch's kernel for images whose new height and width add up to at most this ignores a scale factor that leaves
/// a size as it is, or doubles it.
const SMALL_IMAGE: i64 = 128;

fn nearest<'e>(call: &Call<'e>, offset: f64) -> Result<Tensor<'e>> {
    let (resizes, x) = (resizes(call)?, call.input()?);
    let (order, sources) = (cheapest_order(call, &resizes), |resize| nearest_sources(x, &resizes, resize, offset));
    // Where the last axis would go last, its gather may as well do the work of all.
    if matches!(order[..], [_, .., last] if last.axis + 1 == x.rank()) && order.iter().all(|it| it.repeats(x).is_none())
    {
        let mut indices = vec![None; resizes[0].axis];
        for (number, resize) in resizes.iter().enumerate() {
            indices.push(Some(sources(resize)?.clamp(0, &resize.from - 1).along(number, resizes.len())?));
        }
        let index = AdvancedIndex::new(x, indices)?;
        return x.permute(&index.order)?.gather(&index.tensors, false)?.permute(&index.result_order);
    }
    order.into_iter().try_fold(x, |x, resize| match resize.repeats(x) {
        Some(repeats) => x.repeated(resize.axis, repeats, false),
        None => resize.read(x, sources(resize)?),
    })
}

/// The position in the input of each element of the result, along one of `all` the axes.
fn nearest_sources<'e>(x: Tensor<'e>, all: &[Resize<'e>], resize: &Resize<'e>, offset: f64) -> Result<Tensor<'e>> {
    let mut sources = resize.scaled_positions(x, offset)?.cast(Element::F32).cast(Element::I64);
    if let [height, width] = all
        && resize.factor.is_some()
        && offset == 0.0
    {
        for repeats in [1, 2] {
            let claims = vec![(&height.to + &width.to).at_most(SMALL_IMAGE), resize.to.equals(&resize.from * repeats)];
            let repeated = x.emit.iota(&resize.to)?.quotient(repeats);
            sources = x.emit.tensor(Claim::And(claims), Element::Bool).select(repeated, sources);
        }
    }
    Ok(sources)
}

fn float_input<'e>(call: &Call<'e>) -> Result<Tensor<'e>> {
    let x = call.input()?;
    ensure!(x.element().is_float(), "only floats can be interpolated in this mode: convert the input first");
    Ok(x)
}

/// The last axis needs a gather for each element. So it goes after the others that shrink, or bring any size to a fixed one,
/// and before the rest.
fn cheapest_order<'r, 'e>(call: &Call<'e>, resizes: &'r [Resize<'e>]) -> Vec<&'r Resize<'e>> {
    let mut order: Vec<_> = resizes.iter().rev().collect();
    let shrinks = |resize: &Resize<'e>| {
        resize.factor.as_ref().and_then(Operand::constant).is_some_and(|factor| factor < 1.0)
            || (resize.to.as_int().is_some() && resize.from.as_int().is_none())
            || call.emit.facts().holds_quickly(&resize.to.at_most(&resize.from))
    };
    let last = order.first().map(|resize| resize.axis);
    order.sort_by_key(|resize| Some(resize.axis) == last || !shrinks(resize));
    order
}

fn blend<'e>(call: &Call<'e>, along_axis: fn(Tensor<'e>, &Resize<'e>) -> Result<Tensor<'e>>) -> Result<Tensor<'e>> {
    let x = float_input(call)?;
    Ok(cheapest_order(call, &resizes(call)?).into_iter().try_fold(x.widen(), along_axis)?.cast(x.element()))
}

/// This is for shrinking, so here the last axis goes last.
fn antialias<'e>(call: &Call<'e>, radius: f64, filter: fn(Tensor<'e>) -> Tensor<'e>) -> Result<Tensor<'e>> {
    let x = float_input(call)?;
    let resized = resizes(call)?.iter().try_fold(x.widen(), |x, resize| antialiased(x, resize, radius, filter))?;
    Ok(resized.cast(x.element()))
}

fn linear<'e>(x: Tensor<'e>, resize: &Resize<'e>) -> Result<Tensor<'e>> {
    // An axis that keeps its size is copied, whatever the factor.
    let keeps_size = x.emit.tensor(resize.to.equals(&resize.from), Element::Bool);
    let coordinates = keeps_size.select(x.emit.iota(&resize.to)?, resize.coordinates(x)?.maximum(0));
    let (before, fraction) = resize.split(coordinates);
    let (after, fraction) = (keeps_size.select(before, before + 1), fraction.along(resize.axis, x.rank())?);
    Ok(resize.read(x, before)? * (1.0 - fraction) + resize.read(x, after)? * fraction)
}

fn cubic<'e>(x: Tensor<'e>, resize: &Resize<'e>) -> Result<Tensor<'e>> {
    let (before, fraction) = resize.split(resize.coordinates(x)?);
    let [a, b, c, d] = cubic_taps(fraction)
        .map(|(offset, weight)| Ok(resize.read(x, before + offset)? * weight.along(resize.axis, x.rank())?));
    Ok(a? + b? + c? + d?)
}

/// Stretches a filter of this radius by the step, so that shrinking averages every element.
fn antialiased<'e>(
    x: Tensor<'e>,
    resize: &Resize<'e>,
    radius: f64,
    filter: fn(Tensor<'e>) -> Tensor<'e>,
) -> Result<Tensor<'e>> {
    let (emit, axis) = (x.emit, resize.axis);
    let keeps_size = emit.tensor(resize.to.equals(&resize.from), Element::Bool);
    let (centres, stretch) = (resize.scaled_positions(x, 0.5)?, resize.step(x).maximum(1));
    let own = emit.iota(&resize.to)?;
    let starts = keeps_size.select(own, (centres - stretch * radius + 0.5).cast(Element::I64).maximum(0));
    let ends = keeps_size.select(own + 1, (centres + stretch * radius + 0.5).cast(Element::I64).minimum(&resize.from));
    let taps = emit.new_dim((ends - starts).reduce(Combiner::Max, &[0])?, Some(resize.from.clone()))?;

    // The taps are few, so they come first, and vectors run along the result.
    let sources = starts + emit.iota(taps)?.unsqueeze(1)?;
    let is_tap = sources.lt(ends);
    let distances = ((sources - centres + 0.5) / stretch).abs();
    let weights = is_tap.select(keeps_size.select(1, filter(distances)), 0);
    let totals = weights.sum(&[0])?;
    let trailing: Vec<_> = (2..x.rank() - axis + 1).collect();
    let terms = resize.read(x, sources)? * totals.eq(0).select(weights, weights / totals).keep(&trailing)?;
    is_tap.keep(&trailing)?.select(terms, 0).sum(&[axis])
}
