//! What the ops that several formats have compute, given tensors and plain numbers.
//!
//! Nothing here knows how a file names an op or its arguments, so any importer can use it. Tensors have a batch axis,
//! a channel axis and then spatial axes, unless a function says otherwise.

pub mod activations;
pub mod arithmetic;
pub mod attention;
pub mod convolution;
pub mod detection;
pub mod einsum;
pub mod elimination;
pub mod fourier;
pub mod grids;
pub mod losses;
pub mod margins;
pub mod normalization;
pub mod patches;
pub mod pooling;
pub mod random;
pub mod recurrent;
pub mod selection;
pub mod signals;
pub mod spectral;

/// What most files here need.
mod prelude {
    pub use dynopt_dialects::{Combiner, Element, Kind, MapFn, Result};
    pub use dynopt_shapes::Expr;

    pub use crate::tensor::{Emitter, Operand, Tensor, opmath, result_type};
}
