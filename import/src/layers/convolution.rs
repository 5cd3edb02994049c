//! Convolutions of any rank, as padding and then `dyn.conv`.

use dynopt_dialects::{Conv, Kind, Result};
use dynopt_shapes::Expr;

use crate::tensor::Tensor;

/// The zeros before and after one spatial axis.
pub type Padding = [Expr; 2];

/// A filter, and how it slides over its input.
pub struct Convolution<'e> {
    /// Half floats are widened.
    filter: Tensor<'e>,
    conv: Conv,
}

impl<'e> Convolution<'e> {
    pub fn new(filter: Tensor<'e>, conv: Conv) -> Result<Self> {
        let rank = conv.strides.len();
        let fits = rank > 0 && filter.rank() == rank + 2 && conv.dilations.len() == rank;
        ensure!(fits, "the weight {} needs two channel axes, then one axis for each stride", filter.ty());
        let is_positive = conv.strides.iter().chain(&conv.dilations).chain([&conv.groups]).all(|&number| number > 0);
        ensure!(is_positive, "strides, dilations and groups must be positive");
        Ok(Self { filter: filter.widen(), conv })
    }

    /// The number of spatial axes.
    pub fn rank(&self) -> usize {
        self.conv.strides.len()
    }

    /// The padding that keeps each size at stride 1. An odd zero goes at the end.
    pub fn same_padding(&self) -> Vec<Padding> {
        (0..self.rank()).map(|axis| self.reach(axis)).map(|total| [total.floor_div(2), total.ceil_div(2)]).collect()
    }

