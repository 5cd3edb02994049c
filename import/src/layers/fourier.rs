//! Complex numbers as two real tensors, and their discrete Fourier transforms, which are not normalised.
//!
//! A fixed length is split into factors, each of which is a small matrix product. Any other length, or a large prime,
//! becomes a convolution (Bluestein's method), which a loop of radix-2 steps computes. Both take `n log n` steps.

use std::f64::consts::{PI, TAU};
use std::ops::{Add, Mul, Sub};

use super::prelude::*;

/// A transform up to this length is one matrix product.
const LONGEST_DIRECT: i64 = 64;
/// And so is one up to this length that has no factors.
const LONGEST_PRIME: i64 = 512;

#[derive(Clone, Copy)]
pub struct Complex<'e> {
    pub real: Tensor<'e>,
    /// `None` is zero.
    imaginary: Option<Tensor<'e>>,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Direction {
    Forward,
    Backward,
}

impl<'e> Complex<'e> {
    pub fn new(real: Tensor<'e>, imaginary: Tensor<'e>) -> Self {
        Self { real, imaginary: Some(imaginary) }
    }

    pub fn real(real: Tensor<'e>) -> Self {
        Self { real, imaginary: None }
    }

    /// From a last axis of size 2.
    pub fn of_pairs(pairs: Tensor<'e>) -> Result<Self> {
        let last = pairs.axis(-1)?;
        Ok(Self::new(pairs.at(last, 0)?, pairs.at(last, 1)?))
    }

    /// `exp(i * angle)`.
    pub fn unit(angle: Tensor<'e>) -> Self {
        Self::new(angle.map(MapFn::Cos), angle.map(MapFn::Sin))
    }

