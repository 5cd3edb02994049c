//! What convolutions, pools and norms compute, given tensors and plain numbers.
//!
//! Nothing here knows how a file names an op or its arguments, so any importer can use it. Tensors have a batch axis,
//! a channel axis and then spatial axes, unless a function says otherwise.

pub mod convolution;
pub mod normalization;
pub mod pooling;
