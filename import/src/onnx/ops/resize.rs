//! Resizing, one axis at a time, and sampling at the coordinates of a grid.

use super::prelude::*;
use crate::layers::grids::{self, Blend, Outside, cubic_weight};

pub const OPS: &[Entry] = &[
    op("Resize Upsample", resize),
    op("GridSample com.microsoft.GridSample", |node| {
        let blend = match node.or("mode", "linear")? {
            "linear" | "bilinear" => Blend::Linear,
            "nearest" => Blend::Nearest,
            "cubic" | "bicubic" => Blend::Cubic,
            other => bail!("there is no mode called {other}"),
        };
        let outside = match node.or("padding_mode", "zeros")? {
            "zeros" => Outside::Zeros,
            "border" => Outside::Border,
            "reflection" => Outside::Reflection,
            other => bail!("there is no padding mode called {other}"),
        };
        grids::sample(node.input()?, node.tensor(1)?, blend, outside, node.or("align_corners", false)?)
    }),
    op("AffineGrid", |node| {
        grids::affine_grid(node.input()?, &node.known.sizes(node.tensor(1)?)?, node.or("align_corners", false)?)
    }),
];

/// How one axis changes. Its scalars are in f64.
struct Change<'e> {
    axis: usize,
    from: Expr,
    to: Expr,
    /// The scale is the first over the second. They stay apart so that a whole coordinate comes out exactly.
    scale: [Tensor<'e>; 2],
    /// The part of the axis that is read, as fractions of its length.
    part: Option<[Tensor<'e>; 2]>,
}

fn resize<'e>(node: &Node<'e>) -> Result<Tensor<'e>> {
    let (input, mode) = (node.input()?, node.or("mode", "nearest")?);
    let mut x = if mode == "nearest" { input } else { input.to_float().widen() };
    for change in changes(node, input)?.iter().rev().filter(|change| !change.keeps_all(node)) {
        x = match mode {
            "nearest" => change.nearest(node, x)?,
            "linear" | "bilinear" => change.blend(node, x, 1, |distance| (1.0 - distance).maximum(0))?,
            "cubic" => {
                let slope = node.or("cubic_coeff_a", -0.75)?;
                change.blend(node, x, 2, |distance| cubic_weight(distance, slope))?
            }
            other => bail!("there is no mode called {other}"),
        };
        if change.part.is_some() {
            let coordinates = change.coordinates(node)?.along(change.axis, x.rank())?;
            let outside = node.emit.tensor(node.or::<f64>("extrapolation_value", 0.0)?, x.element());
            x = (coordinates.lt(0) | coordinates.gt(&change.from - 1)).select(outside, x);
        }
    }
    Ok(super::quantization::saturated(x, input.element()))
}

fn changes<'e>(node: &Node<'e>, x: Tensor<'e>) -> Result<Vec<Change<'e>>> {
    let (emit, is_old) = (node.emit, node.version < 11);
    let real = |number: Operand<'e>| emit.tensor(number, Element::F64);
    let listed =
        |input| Ok(node.optional(input)?.map(|list| node.known.scalars(list)).transpose()?.unwrap_or_default());
    let dims = node.or("axes", (0..x.rank() as i64).collect::<Vec<_>>())?;
    let Axes::Fixed(axes) = Axes::fixed(&dims, x.rank())? else { unreachable!("an attribute does not vary") };
    let scales: Vec<_> = match node.attribute::<Vec<f64>>("scales")? {
        Some(scales) => scales.into_iter().map(|scale| emit.tensor(scale, Element::F32)).collect(),
        None => listed(if is_old { 1 } else { 2 })?,
    };
    let (sizes, crops) = (listed(3)?, transformation(node)? == "tf_crop_and_resize");
    let corners = if crops { listed(1)? } else { Vec::new() };
    ensure!(
        scales.len() + sizes.len() == axes.len() && scales.len() * sizes.len() == 0,
        "each axis needs either a scale or a size"
    );
    ensure!(!crops || corners.len() == 2 * axes.len(), "`roi` needs a start and an end for each axis");

    let ratios = axes.iter().zip(&sizes).map(|(&axis, &size)| real(size.into()) / x.size(axis));
    let common_scale = match node.or("keep_aspect_ratio_policy", "stretch")? {
        "stretch" => None,
        "not_larger" => ratios.reduce(Tensor::minimum),
        "not_smaller" => ratios.reduce(Tensor::maximum),
        other => bail!("there is no policy called {other}"),
    };
    let change = |(position, &axis): (usize, &usize)| {
        let (from, one) = (x.size(axis), real(1.into()));
        let (to, scale) = match (scales.get(position), common_scale) {
            (Some(&scale), _) => ((emit.tensor(&from, Element::F32) * scale).floor(), [real(scale.into()), one]),
            (None, Some(scale)) => ((scale * &from + 0.5).floor(), [scale, one]),
            (None, None) => (sizes[position], [real(sizes[position].into()), real((&from).into())]),
        };
        let part = crops.then(|| [position, axes.len() + position].map(|corner| real(corners[corner].into())));
        Ok(Change { axis, from, to: node.known.size(to.cast(Element::I64))?, scale, part })
    };
    axes.iter().enumerate().map(change).collect()
}