    pub fn apply(&self, x: Tensor<'e>, padding: &[Padding], bias: Option<Tensor<'e>>) -> Result<Tensor<'e>> {
        let y = x.emit.build(Kind::Conv(self.conv.clone()), &[padded(self.fitting(x)?, padding)?, self.filter])?;
        Ok(with_bias(y, bias)?.cast(x.element()))
    }

    /// The transposed convolution. `padding` is cut off the result, and `extra` lengthens each axis at its end.
    pub fn apply_transposed(
        &self,
        x: Tensor<'e>,
        padding: &[Padding],
        extra: &[Expr],
        bias: Option<Tensor<'e>>,
    ) -> Result<Tensor<'e>> {
        let y = match self.taps_for_stamps() {
            Some(taps) => self.by_stamps(self.fitting(x)?, &taps, padding, extra)?,
            None => self.by_spreading(self.fitting(x)?, padding, extra)?,
        };
        Ok(with_bias(y, bias)?.cast(x.element()))
    }

    /// The size of the filter along each spatial axis, if [`Self::by_stamps`] suits it.
    fn taps_for_stamps(&self) -> Option<Vec<i64>> {
        const MOST_OVERLAPS: i64 = 64;
        let Conv { strides, dilations, groups } = &self.conv;
        let taps: Vec<_> = self.filter.shape()[2..]
            .iter()
            .map(|size| size.as_int().filter(|&taps| taps > 0))
            .collect::<Option<_>>()?;
        let overlaps =
            taps.iter().zip(strides).fold(1_i64, |all, (taps, stride)| all.saturating_mul((taps - 1) / stride + 1));
        let is_plain = *groups == 1 && dilations.iter().all(|&dilation| dilation == 1);
        (is_plain && overlaps <= MOST_OVERLAPS && strides.iter().any(|&stride| stride > 1)).then_some(taps)
    }

    /// One matrix product gives each pixel's *stamp*, its share in all the results that it reaches. The stamps are then
    /// laid a stride apart, and added where they overlap. No zero is multiplied.
    fn by_stamps(&self, x: Tensor<'e>, taps: &[i64], padding: &[Padding], extra: &[Expr]) -> Result<Tensor<'e>> {
        let (last, filter) = (x.rank() - 1, self.filter.move_axis(1, x.rank() - 1)?);
        let stamps = x.move_axis(1, last)?.matmul(filter.merge_axes(1..last + 1)?)?;
        let mut y = stamps.reshape_axes(last..last + 1, &filter.shape()[1..])?;
        // Each spatial axis is followed by that of its taps, until the two become one.
        for spatial in 0..self.rank() {
            y = y.move_axis(last + spatial, 2 * spatial + 2)?;
        }
        for (spatial, (&taps, &stride)) in taps.iter().zip(&self.conv.strides).enumerate() {
            let (axis, overlaps) = (2 * spatial + 1, (taps - 1) / stride + 1);
            let shifted = |shift: i64| {
                let count = stride.min(taps - shift * stride);
                y.narrow(axis + 1, shift * stride, count)?.pad(axis + 1, 0, stride - count, 0)?.pad(
                    axis,
                    shift,
                    overlaps - 1 - shift,
                    0,
                )
            };
            y = (1..overlaps).try_fold(shifted(0)?, |sum, shift| shifted(shift).map(|more| sum + more))?;
        }
        for (spatial, ([before, after], extra)) in padding.iter().zip(extra).enumerate() {
            let (axis, stride) = (spatial + 1, self.conv.strides[spatial]);
            let unreached = (-taps[spatial]).rem_euclid(stride);
            y = y.merge_axes(axis..axis + 2)?.pad(axis, -before, extra - after - unreached, 0)?;
        }
        y.move_axis(last, 1)
    }

    fn by_spreading(&self, mut spread: Tensor<'e>, padding: &[Padding], extra: &[Expr]) -> Result<Tensor<'e>> {
        let Self { filter, conv } = self;
        // Spread the input out by the stride, and convolve that with the mirrored filter.
        let groups = [Expr::int(conv.groups), filter.size(0).floor_div(conv.groups)];
        let mut mirrored = filter.reshape_axes(0..1, &groups)?.swap_axes(1, 2)?.merge_axes(0..2)?;
        for (spatial, ((&stride, [before, after]), extra)) in conv.strides.iter().zip(padding).zip(extra).enumerate() {
            let (axis, reach) = (spatial + 2, self.reach(spatial));
            mirrored = mirrored.flip(axis)?;
            if stride > 1 {
                spread = spread.unsqueeze(axis + 1)?.pad(axis + 1, 0, stride - 1, 0)?.merge_axes(axis..axis + 2)?;
            }
            spread = spread.pad(axis, &reach - before, &reach - after + (extra - (stride - 1)), 0)?;
        }
        let dense = Conv { strides: vec![1; self.rank()], ..conv.clone() };
        spread.emit.build(Kind::Conv(dense), &[spread, mirrored])
    }

    /// The gradients of the input `x`, the filter and the bias, given that of the result.
    pub fn gradients(
        &self,
        x: Tensor<'e>,
        gradient: Tensor<'e>,
        padding: &[Padding],
        is_transposed: bool,
    ) -> Result<[Tensor<'e>; 3]> {
        let (Self { filter, conv }, rank, gradient) = (self, self.rank(), gradient.widen());
        // A transposed convolution is the gradient of a direct one. So both have a wide side, which the direct one
        // reads, and a narrow side, which it writes.
        let (wide, narrow) = if is_transposed { (gradient, self.fitting(x)?) } else { (self.fitting(x)?, gradient) };
        let wide = padded(wide, padding)?;
        let of_input = if is_transposed {
            self.apply(wide, &[], None)?
        } else {
            let last_read = |axis: usize| (narrow.size(axis + 2) - 1) * conv.strides[axis] + self.reach(axis);
            let unread: Vec<_> = (0..rank).map(|axis| wide.size(axis + 2) - 1 - last_read(axis)).collect();
            self.apply_transposed(narrow, padding, &unread, None)?
        };
        // The batch takes the place of the channels that are summed over.
        let groups = [Expr::int(conv.groups), filter.size(1)];
        let by_channel = wide.reshape_axes(1..2, &groups)?.swap_axes(0, 2)?.merge_axes(1..3)?;
        let exchanged = Conv { strides: conv.dilations.clone(), dilations: conv.strides.clone(), groups: conv.groups };
        let of_filter = x.emit.build(Kind::Conv(exchanged), &[by_channel, narrow.swap_axes(0, 1)?])?.swap_axes(0, 1)?;
        let of_bias = gradient.sum(&(0..rank + 2).filter(|&axis| axis != 1).collect::<Vec<_>>())?;
        let cut_like =
            |y: Tensor<'e>, like: Tensor<'e>| (2..rank + 2).try_fold(y, |y, axis| y.narrow(axis, 0, like.size(axis)));
        Ok([cut_like(of_input, x)?, cut_like(of_filter, *filter)?, of_bias].map(|each| each.cast(x.element())))
    }

    /// How far the filter's last tap is from its first, along a spatial axis.
    fn reach(&self, axis: usize) -> Expr {
        (self.filter.size(axis + 2) - 1) * self.conv.dilations[axis]
    }

    /// An input, widened like the filter.
    fn fitting(&self, x: Tensor<'e>) -> Result<Tensor<'e>> {
        ensure!(x.rank() == self.filter.rank(), "the weight {} does not fit {}", self.filter.ty(), x.ty());
        Ok(x.widen())
    }
}

fn padded<'e>(x: Tensor<'e>, padding: &[Padding]) -> Result<Tensor<'e>> {
    (2..).zip(padding).try_fold(x, |x, (axis, [before, after])| x.pad(axis, before, after, 0))
}

pub fn with_bias<'e>(y: Tensor<'e>, bias: Option<Tensor<'e>>) -> Result<Tensor<'e>> {
    bias.map_or(Ok(y), |bias| Ok(y + bias.along(1, y.rank())?))
}
