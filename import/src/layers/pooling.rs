//! Pooling over the last axes of a tensor, as windows and a reduction. Any number of axes may come before those.

use dynopt_dialects::{Combiner, Element, Result};
use dynopt_shapes::Expr;

use crate::tensor::{Operand, Tensor};

/// How a window slides along one axis.
pub struct Window {
    pub size: Expr,
    pub stride: i64,
    pub dilation: i64,
    /// Before and after the axis.
    pub padding: [Expr; 2],
}

impl Window {
    fn cut<'e>(&self, x: Tensor<'e>, axis: usize) -> Result<Tensor<'e>> {
        x.windows(axis, &self.size, self.stride, self.dilation)
    }
}

/// What average pooling divides the sum of a window by.
#[derive(Clone, Copy)]
pub enum Divisor {
    Fixed(i64),
    ElementsAndPadding,
    Elements,
}

/// Windows of one size, along each of the last axes.
pub struct Sliding {
    windows: Vec<Window>,
    ceil_mode: bool,
}

impl Sliding {
    /// With `ceil_mode`, a last window that reaches past the padding is kept if it starts before the padding.
    pub fn new(windows: Vec<Window>, ceil_mode: bool) -> Result<Self> {
        for window in &windows {
            ensure!((1..=i32::MAX.into()).contains(&window.stride), "the stride must be positive, and fit in 32 bits");
            let is_negative = |amount: &Expr| amount.as_int().is_some_and(|amount| amount < 0);
            ensure!(!window.padding.iter().any(is_negative), "the padding must not be negative");
        }
        Ok(Self { windows, ceil_mode })
    }

    /// See [`with_positions`].
    pub fn max<'e>(&self, x: Tensor<'e>, wants_positions: bool) -> Result<Vec<Tensor<'e>>> {
        let best = self.fold(x, Combiner::Max, least(x))?;
        with_positions(x, best, self.windows.len(), wants_positions, |x, fill| self.cut(x, fill))
    }

    pub fn average<'e>(&self, x: Tensor<'e>, divisor: Divisor) -> Result<Tensor<'e>> {
        let sums = self.fold(x.widen(), Combiner::Add, x.emit.tensor(0, x.element()))?;
        Ok(sums.quotient(self.divisors(divisor, x, sums)?.cast(sums.element())).cast(x.element()))
    }

    /// The gradient of the input `x` of [`Self::average`]: each window's share is added to all of its elements.
    pub fn average_gradient<'e>(&self, x: Tensor<'e>, gradient: Tensor<'e>, divisor: Divisor) -> Result<Tensor<'e>> {
        let (gradient, rank) = (gradient.widen(), self.windows.len());
        let (first, positions) = (first_axis(x, rank)?, plane_positions(x, rank)?);
        let shares = gradient.quotient(self.divisors(divisor, x, gradient)?.cast(gradient.element()));
        // What falls on the padding goes to a spare element.
        let area = positions.count();
        let targets = self.cut(positions, x.emit.tensor(&area, Element::I64))?;
        let shape = [&x.shape()[..first], &targets.shape()].concat();
        let shares = shares.keep(&(x.rank()..shape.len()).collect::<Vec<_>>())?.expand(&shape)?;
        let flat = |x: Tensor<'e>| x.merge_axes(first..shape.len());
        let sums = unpool(flat(shares)?, flat(targets.expand(&shape)?)?, &[&area + 1], Some(Combiner::Add))?;
        Ok(sums.narrow(first, 0, area)?.reshape(&x.shape())?.cast(x.element()))
    }

    /// How far a window may reach past the end of its axis.
    fn overhang(&self, window: &Window) -> Expr {
        let after = &window.padding[1];
        if !self.ceil_mode {
            return after.clone();
        }
        ((&window.size - 1) * window.dilation).minimum(after + window.stride - 1)
    }

    /// Combines the elements of each window. Large ones take fewer steps an axis at a time.
    fn fold<'e>(&self, x: Tensor<'e>, combiner: Combiner, fill: Tensor<'e>) -> Result<Tensor<'e>> {
        const SMALL_AREA: i64 = 16;
        let area = Expr::product(self.windows.iter().map(|window| &window.size));
        if area.as_int().is_some_and(|area| area <= SMALL_AREA) {
            return self.cut(x, fill)?.reduce(combiner, &(x.rank()..x.rank() + self.windows.len()).collect::<Vec<_>>());
        }
        self.axes(x)?
            .try_fold(self.padded(x, fill)?, |x, (axis, window)| window.cut(x, axis)?.reduce(combiner, &[x.rank()]))
    }

    fn axes(&self, x: Tensor<'_>) -> Result<impl Iterator<Item = (usize, &Window)> + use<'_>> {
        Ok((first_axis(x, self.windows.len())?..).zip(&self.windows))
    }

    fn padded<'e>(&self, x: Tensor<'e>, fill: Tensor<'e>) -> Result<Tensor<'e>> {
        self.axes(x)?.try_fold(x, |x, (axis, window)| x.pad(axis, &window.padding[0], self.overhang(window), fill))
    }

    /// The pooled axes now count the windows, and as many new last axes run through each window.
    fn cut<'e>(&self, x: Tensor<'e>, fill: Tensor<'e>) -> Result<Tensor<'e>> {
        self.axes(x)?.try_fold(self.padded(x, fill)?, |x, (axis, window)| window.cut(x, axis))
    }

    fn divisors<'e>(&self, divisor: Divisor, x: Tensor<'e>, pooled: Tensor<'e>) -> Result<Tensor<'e>> {
        let emit = x.emit;
        if let Divisor::Fixed(divisor) = divisor {
            return Ok(emit.tensor(divisor, Element::I64));
        }
        ensure!(pooled.rank() == x.rank(), "{} is not a pooled {}", pooled.ty(), x.ty());
        let (first, mut divisors) = (first_axis(x, self.windows.len())?, emit.tensor(1, Element::I64));
        for (axis, window) in (first..).zip(&self.windows) {
            let [before, after] = match divisor {
                Divisor::Elements => [Expr::int(0), Expr::int(0)],
                _ => window.padding.clone(),
            };
            if before == window.padding[0] && emit.equal(&self.overhang(window), &after) {
                divisors = divisors * &window.size;
                continue;
            }
            let starts = emit.positions(&pooled.shape()[first..], axis - first)? * window.stride - &window.padding[0];
            // How many elements of each window come before a position.
            let up_to = |position: Expr| {
                (Operand::from(position + (window.dilation - 1)) - starts)
                    .quotient(window.dilation)
                    .clamp(0, &window.size)
            };
            divisors = divisors * (up_to(x.size(axis) + after) - up_to(-before));
        }
        Ok(divisors)
    }
}

