//! Reads a program's inputs from `.npy`, `.npz` and `.safetensors` files, and saves or summarises its results.

#![forbid(unsafe_code)]

mod error;
mod formats;
mod inputs;
mod outputs;
mod summary;

pub use dynopt_runtime::manifest::result_names;
pub use error::{FileError, FormatError};
pub use formats::ArrayFile;
pub use inputs::{Inputs, read_inputs};
pub use outputs::{StagedFile, ignore_closed_pipe};
pub use summary::summary;
