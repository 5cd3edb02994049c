//! What is in an ONNX file.

pub mod data_type;
pub mod order;
pub mod schema;
mod tensors;

use std::path::PathBuf;

use dynopt_dialects::{Diagnostic, Fault, Result};
use prost::Message;
use prost::bytes::Bytes;

pub use tensors::Tensors;

use crate::storage;
use schema::Model;

/// How deep subgraphs and calls of functions may nest.
pub const MAX_DEPTH: usize = 16;

#[derive(Clone, Debug)]
pub enum OnnxFile {
    Path(PathBuf),
    /// It has no folder, and so no external data.
    Memory(Bytes),
}

/// Whether the first field is a model's `ir_version`, as every writer has it. No text starts so.
pub fn starts_like_onnx(start: &[u8]) -> bool {
    matches!(start, [0x08, 1..0x40, ..])
}

impl OnnxFile {
    pub(super) fn decode(&self) -> Result<Model> {
        let bytes = match self {
            Self::Path(path) => Bytes::from_owner(storage::Bytes::read(path)?),
            Self::Memory(bytes) => bytes.clone(),
        };
        ensure!(
            !bytes.starts_with(b"version https://git-lfs"),
            "this is a Git LFS pointer, not the model: fetch that with `git lfs pull`"
        );
        let cause = if starts_like_onnx(&bytes) { "the file is cut short or damaged" } else { "not an ONNX model" };
        let model = Model::decode(bytes).map_err(|error| match error.to_string() {
            text if text.contains("recursion limit") => too_deep(),
            text => Diagnostic::error(format!("{cause} ({})", text.rsplit(": ").next().unwrap_or_default())),
        })?;
        ensure!(model.graph.is_some(), "{cause} (it has no graph)");
        ensure!(!model.opsets.is_empty(), "{cause} (it names no opset)");
        Ok(model)
    }

    pub(super) fn blame(&self, error: Diagnostic) -> Diagnostic {
        match self {
            Self::Path(path) => storage::blame(path, error),
            Self::Memory(_) => error,
        }
    }
}

pub fn too_deep() -> Diagnostic {
    Diagnostic::error(format!("subgraphs, functions or types are nested deeper than the limit of {MAX_DEPTH}"))
}

pub fn unsupported(message: String) -> Diagnostic {
    Diagnostic::error(message).due_to(Fault::Unsupported)
}