/// The first of the last `rank` axes.
pub fn first_axis(x: Tensor<'_>, rank: usize) -> Result<usize> {
    x.axis(-(rank as i64))
}

/// The row-major position of each element among the last `rank` axes.
fn plane_positions(x: Tensor<'_>, rank: usize) -> Result<Tensor<'_>> {
    let plane = &x.shape()[first_axis(x, rank)?..];
    x.emit.iota(Expr::product(plane))?.reshape(plane)
}

fn least(like: Tensor<'_>) -> Tensor<'_> {
    like.emit.constant(Combiner::Max.identity(like.element()))
}

/// `best`, the greatest element of each window, and if wanted its position among the last `rank` axes. `cut` takes a tensor
/// and a value to pad it with, and gives the windows as new last axes.
pub fn with_positions<'e>(
    x: Tensor<'e>,
    best: Tensor<'e>,
    rank: usize,
    are_wanted: bool,
    cut: impl Fn(Tensor<'e>, Tensor<'e>) -> Result<Tensor<'e>>,
) -> Result<Vec<Tensor<'e>>> {
    if !are_wanted {
        return Ok(vec![best]);
    }
    let values = cut(x, least(x))?;
    let inner: Vec<_> = (x.rank()..values.rank()).collect();
    let positions = cut(plane_positions(x, rank)?, x.emit.tensor(i64::MAX, Element::I64))?;
    // PyTorch keeps the first of equal numbers, but the last NaN.
    let first_best = values.eq(best.keep(&inner)?).select(positions, i64::MAX).reduce(Combiner::Min, &inner)?;
    let last_nan = values.is_nan().select(positions, -1).reduce(Combiner::Max, &inner)?;
    Ok(vec![best, best.is_nan().select(last_nan, first_best)])
}

/// Planes of zeros, with each value at the position in its plane that `indices` gives.
pub fn unpool<'e>(
    values: Tensor<'e>,
    indices: Tensor<'e>,
    plane: &[Expr],
    combiner: Option<Combiner>,
) -> Result<Tensor<'e>> {
    let first = first_axis(values, plane.len())?;
    let flat = |x: Tensor<'e>| x.merge_axes(first..x.rank());
    let zeros = values.emit.full(&[&values.shape()[..first], plane].concat(), 0, values.element())?;
    let base = flat(zeros)?;
    base.scatter(&base.indices_along(first, flat(indices)?)?, flat(values)?, combiner, false)?.reshape(&zeros.shape())
}

