//! Complex numbers as two real tensors, and their discrete Fourier transforms, which are not normalised.
//!
//! `dyn.fourier` is quick for a length whose prime factors are small. Any other becomes a convolution whose length is a power
//! of two (Bluestein's method). Both take `n log n` steps.

use std::f64::consts::PI;
use std::ops::{Add, Mul, Sub};

use super::prelude::*;
use crate::tensor::Choice;

/// The product of the primes up to 47, which count as small.
const SMALL_PRIMES: i64 = 614_889_782_588_491_410;
/// That product is squared so often, which covers each prime's power in any length below 2^32.
const SQUARINGS: usize = 5;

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
        let signal = self.try_map(|x| fitted(x, axis, length))?;
        // The axes that follow become one, or else those before, and that gives matrices.
        let (merged, own) = if axis == last { (0..last, 1) } else { (axis + 1..last + 1, axis) };
        let (sizes, place) = (&signal.real.shape()[merged.clone()], merged.start..merged.start + 1);
        let matrices = signal.try_map(|x| x.merge_axes(merged.clone()))?;
        // Turning the direction round is the same as conjugating before and after.
        let turned = |z: Self| if direction == Direction::Forward { z } else { z.conjugate() };
        turned(turned(matrices).of_matrices(own)?).try_map(|x| x.reshape_axes(place.clone(), sizes))
    }

    /// The forward transform, up to its middle. For a real signal the rest mirrors that.
    pub fn half_spectrum(self, axis: usize, length: &Expr) -> Result<Self> {
        let (emit, bins) = (self.real.emit, length.floor_div(2) + 1);
        let spectrum = |has_pairs: bool| match has_pairs {
            true => Self::half_spectrum_of_pairs(self.real, axis, length),
            false => self.transform(axis, length, Direction::Forward)?.try_map(|x| x.narrow(axis, 0, &bins)),
        };
        if self.imaginary.is_some() {
            return spectrum(false);
        }
        emit.assert(&length.above(0), "a Fourier transform needs at least one point")?;
        match emit.choose(length.modulo(2).equals(0).into(), |has_pairs| Ok(vec![spectrum(has_pairs)?.pairs()?]))? {
            Choice::Always(has_pairs) => spectrum(has_pairs),
            Choice::Open(results) => Self::of_pairs(results[0].reshape_axes(axis..axis + 1, &[bins])?),
        }
    }

    /// For a real signal of even length. Each pair of its numbers is taken as a complex one, which halves the work. A bin
    /// then comes from two bins of that transform, which mirror each other.
    fn half_spectrum_of_pairs(signal: Tensor<'e>, axis: usize, length: &Expr) -> Result<Self> {
        let (emit, half, signal) = (signal.emit, length.floor_div(2), fitted(signal, axis, length)?);
        let pairs = Self::new(signal.strided(axis, 0, &half, 2)?, signal.strided(axis, 1, &half, 2)?);
        let spectrum = pairs.transform(axis, &half, Direction::Forward)?;
        let own = spectrum.try_map(|x| x.narrow(axis, 1, &half - 1))?;
        let weights = Self::mirror_weights(signal, axis, &half, 1, 0.5)?.map(Self::conjugate);
        let inner = own * weights[0] + own.try_map(|x| x.flip(axis))?.conjugate() * weights[1];
        // The first and the last bin are real.
        let first = spectrum.try_map(|x| x.narrow(axis, 0, 1))?;
        let (even, odd, zero) = (first.real, first.imaginary()?, Self::real(first.real).imaginary()?);
        Ok(Self::new(
            emit.concat(&[even + odd, inner.real, even - odd], axis)?,
            emit.concat(&[zero, inner.imaginary()?, zero], axis)?,
        ))
    }

    /// `scale * (1 + w)` and `scale * (1 - w)`, where `w` is `i * exp(i * pi * bin / half)`, for each bin from `first` up to `half`.
    fn mirror_weights(like: Tensor<'e>, axis: usize, half: &Expr, first: i64, scale: f64) -> Result<[Self; 2]> {
        let angles = (like.emit.iota(half - first)? + first).cast(Element::F64) * PI / half;
        let (sine, cosine) = (angles.map(MapFn::Sin), angles.map(MapFn::Cos));
        let weight = |sign: f64| {
            let weight = Self::new((sine * -sign + 1) * scale, cosine * (sign * scale));
            weight.cast(like.element()).try_map(|part| part.along(axis, like.rank()))
        };
        Ok([weight(1.0)?, weight(-1.0)?])
    }

    /// The backward transform of a real signal's [`Self::half_spectrum`].
    pub fn signal_of_half(self, axis: usize, length: &Expr) -> Result<Tensor<'e>> {
        let (emit, bins) = (self.real.emit, length.floor_div(2) + 1);
        emit.assert(&length.above(0), "a Fourier transform needs at least one point")?;
        let spectrum = self.try_map(|x| fitted(x, axis, &bins))?;
        let signal = |has_pairs: bool| {
            if has_pairs {
                return spectrum.pairs_of_half(axis, length);
            }
            let has_mirror = emit.iota(&bins)?.along(axis, self.real.rank())?.gt(0);
            let doubled = spectrum.try_map(|x| Ok(has_mirror.select(x * 2, x)))?;
            Ok(doubled.transform(axis, length, Direction::Backward)?.real)
        };
        match emit.choose(length.modulo(2).equals(0).into(), |has_pairs| Ok(vec![signal(has_pairs)?]))? {
            Choice::Always(has_pairs) => signal(has_pairs),
            Choice::Open(results) => results[0].reshape_axes(axis..axis + 1, std::slice::from_ref(length)),
        }
    }

    /// The reverse of [`Self::half_spectrum_of_pairs`]. The first and the last bin count as real.
    fn pairs_of_half(self, axis: usize, length: &Expr) -> Result<Tensor<'e>> {
        let (emit, half) = (self.real.emit, length.floor_div(2));
        let is_end = emit.iota(&half)?.along(axis, self.real.rank())?.eq(0);
        let run = |start: &Expr, step: i64| {
            let z = self.try_map(|x| x.strided(axis, start, &half, step))?;
            Result::Ok(Self::new(z.real, is_end.select(0, z.imaginary()?)))
        };
        let weights = Self::mirror_weights(self.real, axis, &half, 0, 1.0)?;
        let spectrum = run(&Expr::int(0), 1)? * weights[0] + run(&half, -1)?.conjugate() * weights[1];
        let pairs = spectrum.transform(axis, &half, Direction::Backward)?;
        emit.stack(&[pairs.real, pairs.imaginary()?], axis + 1)?
            .reshape_axes(axis..axis + 2, std::slice::from_ref(length))
    }

    /// The forward transform along one of the last two axes, by whichever way suits its length.
    fn of_matrices(self, axis: usize) -> Result<Self> {
        let (emit, length) = (self.real.emit, self.real.size(axis));
        let has_small_factors: Operand<'e> = match length.as_int().filter(|&length| length > 0).map(i128::from) {
            Some(length) => {
                let rest = (0..SQUARINGS).fold(i128::from(SMALL_PRIMES) % length, |rest, _| rest * rest % length);
                Expr::int(rest as i64).equals(0).into()
            }
            None => {
                let rest = emit.tensor(SMALL_PRIMES, Element::I64).fmod(&length);
                (0..SQUARINGS).fold(rest, |rest, _| (rest * rest).fmod(&length)).eq(0).into()
            }
        };
        let both = |is_direct: bool| {
            if is_direct {
                return self.both_parts_by_factors(axis);
            }
            let z = self.by_convolution(axis)?;
            emit.stack(&[z.real, z.imaginary()?], z.real.axis(-2)?)
        };
        Self::of_both_parts(match emit.choose(has_small_factors, |is_direct| Ok(vec![both(is_direct)?]))? {
            Choice::Always(is_direct) => both(is_direct)?,
            Choice::Open(results) => results[0],
        })
    }

    fn of_both_parts(both: Tensor<'e>) -> Result<Self> {
        let axis = both.axis(-3)?;
        Ok(Self::new(both.at(axis, 0)?, both.at(axis, 1)?))
    }

    fn both_parts_by_factors(self, axis: usize) -> Result<Tensor<'e>> {
        let (emit, parts) = (self.real.emit, std::iter::once(self.real).chain(self.imaginary).collect::<Vec<_>>());
        emit.build(Kind::Fourier { rows: axis + 1 == self.real.rank() }, &emit.broadcast(&parts)?)
    }

    pub fn times_matrix(self, matrix: Self) -> Result<Self> {
        let by_real = matrix.try_map(|part| self.real.matmul(part))?;
        let Some(imaginary) = self.imaginary else { return Ok(by_real) };
        let other = matrix.try_map(|part| imaginary.matmul(part))?;
        Ok(by_real + Self::new(-other.imaginary()?, other.real))
    }

    fn by_convolution(self, axis: usize) -> Result<Self> {
        let (emit, rank, element) = (self.real.emit, self.real.rank(), self.real.element());
        let length = self.real.size(axis);
        let bits = emit.tensor(&length * 2, Element::F64).map(MapFn::Log2).map(MapFn::Ceil).cast(Element::I64);
        let padded = emit.new_dim(emit.tensor(1, Element::I64).zip(MapFn::Shl, bits), Some(&length * 4))?;
        emit.assert(&padded.at_least(&length), "the padded length of a Fourier transform is too short")?;
        let others: Vec<_> = (0..rank).filter(|&other| other != axis).collect();
        let chirp = |positions: Tensor<'e>| {
            let angles = (positions * positions).fmod(&length * 2).cast(Element::F64) * -PI / &length;
            Self::unit(angles).cast(element).try_map(|part| part.keep(&others))
        };
        let (positions, own) = (emit.iota(&padded)?, chirp(emit.iota(&length)?)?);
        let filter = chirp(positions.minimum(Operand::from(&padded) - positions))?.conjugate();
        let signal = (self * own).try_map(|x| x.pad(axis, 0, &padded - &length, 0))?;
        let spectrum = |z: Self| Self::of_both_parts(z.both_parts_by_factors(axis)?);
        let convolved = spectrum((spectrum(signal)? * spectrum(filter)?).conjugate())?.conjugate();
        Ok(convolved.try_map(|x| Ok(x.narrow(axis, 0, &length)? / &padded))? * own)
    }
}

/// With an axis cut, or extended with zeros, to `length`.
fn fitted<'e>(x: Tensor<'e>, axis: usize, length: &Expr) -> Result<Tensor<'e>> {
    x.pad(axis, 0, length - x.size(axis), 0)?.reshape_axes(axis..axis + 1, &[x.emit.simplify(length)])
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
