//! The result of an op, while the interpreter writes it.

use dynopt_shapes::Facts;

use super::Number;
use crate::{Array, Diagnostic, Element, Kind, Result, TensorType};

/// A larger result is refused.
const MAX_RESULT_BYTES: usize = 16 << 30;

/// A result that has no memory yet.
pub(crate) struct Blank {
    pub element: Element,
    pub shape: Vec<usize>,
    ty: TensorType,
}

/// A result that is written in row-major order.
pub(crate) struct Output {
    pub element: Element,
    pub shape: Vec<usize>,
    pub count: usize,
    pub bytes: Vec<u8>,
}

fn too_large(ty: &TensorType) -> Diagnostic {
    Diagnostic::error(format!("{ty} is too large for the interpreter"))
}

impl Blank {
    pub(super) fn for_op(kind: &Kind, operands: &[Array]) -> Result<Self> {
        let types: Vec<_> = operands.iter().map(TensorType::of_array).collect();
        let inferred = kind.infer(&types, &Facts::default())?;
        let ty = inferred.ty;
        // With known sizes, only a condition that overflows stays undecided.
        let shape = ty.static_shape().filter(|_| inferred.conditions.is_empty()).ok_or_else(|| too_large(&ty))?;
        // The other axes of an empty tensor must not overflow either, as strides are made from them.
        let span = shape.iter().try_fold(ty.element.bytes(), |span, &size| span.checked_mul(size.max(1)));
        span.filter(|&span| isize::try_from(span).is_ok()).ok_or_else(|| too_large(&ty))?;
        Ok(Self { element: ty.element, shape, ty })
    }

    pub fn start(self) -> Result<Output> {
        let Self { element, shape, ty } = self;
        let (count, mut bytes) = (shape.iter().product::<usize>(), Vec::new());
        if count * element.bytes() > MAX_RESULT_BYTES || bytes.try_reserve_exact(count * element.bytes()).is_err() {
            return Err(too_large(&ty));
        }
        Ok(Output { element, shape, count, bytes })
    }

    /// Calls `write` unless the result is empty.
    pub fn fill(self, write: impl FnOnce(&mut Output)) -> Result<Array> {
        let mut output = self.start()?;
        if output.count > 0 {
            write(&mut output);
        }
        Ok(output.finish())
    }
}

impl Output {
    /// Converts the number as `dyn.cast` does.
    pub fn push(&mut self, number: Number) {
        self.bytes.extend_from_slice(&number.to_bits(self.element).to_le_bytes()[..self.element.bytes()]);
    }

    pub fn repeat(&mut self, bytes: &[u8], times: usize) {
        (0..times).for_each(|_| self.bytes.extend_from_slice(bytes));
    }

    pub fn finish(self) -> Array {
        Array::new(self.element, self.shape, self.bytes)
    }
}
