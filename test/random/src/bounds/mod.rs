//! Running error analysis. Beside each element it keeps a radius: how far a correct compiler's value may be from the
//! interpreter's. So a comparison needs no tolerance of its own.
//!
//! A radius of 0 asks for the same number, the sign of zero included. An infinite one says that nothing is known, as
//! after a comparison of two numbers that lie within rounding error of each other.

mod elementwise;
mod folds;
mod matrices;
mod ragged;
mod tensor_cores;

use dynopt_dialects::{Array, DimValues, Element, Interpreted, Kind, MOST_SWEEPS, Result, Rounding, evaluate};

pub(crate) use tensor_cores::OnTensorCores;

pub(crate) const UNKNOWN: f64 = f64::INFINITY;
/// The radius of a number that is exact, except for its sign if it is zero.
const ANY_ZERO: f64 = 1e-300;

#[derive(Clone)]
pub struct Bounded {
    value: Array,
    radii: Vec<f64>,
}

impl From<Array> for Bounded {
    fn from(value: Array) -> Self {
        Self { radii: vec![0.0; value.count()], value }
    }
}

impl Interpreted for Bounded {
    fn array(&self) -> &Array {
        &self.value
    }

    fn evaluate(kind: &Kind, operands: &[Self], dims: &DimValues) -> Result<Self> {
        let arrays: Vec<_> = operands.iter().map(|operand| operand.value.clone()).collect();
        let value = evaluate(kind, &arrays, dims)?;
        let data_operands = match kind {
            Kind::Gather { .. } => 1,
            Kind::Scatter { .. } => 2,
            Kind::Argsort { .. } | Kind::Dequantize { .. } => 0,
            _ => operands.len(),
        };
        let (data, indices) = operands.split_at(data_operands);
        let op = Applied { kind, data, indices, dims, value: &value };
        let radii = match kind {
            _ if value.count() == 0 => Vec::new(),
            _ if !indices.iter().all(Self::is_exact) => vec![UNKNOWN; value.count()],
            _ if kind.is_elementwise() => elementwise::radii(&op)?,
            Kind::Reduce { combiner, .. } | Kind::Scan(combiner) | Kind::Scatter { combiner: Some(combiner), .. } => {
                folds::fold_radii(&op, *combiner)?
            }
            Kind::Matmul | Kind::Conv(_) => folds::contraction_radii(&op)?,
            Kind::Fourier { rows } => matrices::fourier_radii(&op, *rows),
            Kind::Lu | Kind::Qr | Kind::Cholesky | Kind::Substitute { .. } => matrices::factorisation_radii(&op, 1),
            Kind::Orthogonalize { .. } | Kind::SingularValues => matrices::factorisation_radii(&op, MOST_SWEEPS),
            Kind::Int8Matmul { block, unscaled } => folds::int8_product_radii(&op, *block, Rounding::of(*unscaled))?,
            Kind::Attention(options) => folds::attention_radii(&op, options)?,
            _ if let Some(form) = kind.trained_attention() => folds::trained_attention_radii(&op, form)?,
            Kind::RaggedAttention(options) => ragged::attention_radii(&op, *options)?,
            Kind::RaggedReduce(combiner) => ragged::reduction_radii(&op, *combiner)?,
            _ if data.iter().all(Self::is_exact) => vec![0.0; value.count()],
            _ => op.on(|_, radius| radius)?,
        };
        let radii = radii.into_iter().map(|radius| if radius.is_nan() { UNKNOWN } else { radius }).collect();
        Ok(Self { value, radii })
    }
}

impl Bounded {
    fn is_exact(&self) -> bool {
        self.radii.iter().all(|&radius| radius == 0.0)
    }

    /// The number of elements that a comparison checks.
    pub fn known_count(&self) -> usize {
        self.radii.iter().filter(|&&radius| radius != UNKNOWN).count()
    }

    /// Says how `actual` is wrong, if it is.
    pub fn difference(&self, actual: &Array) -> Option<String> {
        let expected = &self.value;
        if (actual.element(), actual.shape()) != (expected.element(), expected.shape()) {
            return Some(format!("expected {expected:?}, found {actual:?}"));
        }
        let is_right = |position: usize| {
            let (wanted, found, radius) = (expected.f64_at(position), actual.f64_at(position), self.radii[position]);
            radius == UNKNOWN
                || expected.bits_at(position) == actual.bits_at(position)
                || (wanted.is_nan() && found.is_nan())
                || (radius > 0.0 && (wanted - found).abs() <= radius)
        };
        let wrong: Vec<_> = (0..expected.count()).filter(|&position| !is_right(position)).collect();
        let &first = wrong.first()?;
        Some(format!(
            "{} elements of {}{:?} are wrong; element {first} is {:?}, but must be {:?} ± {:e}",
            wrong.len(),
            expected.element(),
            expected.shape(),
            actual.f64_at(first),
            expected.f64_at(first),
            self.radii[first],
        ))
    }

    /// An f64 array, made from each element and its radius.
    fn mapped(&self, change: impl Fn(f64, f64) -> f64) -> Array {
        let numbers =
            self.radii.iter().enumerate().map(|(position, &radius)| change(self.value.f64_at(position), radius));
        Array::new(Element::F64, self.value.shape().to_vec(), numbers.flat_map(f64::to_le_bytes).collect())
    }
}

/// An op whose result the interpreter has computed.
struct Applied<'a> {
    kind: &'a Kind,
    data: &'a [Bounded],
    /// Operands that choose positions.
    indices: &'a [Bounded],
    dims: &'a DimValues,
    value: &'a Array,
}

impl Applied<'_> {
    /// The op in f64, on a function of each element of its data and the element's radius.
    fn on(&self, change: impl Fn(f64, f64) -> f64) -> Result<Vec<f64>> {
        self.with(self.data.iter().map(|operand| operand.mapped(&change)).collect())
    }

    fn with(&self, mut data: Vec<Array>) -> Result<Vec<f64>> {
        data.extend(self.indices.iter().map(|indices| indices.value.clone()));
        Ok(numbers(&evaluate(self.kind, &data, self.dims)?))
    }
}

fn numbers(array: &Array) -> Vec<f64> {
    (0..array.count()).map(|position| array.f64_at(position)).collect()
}

/// The limits of a float type.
#[derive(Clone, Copy)]
struct Format {
    /// The distance from 1 to the next number.
    epsilon: f64,
    least_normal: f64,
    greatest: f64,
}

impl Format {
    fn of(element: Element) -> Self {
        let single =
            Self { epsilon: f32::EPSILON.into(), least_normal: f32::MIN_POSITIVE.into(), greatest: f32::MAX.into() };
        match element {
            Element::F16 => Self { epsilon: 0.5_f64.powi(10), least_normal: 0.5_f64.powi(14), greatest: 65504.0 },
            Element::BF16 => Self { epsilon: 0.5_f64.powi(7), ..single },
            Element::F32 => single,
            _ => Self { epsilon: f64::EPSILON, least_normal: f64::MIN_POSITIVE, greatest: f64::MAX },
        }
    }

    /// The format in which ops on this type compute.
    fn computing(element: Element) -> Self {
        Self::of(if element.is_half() { Element::F32 } else { element })
    }

    /// The radius after rounding two numbers that were `radius` apart, one of which gave `value`.
    fn rounded(self, value: f64, radius: f64) -> f64 {
        let magnitude = value.abs() + radius;
        let is_finite = magnitude < self.greatest / 2.0;
        if is_finite { radius + self.epsilon * (magnitude + self.least_normal) + ANY_ZERO } else { UNKNOWN }
    }
}
