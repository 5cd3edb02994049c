//! What a name in a graph stands for.

use std::rc::Rc;

use dynopt_dialects::Result;

use crate::onnx::file::data_type::DataType;
use crate::onnx::file::unsupported;
use crate::tensor::Tensor;

/// An optional value that is present is just that value.
#[derive(Clone)]
pub enum Value<'e> {
    Tensor(Tensor<'e>),
    /// A tensor of a type that `dyn` lacks, in the wider type that holds it.
    Coded(Tensor<'e>, DataType),
    Sequence(Rc<[Tensor<'e>]>),
    /// An input that is left out, or an optional value that is empty.
    Absent,
}

impl<'e> Value<'e> {
    pub fn tensor(&self) -> Result<Tensor<'e>> {
        match self {
            Self::Tensor(tensor) => Ok(*tensor),
            Self::Coded(_, data_type) => Err(unsupported(format!(
                "the element type {data_type} is supported only between the ops that quantise and dequantise"
            ))),
            Self::Sequence(_) => bail!("expected a tensor, not a sequence"),
            Self::Absent => bail!("expected a tensor, but there is none"),
        }
    }

    /// The tensors that it holds.
    pub fn leaves(&self) -> &[Tensor<'e>] {
        match self {
            Self::Tensor(tensor) | Self::Coded(tensor, _) => std::slice::from_ref(tensor),
            Self::Sequence(tensors) => tensors,
            Self::Absent => &[],
        }
    }

    /// A value of the same sort and length, which holds the next of these tensors.
    pub fn refilled(&self, leaves: &mut impl Iterator<Item = Tensor<'e>>) -> Self {
        match self {
            Self::Tensor(_) => leaves.next().map_or(Self::Absent, Self::Tensor),
            Self::Coded(_, data_type) => leaves.next().map_or(Self::Absent, |tensor| Self::Coded(tensor, *data_type)),
            Self::Sequence(tensors) => Self::Sequence(leaves.take(tensors.len()).collect()),
            Self::Absent => Self::Absent,
        }
    }

    pub fn is_like(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Tensor(_), Self::Tensor(_)) | (Self::Absent, Self::Absent) => true,
            (Self::Coded(_, one), Self::Coded(_, other)) => one == other,
            (Self::Sequence(one), Self::Sequence(other)) => one.len() == other.len(),
            _ => false,
        }
    }
}

pub fn leaves_of<'e>(values: &[Value<'e>]) -> Vec<Tensor<'e>> {
    values.iter().flat_map(Value::leaves).copied().collect()
}

/// Values like the `models`, which hold these tensors.
pub fn refilled<'e>(models: &[Value<'e>], leaves: impl IntoIterator<Item = Tensor<'e>>) -> Vec<Value<'e>> {
    let mut leaves = leaves.into_iter();
    models.iter().map(|model| model.refilled(&mut leaves)).collect()
}
