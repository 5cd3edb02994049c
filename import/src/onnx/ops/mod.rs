//! What each ONNX op means: one file for each family, with a table of its ops.
//!
//! An entry lists ops separated by spaces, each with its domain unless that is the standard one. One handler serves
//! every opset. It must return an error, not panic, whatever the ranks and values of its inputs.

mod activations;
pub mod attention;
mod convolution;
mod creation;
mod detection;
mod elementwise;
mod fused_attention;
mod indexing;
mod linear_attention;
mod losses;
mod norms;
mod pooling;
mod products;
mod quantization;
mod quantized_layers;
mod random;
mod recurrent;
mod reductions;
mod reshape;
mod resize;
mod rotary;
mod sequences;
mod signals;
mod slicing;
mod stored_codes;
mod views;
mod windows;

use std::collections::HashMap;
use std::sync::LazyLock;

use dynopt_dialects::Result;

pub use random::stream_of;

use super::node::Node;
use super::node::value::Value;
use crate::tensor::Tensor;

const FAMILIES: &[&[Entry]] = &[
    activations::OPS,
    attention::OPS,
    convolution::OPS,
    creation::OPS,
    detection::OPS,
    elementwise::OPS,
    fused_attention::OPS,
    indexing::OPS,
    linear_attention::OPS,
    losses::OPS,
    norms::OPS,
    pooling::OPS,
    products::OPS,
    quantization::OPS,
    quantized_layers::OPS,
    random::OPS,
    recurrent::OPS,
    reductions::OPS,
    reshape::OPS,
    resize::OPS,
    rotary::OPS,
    sequences::OPS,
    signals::OPS,
    slicing::OPS,
    views::OPS,
];

/// What the file of a family needs.
mod prelude {
    pub use dynopt_dialects::{Combiner, Element, MapFn, Result};
    pub use dynopt_shapes::{Claim, Expr};

    pub(super) use super::{Entry, many, op, values};
    pub use crate::onnx::file::unsupported;
    pub use crate::onnx::node::value::Value;
    pub use crate::onnx::node::{Axes, Node};
    pub use crate::tensor::{Operand, Tensor, wrap_axis};
}

#[derive(Clone, Copy)]
pub enum Handler {
    One(for<'e> fn(&Node<'e>) -> Result<Tensor<'e>>),
    Many(for<'e> fn(&Node<'e>) -> Result<Vec<Tensor<'e>>>),
    Values(for<'e> fn(&Node<'e>) -> Result<Vec<Value<'e>>>),
}

impl Handler {
    pub fn apply<'e>(self, node: &Node<'e>) -> Result<Vec<Value<'e>>> {
        match self {
            Self::One(handler) => Ok(vec![Value::Tensor(handler(node)?)]),
            Self::Many(handler) => Ok(handler(node)?.into_iter().map(Value::Tensor).collect()),
            Self::Values(handler) => handler(node),
        }
    }
}

type Entry = (&'static str, Handler);

/// An op that gives one tensor.
const fn op(names: &'static str, handler: for<'e> fn(&Node<'e>) -> Result<Tensor<'e>>) -> Entry {
    (names, Handler::One(handler))
}

/// An op that gives several. It may leave out unused ones at the end.
const fn many(names: &'static str, handler: for<'e> fn(&Node<'e>) -> Result<Vec<Tensor<'e>>>) -> Entry {
    (names, Handler::Many(handler))
}

/// An op that may give something other than plain tensors.
const fn values(names: &'static str, handler: for<'e> fn(&Node<'e>) -> Result<Vec<Value<'e>>>) -> Entry {
    (names, Handler::Values(handler))
}

fn entries(family: &[Entry]) -> impl Iterator<Item = Entry> {
    family.iter().flat_map(|&(names, handler)| names.split_whitespace().map(move |name| (name, handler)))
}

static TABLE: LazyLock<HashMap<&str, Handler>> =
    LazyLock::new(|| FAMILIES.iter().flat_map(|family| entries(family)).collect());

pub fn find(name: &str) -> Option<Handler> {
    TABLE.get(name).copied()
}

pub fn names() -> impl Iterator<Item = &'static str> {
    TABLE.keys().copied()
}

pub fn is_random(name: &str) -> bool {
    entries(random::OPS).any(|(own, _)| own == name)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_op_has_two_entries() {
        assert_eq!(FAMILIES.iter().flat_map(|family| entries(family)).count(), TABLE.len());
    }
}