/// Max pooling to the given sizes of the last axes. See [`with_positions`].
pub fn adaptive_max<'e>(x: Tensor<'e>, sizes: &[Expr], wants_positions: bool) -> Result<Vec<Tensor<'e>>> {
    let axes = |x: Tensor<'e>| first_axis(x, sizes.len()).map(|first| (first..).zip(sizes));
    let best = axes(x)?.try_fold(x, |x, (axis, count)| adaptive_fold(x, axis, count, Combiner::Max, least(x)))?;
    with_positions(x, best, sizes.len(), wants_positions, |x, fill| {
        axes(x)?.try_fold(x, |x, (axis, count)| {
            let (windows, within) = adaptive_cut(x, axis, count, fill)?;
            windows.move_axis(within, x.rank())
        })
    })
}

/// Average pooling to the given sizes of the last axes.
pub fn adaptive_average<'e>(input: Tensor<'e>, sizes: &[Expr]) -> Result<Tensor<'e>> {
    let (first, rank) = (first_axis(input, sizes.len())?, input.rank());
    if sizes.iter().all(|count| count.as_int() == Some(1)) {
        let axes: Vec<_> = (first..rank).collect();
        return input.mean(&axes)?.keep(&axes);
    }
    let mut x = input.widen();
    for (axis, count) in (first..).zip(sizes) {
        let (_, lengths) = adaptive_spans(x, &x.size(axis), count)?;
        x = adaptive_sums(x, axis, count)? / lengths.along(axis, rank)?;
    }
    Ok(x.cast(input.element()))
}

/// The gradient of the input `x` of [`adaptive_average`] over the last `rank` axes.
pub fn adaptive_average_gradient<'e>(x: Tensor<'e>, gradient: Tensor<'e>, rank: usize) -> Result<Tensor<'e>> {
    let mut gradient = gradient.widen();
    for axis in first_axis(x, rank)?..x.rank() {
        let (_, lengths) = adaptive_spans(x, &x.size(axis), &gradient.size(axis))?;
        // The windows that hold element i are just those that window i covers when pooling the other way.
        gradient = adaptive_sums(gradient / lengths.along(axis, x.rank())?, axis, &x.size(axis))?;
    }
    Ok(gradient.cast(x.element()))
}

fn adaptive_sums<'e>(x: Tensor<'e>, axis: usize, count: &Expr) -> Result<Tensor<'e>> {
    adaptive_fold(x, axis, count, Combiner::Add, x.emit.tensor(0, x.element()))
}

fn adaptive_fold<'e>(
    x: Tensor<'e>,
    axis: usize,
    count: &Expr,
    combiner: Combiner,
    fill: Tensor<'e>,
) -> Result<Tensor<'e>> {
    let (windows, within) = adaptive_cut(x, axis, count, fill)?;
    windows.reduce(combiner, &[within])
}

/// Where each of `count` windows that cover `size` elements starts, and how long it is.
fn adaptive_spans<'e>(x: Tensor<'e>, size: &Expr, count: &Expr) -> Result<(Tensor<'e>, Tensor<'e>)> {
    let scaled = x.emit.iota(count)? * size;
    let starts = scaled.quotient(count);
    Ok((starts, (scaled + (size + count - 1)).quotient(count) - starts))
}

/// `axis` becomes two: one counts the windows, and the other, which is returned too, runs through each. The shorter windows are
/// padded with `fill`.
fn adaptive_cut<'e>(x: Tensor<'e>, axis: usize, count: &Expr, fill: Tensor<'e>) -> Result<(Tensor<'e>, usize)> {
    let (emit, size) = (x.emit, x.size(axis));
    emit.assert(&size.above(0), "adaptive pooling needs an axis that is not empty")?;
    if let Some(length) = emit.facts().exact_div(&size, count) {
        return Ok((x.reshape_axes(axis..axis + 1, &[count.clone(), length])?, axis + 1));
    }
    // A window is often short, so vectors run across the windows.
    let (starts, lengths) = adaptive_spans(x, &size, count)?;
    let offsets = emit.iota(size.floor_div(count.maximum(1)) + 2)?.unsqueeze(1)?;
    let picked = x.index_select(axis, (starts + offsets).minimum(size - 1))?;
    let trailing: Vec<_> = (2..x.rank() - axis + 1).collect();
    Ok((offsets.lt(lengths).keep(&trailing)?.select(picked, fill.cast(x.element())), axis))
}
