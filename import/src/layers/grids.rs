//! Sampling images and volumes at coordinates that run from -1 to 1.

use super::prelude::*;

/// Keys' cubic convolution kernel, with the slope that it has at distance 1.
pub fn cubic_weight(distance: Tensor<'_>, slope: f64) -> Tensor<'_> {
    let near = (distance * (slope + 2.0) - (slope + 3.0)) * distance * distance + 1;
    let far = ((distance * slope - 5.0 * slope) * distance + 8.0 * slope) * distance - 4.0 * slope;
    distance.le(1).select(near, distance.ge(2).select(0, far))
}

/// The four elements around a coordinate, as offsets from the one before it, and their weights.
pub fn cubic_taps(fraction: Tensor<'_>) -> [(i64, Tensor<'_>); 4] {
    [-1, 0, 1, 2].map(|offset| (offset, cubic_weight((fraction - offset).abs(), -0.75)))
}

#[derive(Clone, Copy)]
pub enum Blend {
    Linear,
    Nearest,
    Cubic,
}

#[derive(Clone, Copy)]
pub enum Outside {
    Zeros,
    Border,
    Reflection,
}

/// One spatial axis of what is sampled.
struct Extent<'e> {
    size: Tensor<'e>,
    outside: Outside,
    aligns_corners: bool,
}

impl<'e> Extent<'e> {
    fn in_elements(&self, coordinates: Tensor<'e>) -> Tensor<'e> {
        if self.aligns_corners {
            (coordinates + 1) * ((self.size - 1) * 0.5)
        } else {
            (coordinates + 1) * (self.size * 0.5) - 0.5
        }
    }

    /// Applies the padding mode. As in PyTorch, clamping turns a NaN into 0.
    fn confine(&self, coordinates: Tensor<'e>) -> Tensor<'e> {
        let clamp = |coordinates: Tensor<'e>| coordinates.gt(0).select(coordinates.minimum(self.size - 1), 0);
        match self.outside {
            Outside::Zeros => coordinates,
            Outside::Border => clamp(coordinates),
            Outside::Reflection => {
                let (edge, span) = if self.aligns_corners { (0.0, self.size - 1) } else { (-0.5, self.size) };
                let phase = (coordinates - edge).abs().fmod(span * 2);
                clamp(phase.minimum(span * 2 - phase) + edge)
            }
        }
    }

    /// The whole coordinates to read for each sample, and their weights.
    fn taps(&self, coordinates: Tensor<'e>, blend: Blend) -> Vec<(Tensor<'e>, Tensor<'e>)> {
        let free = self.in_elements(coordinates);
        let confined = self.confine(free);
        let (before, fraction) = (confined.floor(), confined - confined.floor());
        match blend {
            Blend::Linear => vec![(before, 1.0 - fraction), (before + 1, fraction)],
            Blend::Nearest => vec![(confined.map(MapFn::Round), free.emit.tensor(1, free.element()))],
            Blend::Cubic => cubic_taps(free - free.floor())
                .map(|(offset, weight)| (self.confine(free.floor() + offset), weight))
                .into(),
        }
    }
}

/// An element that goes into each sample.
#[derive(Clone)]
struct Corner<'e> {
    indices: Vec<Tensor<'e>>,
    is_inside: Tensor<'e>,
    weight: Tensor<'e>,
}

pub fn sample<'e>(
    x: Tensor<'e>,
    grid: Tensor<'e>,
    blend: Blend,
    outside: Outside,
    aligns_corners: bool,
) -> Result<Tensor<'e>> {
    let (emit, grid) = (x.emit, grid.widen());
    ensure!(matches!(x.rank(), 3..=5) && grid.rank() == x.rank(), "the grid {} does not fit {}", grid.ty(), x.ty());
    emit.assert(&x.size(0).equals(grid.size(0)), "the input and the grid must have one batch size")?;
    let last = x.rank() - 1;
    let mut corners = vec![Corner {
        indices: vec![emit.positions(&grid.shape()[..last], 0)?],
        is_inside: emit.tensor(true, Element::Bool),
        weight: emit.tensor(1, grid.element()),
    }];
    for axis in 2..=last {
        emit.assert(&x.size(axis).above(0), "an empty image cannot be sampled")?;
        let extent = Extent { size: emit.tensor(x.size(axis), grid.element()), outside, aligns_corners };
        let mut extended = Vec::new();
        // A grid lists the coordinate of the last axis first.
        for (position, weight) in extent.taps(grid.at(last, (last - axis) as i64)?, blend) {
            let is_inside = position.ge(0) & position.lt(extent.size);
            let index = is_inside.select(position, 0).cast(Element::I64);
            extended.extend(corners.iter().map(|corner| Corner {
                indices: [&corner.indices[..], &[index]].concat(),
                is_inside: corner.is_inside & is_inside,
                weight: corner.weight * weight,
            }));
        }
        corners = extended;
    }
    let (channels_last, mut sum) = (x.widen().move_axis(1, last)?, emit.tensor(0, grid.element()));
    for Corner { indices, is_inside, weight } in corners {
        let values = is_inside.unsqueeze(last)?.select(channels_last.gather(&indices, false)?, 0);
        sum = sum + values * weight.unsqueeze(weight.rank())?;
    }
    Ok(sum.move_axis(last, 1)?.cast(x.element()))
}

/// The grid that samples images of this shape through the matrices `theta`.
pub fn affine_grid<'e>(theta: Tensor<'e>, shape: &[Expr], aligns_corners: bool) -> Result<Tensor<'e>> {
    let emit = theta.emit;
    ensure!(matches!(shape.len(), 4 | 5), "the size must be that of a batch of images or volumes");
    let (plane, matrices) = (&shape[2..], theta.widen());
    let spatial: Vec<_> = (1..=plane.len()).collect();
    let column = |number: usize| matrices.at(2, number as i64)?.keep(&spatial);
    let mut grid = column(plane.len())?;
    for (axis, size) in plane.iter().enumerate() {
        let span = if aligns_corners { (size - 1).maximum(1) } else { size.clone() };
        let coordinates = (emit.iota(size)? * 2 - (size - 1)).cast(matrices.element()) / span;
        grid = grid + column(plane.len() - 1 - axis)? * coordinates.along(axis, plane.len() + 1)?;
    }
    Ok(grid.cast(theta.element()))
}
