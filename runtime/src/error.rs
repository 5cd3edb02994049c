//! What can go wrong in a session.

use std::io;

use crate::{CustomError, GpuError, InputError, MemoryError, RankError, TensorError};

/// Why a session could not start, or a call failed. A failed call leaves the session's state as it was.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum RunError {
    #[error(transparent)]
    Input(#[from] InputError),
    /// A condition that only the running program could test, such as an index being in range.
    #[error("{message}{}", place(location))]
    Check { message: String, location: Option<String> },
    #[error("cannot allocate working memory for these inputs: {0}")]
    WorkingMemory(MemoryError),
    #[error("'{name}': {cause}")]
    Tensor { name: String, cause: TensorError },
    #[error("axis {axis} of output '{name}', {size}, has no valid size: {cause}")]
    OutputSize { name: String, axis: usize, size: String, cause: String },
    #[error("cannot start {threads} threads: {cause}")]
    Threads { threads: usize, cause: io::Error },
    #[error(transparent)]
    Gpu(#[from] GpuError),
    #[error("custom op `{name}` {cause}{}", place(location))]
    Custom { name: String, location: Option<String>, cause: CustomError },
    #[error(transparent)]
    Ranks(#[from] RankError),
    #[error("a program with state or several ranks cannot be called from inside one of its own calls")]
    Reentered,
    #[error("the process forked during a call, so the program's state is lost")]
    Forked,
    #[error("tensors can stay on a GPU only for a program that was compiled for one GPU, and for one rank")]
    NotOnOneGpu,
    /// A tensor on a GPU is not one that the program can read there, or an unsigned integer cannot be converted.
    #[error("input '{name}' {problem}")]
    InputType { name: String, problem: String },
    #[error("the call was cancelled")]
    Cancelled,
    #[error("the program has no state called '{name}' of shape {shape:?}")]
    UnfitState { name: String, shape: Vec<usize> },
    #[error("the program has no entry called '{}'; it has {}", name.escape_debug(), entries.join(", "))]
    NoSuchEntry { name: String, entries: Vec<String> },
    #[error("internal error: {0}; this is a bug in dynopt")]
    Panic(String),
    /// The generated code broke the rules of [`abi`](crate::abi).
    #[error("the artifact's code {0}; this is a fault in the compiler")]
    Protocol(String),
}

fn place(location: &Option<String>) -> String {
    location.as_ref().map(|at| format!("\n  at {at}")).unwrap_or_default()
}

impl RunError {
    pub(crate) fn is_out_of_memory(&self) -> bool {
        matches!(self, Self::WorkingMemory(_) | Self::Tensor { .. } | Self::Gpu(GpuError::Memory { .. }))
    }
}