    pub fn imaginary(self) -> Result<Tensor<'e>> {
        self.imaginary.map_or_else(|| self.real.emit.full(&self.real.shape(), 0, self.real.element()), Ok)
    }

    pub fn pairs(self) -> Result<Tensor<'e>> {
        let parts = self.real.emit.broadcast(&[self.real, self.imaginary()?])?;
        self.real.emit.stack(&parts, parts[0].rank())
    }

    /// Applies a linear function to both parts.
    pub fn try_map(self, function: impl Fn(Tensor<'e>) -> Result<Tensor<'e>>) -> Result<Self> {
        Ok(Self { real: function(self.real)?, imaginary: self.imaginary.map(function).transpose()? })
    }

    pub fn cast(self, element: Element) -> Self {
        Self { real: self.real.cast(element), imaginary: self.imaginary.map(|part| part.cast(element)) }
    }

    pub fn conjugate(self) -> Self {
        Self { imaginary: self.imaginary.map(|part| -part), ..self }
    }

    /// The transform of an axis that is first cut, or extended with zeros, to `length`.
    pub fn transform(self, axis: usize, length: &Expr, direction: Direction) -> Result<Self> {
        let (emit, last) = (self.real.emit, self.real.axis(-1)?);
        emit.assert(&length.above(0), "a Fourier transform needs at least one point")?;
        let length = emit.simplify(length);
        let fitted = |x: Tensor<'e>| {
            x.pad(axis, 0, &length - x.size(axis), 0)?.reshape_axes(axis..axis + 1, std::slice::from_ref(&length))
        };
        let rows = self.try_map(|x| fitted(x)?.move_axis(axis, last))?;
        let sign = if direction == Direction::Forward { -1.0 } else { 1.0 };
        rows.of_last_axis(sign)?.try_map(|x| x.move_axis(last, axis))
    }

    /// The forward transform, up to its middle. For a real signal the rest mirrors that.
    pub fn half_spectrum(self, axis: usize, length: &Expr) -> Result<Self> {
        self.transform(axis, length, Direction::Forward)?.try_map(|x| x.narrow(axis, 0, length.floor_div(2) + 1))
    }

    /// The backward transform of a real signal's [`Self::half_spectrum`].
    pub fn signal_of_half(self, axis: usize, length: &Expr) -> Result<Tensor<'e>> {
        let (emit, bins) = (self.real.emit, length.floor_div(2) + 1);
        let numbers = emit.iota(&bins)?.along(axis, self.real.rank())?;
        let has_mirror = numbers.gt(0) & (numbers * 2).lt(length);
        let doubled = self.try_map(|x| {
            let half = x.pad(axis, 0, &bins - x.size(axis), 0)?;
            Ok(has_mirror.select(half * 2, half))
        })?;
        Ok(doubled.transform(axis, length, Direction::Backward)?.real)
    }

    fn of_last_axis(self, sign: f64) -> Result<Self> {
        let (emit, last) = (self.real.emit, self.real.rank() - 1);
        let Some(length) = self.real.size(last).as_int() else { return self.by_convolution(sign) };
        let roots = |rows: i64, columns: i64| {
            let turns = (emit.iota(rows)?.unsqueeze(1)? * emit.iota(columns)?).fmod(length);
            Ok(Self::unit(turns.cast(Element::F64) * (sign * TAU / length as f64)).cast(self.real.element()))
        };
        let factor = (2..=length.isqrt().min(LONGEST_DIRECT)).rev().find(|factor| length % factor == 0);
        let Some(outer) = factor.filter(|_| length > LONGEST_DIRECT) else {
            return if length > LONGEST_PRIME {
                self.by_convolution(sign)
            } else {
                self.times_matrix(roots(length, length)?)
            };
        };
        // Cooley and Tukey: transform the columns of a matrix, turn each element, and transform the rows.
        let inner = length / outer;
        let columns =
            self.try_map(|x| x.reshape_axes(last..last + 1, &[outer.into(), inner.into()])?.transpose_matrices())?;
        let rows = (columns.of_last_axis(sign)? * roots(inner, outer)?).try_map(Tensor::transpose_matrices)?;
        rows.of_last_axis(sign)?.try_map(|x| x.transpose_matrices()?.merge_axes(last..last + 2))
    }

    pub fn times_matrix(self, matrix: Self) -> Result<Self> {
        let by_real = matrix.try_map(|part| self.real.matmul(part))?;
        let Some(imaginary) = self.imaginary else { return Ok(by_real) };
        let other = matrix.try_map(|part| imaginary.matmul(part))?;
        Ok(by_real + Self::new(-other.imaginary()?, other.real))
    }

    fn by_convolution(self, sign: f64) -> Result<Self> {
        let (emit, last, element) = (self.real.emit, self.real.rank() - 1, self.real.element());
        let length = self.real.size(last);
        let steps = emit
            .tensor((&length * 2 - 1).maximum(2), Element::F64)
            .map(MapFn::Log2)
            .map(MapFn::Ceil)
            .cast(Element::I64);
        let half = emit.new_dim(emit.tensor(1, Element::I64).zip(MapFn::Shl, steps - 1), Some(&length * 2))?;
        emit.assert(&half.at_least(&length), "the padded length of a Fourier transform is too short")?;
        let chirp = |positions: Tensor<'e>| {
            Self::unit((positions * positions).fmod(&length * 2).cast(Element::F64) * (sign * PI) / &length)
        };
        let (positions, own) = (emit.iota(&half * 2)?, chirp(emit.iota(&length)?));
        let filter = chirp(positions.minimum(Operand::from(&half * 2) - positions)).conjugate();
        let padded = (self.cast(Element::F64) * own).try_map(|x| x.pad(last, 0, &half * 2 - &length, 0))?;
        let product = padded.by_halving(&half, -1.0)? * filter.by_halving(&half, -1.0)?;
        let convolved = product.by_halving(&half, 1.0)?.try_map(|x| Ok(x.narrow(last, 0, &length)? / (&half * 2)))?;
        Ok((convolved * own).cast(element))
    }

    /// Stockham's steps, on a last axis of `2 * half` elements, a power of two.
    fn by_halving(self, half: &Expr, sign: f64) -> Result<Self> {
        let (emit, last) = (self.real.emit, self.real.rank() - 1);
        let targets = emit.iota(half * 2)?;
        let step = |state: Vec<Tensor<'e>>| {
            let (span, x) = (state[0], Self::new(state[1], state[2]));
            let sources = (targets & -(span * 2)).zip(MapFn::Shr, 1) + (targets & (span - 1));
            let root =
                Self::unit((targets & (span * 2 - 1)).cast(Element::F64) * (sign * PI) / span.cast(Element::F64));
            let read = |positions| x.try_map(|part| part.index_select(last, positions));
            let next = read(sources)? + read(sources + half)? * root;
            Ok(vec![span * 2, next.real, next.imaginary()?])
        };
        let initial = [emit.tensor(1, Element::I64), self.real, self.imaginary()?];
        let done = emit.repeat_while(&initial, |state| Ok(state[0].le(half)), step)?;
        Ok(Self::new(done[1], done[2]))
    }
}

impl Add for Complex<'_> {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self {
            real: self.real + other.real,
            imaginary: self.imaginary.into_iter().chain(other.imaginary).reduce(Add::add),
        }
    }
}

impl Sub for Complex<'_> {
    type Output = Self;

    fn sub(self, other: Self) -> Self {
        self + Self { real: -other.real, ..other.conjugate() }
    }
}

impl Mul for Complex<'_> {
    type Output = Self;

    fn mul(self, other: Self) -> Self {
        let (both, real) = (self.imaginary.zip(other.imaginary), self.real * other.real);
        let crossed = [self.imaginary.map(|part| part * other.real), other.imaginary.map(|part| self.real * part)];
        Self {
            real: both.map_or(real, |(a, b)| real.sub(a * b)),
            imaginary: crossed.into_iter().flatten().reduce(Add::add),
        }
    }
}
