//! Variances, and the norms that are built on them. Results are in f32 or f64, and statistics keep their axes with
//! size 1.

use dynopt_dialects::{Element, MapFn, Result};
use dynopt_shapes::Expr;

use crate::tensor::{Operand, Tensor, opmath};

/// The mean of numbers that may be large and nearly equal, with no error if they are equal. It folds the axes away.
///
/// Whatever error a mean has stays in each `x - mean`, and a norm then divides it by a deviation that is near 0.
pub fn accurate_mean<'e>(x: Tensor<'e>, axes: &[usize]) -> Result<Tensor<'e>> {
    let mean = x.cast(Element::F64).mean(axes)?;
    if x.element() != Element::F64 {
        return Ok(mean);
    }
    // There is no wider type to sum in, so a second pass finds the first one's error.
    let error = (x - mean.keep(axes)?).mean(axes)?;
    Ok(error.is_finite().select(mean + error, mean))
}

/// A tensor less its mean along some axes.
pub struct Centred<'e> {
    values: Tensor<'e>,
    axes: Vec<usize>,
    /// Both without the axes.
    exact_mean: Tensor<'e>,
    pub rounded_mean: Tensor<'e>,
}

impl<'e> Centred<'e> {
    pub fn new(x: Tensor<'e>, axes: &[usize]) -> Result<Self> {
        let x = x.widen();
        let exact_mean = accurate_mean(x, axes)?;
        let rounded_mean = exact_mean.cast(x.element());
        Ok(Self { values: x - rounded_mean.keep(axes)?, axes: axes.to_vec(), exact_mean, rounded_mean })
    }

    /// The sum of squared deviations over the count less `correction`, in f64 and without the axes.
    pub fn variance(&self, correction: f64) -> Result<Tensor<'e>> {
        let wide = self.values.cast(Element::F64);
        self.variance_from((wide * wide).sum(&self.axes)?, correction)
    }

    fn variance_from(&self, mut squares: Tensor<'e>, correction: f64) -> Result<Tensor<'e>> {
        let count = squares.emit.tensor(self.values.count_along(&self.axes), Element::F64);
        if self.values.element() != Element::F64 {
            // Deviations from the rounded mean have squares that sum to this much more.
            let rounding = self.exact_mean - self.rounded_mean.cast(Element::F64);
            squares = squares - rounding * rounding * count;
        }
        Ok(squares / (count - correction).maximum(0))
    }
}

/// A tensor with mean 0 and variance 1 along some axes.
pub struct Standardized<'e> {
    pub values: Tensor<'e>,
    pub mean: Tensor<'e>,
    pub inverse_deviation: Tensor<'e>,
    centred: Centred<'e>,
    squares: Tensor<'e>,
}

impl<'e> Standardized<'e> {
    pub fn new(x: Tensor<'e>, axes: &[usize], epsilon: &Operand<'e>) -> Result<Self> {
        let centred = Centred::new(x, axes)?;
        let squares = (centred.values * centred.values).sum(axes)?;
        let inverse_deviation = ((squares / x.count_along(axes)).keep(axes)? + epsilon).rsqrt();
        let (values, mean) = (centred.values * inverse_deviation, centred.rounded_mean.keep(axes)?);
        Ok(Self { values, mean, inverse_deviation, centred, squares })
    }

    /// Group norm. The statistics have one element for each sample and group.
    pub fn by_groups(x: Tensor<'e>, groups: i64, epsilon: &Operand<'e>) -> Result<Self> {
        ensure!(groups > 0, "the number of groups must be positive");
        let grouped = x.reshape_axes(1..2, &[groups.into(), x.size(1).floor_div(groups)])?;
        // The axes of a group stay apart, so that an image whose channels come last need not be transposed.
        let standard = Self::new(grouped, &(2..grouped.rank()).collect::<Vec<_>>(), epsilon)?;
        let by_group = |statistic: Tensor<'e>| statistic.reshape(&grouped.shape()[..2]);
        let (mean, inverse_deviation) = (by_group(standard.mean)?, by_group(standard.inverse_deviation)?);
        Ok(Self { values: standard.values.reshape(&x.shape())?, mean, inverse_deviation, ..standard })
    }

