//! Bounds for a GPU with tensor cores, where attention on half floats rounds its softmax to their type.

use dynopt_dialects::{Array, DimValues, Interpreted, Kind, Result, evaluate};

use super::{Bounded, Format, numbers};

#[derive(Clone)]
pub struct OnTensorCores(pub Bounded);

impl From<Array> for OnTensorCores {
    fn from(value: Array) -> Self {
        Self(value.into())
    }
}

impl Interpreted for OnTensorCores {
    fn array(&self) -> &Array {
        self.0.array()
    }

    fn evaluate(kind: &Kind, operands: &[Self], dims: &DimValues) -> Result<Self> {
        let operands: Vec<_> = operands.iter().map(|operand| operand.0.clone()).collect();
        let mut result = Bounded::evaluate(kind, &operands, dims)?;
        if !matches!(kind, Kind::Attention(_) | Kind::RaggedAttention(_)) || !result.value.element().is_half() {
            return Ok(Self(result));
        }
        let wide = |operand: &Bounded| match operand.value.element().is_float() {
            true => operand.mapped(|value, _| value),
            false => operand.value.clone(),
        };
        let mut arrays: Vec<_> = operands.iter().map(wide).collect();
        arrays[2] = operands[2].mapped(|value, radius| value.abs() + radius);
        // A weight loses its last bits, or if it is subnormal a fixed amount.
        let Format { epsilon, least_normal, .. } = Format::of(result.value.element());
        let all_values: f64 = numbers(&arrays[2]).into_iter().filter(|size| size.is_finite()).sum();
        for (radius, weighted) in result.radii.iter_mut().zip(numbers(&evaluate(kind, &arrays, dims)?)) {
            if weighted > 0.0 && *radius > 0.0 {
                *radius += epsilon * (weighted + least_normal * all_values);
            }
        }
        Ok(Self(result))
    }
}