fn transformation<'e>(node: &Node<'e>) -> Result<&'e str> {
    node.or("coordinate_transformation_mode", if node.version < 11 { "asymmetric" } else { "half_pixel" })
}

impl<'e> Change<'e> {
    /// The scale, if it is a constant whole number.
    fn whole_scale(&self, node: &Node<'e>) -> Option<i64> {
        let is_by_size = node.known.constant(self.scale[1]) != Some(1.0);
        let agrees = |&times: &i64| is_by_size || node.known.constant(self.scale[0]) == Some(times as f64);
        node.emit.facts().exact_div(&self.to, &self.from)?.as_int().filter(agrees).filter(|_| self.part.is_none())
    }

    fn keeps_all(&self, node: &Node<'e>) -> bool {
        self.whole_scale(node) == Some(1)
    }

    /// Where each element of the result lies in the input.
    fn coordinates(&self, node: &Node<'e>) -> Result<Tensor<'e>> {
        let (emit, [over, under]) = (node.emit, self.scale);
        let (positions, last) = (emit.iota(&self.to)?.cast(Element::F64), emit.tensor(&self.from - 1, Element::F64));
        let (centres, is_single) = ((positions + 0.5) * under / over, emit.tensor(self.to.equals(1), Element::Bool));
        let across = |span: Tensor<'e>| positions * span / (&self.to - 1).maximum(1);
        Ok(match (transformation(node)?, self.part) {
            (_, Some([start, end])) => {
                is_single.select((end - start) * last / 2, across((end - start) * last)) + start * last
            }
            ("half_pixel", _) => centres - 0.5,
            ("half_pixel_symmetric", _) => {
                (last + 1 - emit.tensor(&self.to, Element::F64) * under / over) / 2 + centres - 0.5
            }
            ("pytorch_half_pixel", _) => is_single.select(0, centres - 0.5),
            ("tf_half_pixel_for_nn", _) => centres,
            ("align_corners", _) => across(last),
            ("asymmetric", _) => positions * under / over,
            (other, _) => bail!("there is no coordinate transformation called {other}"),
        })
    }

    /// Positions outside the axis read its edges.
    fn read(&self, x: Tensor<'e>, positions: Tensor<'e>) -> Result<Tensor<'e>> {
        x.index_select(self.axis, positions.cast(Element::I64).clamp(0, &self.from - 1))
    }

    fn nearest(&self, node: &Node<'e>, x: Tensor<'e>) -> Result<Tensor<'e>> {
        let rounding = node.or("nearest_mode", if node.version < 11 { "floor" } else { "round_prefer_floor" })?;
        if let Some(times) = self.whole_scale(node)
            && let ("asymmetric", "floor") | ("half_pixel", "round_prefer_floor" | "round_prefer_ceil") =
                (transformation(node)?, rounding)
        {
            return x.repeated(self.axis, times, false);
        }
        let coordinates = self.coordinates(node)?;
        self.read(
            x,
            match rounding {
                "floor" => coordinates.floor(),
                "ceil" => coordinates.map(MapFn::Ceil),
                "round_prefer_floor" => (coordinates - 0.5).map(MapFn::Ceil),
                "round_prefer_ceil" => (coordinates + 0.5).floor(),
                other => bail!("there is no nearest mode called {other}"),
            },
        )
    }

    /// Weighs the elements within `radius` by a filter of their distance. Antialiasing widens it where the axis shrinks.
    fn blend(
        &self,
        node: &Node<'e>,
        x: Tensor<'e>,
        radius: i64,
        filter: impl Fn(Tensor<'e>) -> Tensor<'e>,
    ) -> Result<Tensor<'e>> {
        let (emit, antialiases, excludes) =
            (node.emit, node.or("antialias", false)?, node.or("exclude_outside", false)?);
        let narrowing =
            if antialiases { (self.scale[0] / self.scale[1]).minimum(1) } else { emit.tensor(1, Element::F64) };
        let reach = node.known.size((radius as f64 / narrowing).map(MapFn::Ceil).cast(Element::I64))?;
        let coordinates = self.coordinates(node)?.unsqueeze(1)?;
        let sources = coordinates.floor() + (emit.iota(&reach * 2)? + 1 - &reach).cast(Element::F64);
        let mut weights = filter((sources - coordinates).abs() * narrowing);
        if excludes {
            weights = (sources.ge(0) & sources.lt(&self.from)).select(weights, 0);
        }
        if antialiases || excludes {
            let totals = weights.sum(&[1])?.unsqueeze(1)?;
            weights = totals.eq(0).select(weights, weights / totals);
        }
        let weights = weights.cast(x.element());
        if reach.as_int() != Some(radius) {
            let trailing: Vec<_> = (2..x.rank() - self.axis + 1).collect();
            return (self.read(x, sources)? * weights.keep(&trailing)?).sum(&[self.axis + 1]);
        }
        let term = |tap: i64| Ok(self.read(x, sources.at(1, tap)?)? * weights.at(1, tap)?.along(self.axis, x.rank())?);
        (1..2 * radius).try_fold(term(0)?, |sum, tap| Ok(sum + term(tap)?))
    }
}