    /// What batch norm adds to its running variance.
    pub fn unbiased_variance(&self) -> Result<Tensor<'e>> {
        let variance = self.centred.variance_from(self.squares.cast(Element::F64), 1.0)?;
        variance.cast(self.values.element()).keep(&self.centred.axes)
    }
}

/// RMS norm: the scaled tensor, and the factor.
pub fn by_root_mean_square<'e>(x: Tensor<'e>, axes: &[usize], epsilon: &Operand<'e>) -> Result<[Tensor<'e>; 2]> {
    let x = x.widen();
    let scale = ((x * x).mean(axes)?.keep(axes)? + epsilon).rsqrt();
    Ok([x * scale, scale])
}

/// The gain and the bias that follow a norm.
#[derive(Clone, Copy)]
pub struct Affine<'e> {
    pub weight: Option<Tensor<'e>>,
    pub bias: Option<Tensor<'e>>,
}

impl<'e> Affine<'e> {
    pub fn along_last_axes(self, x: Tensor<'e>) -> Tensor<'e> {
        let steps = [(self.weight, MapFn::Mul), (self.bias, MapFn::Add)];
        steps.into_iter().fold(x, |x, (parameter, function)| parameter.map_or(x, |each| x.zip(function, each)))
    }

    pub fn along_channels(self, x: Tensor<'e>) -> Result<Tensor<'e>> {
        let along = |parameter: Option<Tensor<'e>>| parameter.map(|each| each.along(1, x.rank())).transpose();
        Ok(Self { weight: along(self.weight)?, bias: along(self.bias)? }.along_last_axes(x))
    }
}

/// Batch norm with a given mean and variance for each channel: the result, the mean and the inverse deviation.
pub fn by_given_statistics<'e>(
    x: Tensor<'e>,
    [mean, variance]: [Tensor<'e>; 2],
    affine: Affine<'e>,
    epsilon: &Operand<'e>,
) -> Result<[Tensor<'e>; 3]> {
    let wide = |vector: Tensor<'e>| vector.cast(opmath(x.element()));
    let (mean, inverse_deviation) = (wide(mean), 1.0 / (wide(variance) + epsilon).sqrt());
    // One factor and one term for each channel, so that frozen statistics fold into constants.
    let scale = affine.weight.map_or(inverse_deviation, |weight| wide(weight) * inverse_deviation);
    let shift = affine.bias.map_or_else(|| -(mean * scale), |bias| wide(bias) - mean * scale);
    Ok([Affine { weight: Some(scale), bias: Some(shift) }.along_channels(x.widen())?, mean, inverse_deviation])
}

/// What the backward pass of a layer or group norm is given.
pub struct Saved<'e> {
    pub input: Tensor<'e>,
    pub mean: Tensor<'e>,
    pub inverse_deviation: Tensor<'e>,
    pub weight: Option<Tensor<'e>>,
}

impl<'e> Saved<'e> {
    /// The gradients of the input, the weight and the bias. The input is seen as having `shape`: the norm is over
    /// the `normalized` axes, and the parameters are repeated along the `shared` ones.
    pub fn gradients(
        &self,
        gradient: Tensor<'e>,
        shape: &[Expr],
        normalized: &[usize],
        shared: &[usize],
    ) -> Result<[Tensor<'e>; 3]> {
        let without = |x: Tensor<'e>, axes: &[usize]| {
            let size = |(axis, size): (usize, &Expr)| if axes.contains(&axis) { Expr::int(1) } else { size.clone() };
            x.widen().reshape(&shape.iter().enumerate().map(size).collect::<Vec<_>>())
        };
        let (gradient, scale) = (without(gradient, &[])?, without(self.inverse_deviation, normalized)?);
        let standard = (without(self.input, &[])? - without(self.mean, normalized)?) * scale;
        let weighted =
            self.weight.map_or(Ok(gradient), |weight| without(weight, shared).map(|each| gradient * each))?;
        let along_input = (weighted * standard).mean(normalized)?.keep(normalized)?;
        let of_input = (Centred::new(weighted, normalized)?.values - standard * along_input) * scale;
        let element = self.weight.unwrap_or(self.input).element();
        Ok([
            of_input.reshape(&self.input.shape())?.cast(self.input.element()),
            (gradient * standard).sum(shared)?.cast(element),
            gradient.sum(shared)?.cast(element),
        ])
    }
}
