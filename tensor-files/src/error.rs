//! Why tensors could not be read or saved. Each message is complete: it includes its cause.

use std::io;
use std::path::PathBuf;

use dynopt_runtime::{ErrorCode, InputError, RunError, TensorError};
use zip::result::ZipError;

#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum FileError {
    #[error("cannot read {}: {cause}", path.display())]
    Open { path: PathBuf, cause: FormatError },
    #[error("cannot read '{}' from {}: {cause}", name.escape_debug(), path.display())]
    Read { path: PathBuf, name: String, cause: FormatError },
    #[error("cannot write {}: {cause}", path.display())]
    Write { path: PathBuf, cause: FormatError },
    #[error("{} holds {count} arrays, and none is called '{name}'", path.display())]
    NoSuchArray { path: PathBuf, name: String, count: usize },
    #[error("input '{}' is given twice, by {} and by {}", name.escape_debug(), first.display(), second.display())]
    GivenTwice { name: String, first: PathBuf, second: PathBuf },
    #[error(transparent)]
    Input(#[from] InputError),
    #[error(transparent)]
    Run(#[from] RunError),
    #[error(transparent)]
    Tensor(#[from] TensorError),
}

/// What is wrong with one file, or with one array in it.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum FormatError {
    #[error(transparent)]
    Io(#[from] io::Error),
    #[error(transparent)]
    Tensor(#[from] TensorError),
    /// The bytes break the rules of the format.
    #[error("{0}")]
    Damaged(String),
    /// A format, version or element type that we do not handle, or a size past one of our limits.
    #[error("{0}")]
    Unsupported(String),
}

impl FormatError {
    /// For `map_err`: blames the file for an error of the library that decodes it.
    pub(crate) fn damaged<E: std::fmt::Display>(what: &str) -> impl FnOnce(E) -> Self {
        move |cause| Self::Damaged(format!("{what}: {cause}"))
    }
}

impl From<ZipError> for FormatError {
    fn from(error: ZipError) -> Self {
        match error {
            ZipError::Io(error) => Self::Io(error),
            ZipError::InvalidArchive(_) => Self::Damaged(error.to_string()),
            _ => Self::Unsupported(error.to_string()),
        }
    }
}

impl FileError {
    pub fn code(&self) -> ErrorCode {
        match self {
            Self::Open { cause, .. } | Self::Read { cause, .. } | Self::Write { cause, .. } => match cause {
                FormatError::Tensor(error) => error.code(),
                FormatError::Io(_) | FormatError::Damaged(_) | FormatError::Unsupported(_) => ErrorCode::Io,
            },
            Self::NoSuchArray { .. } | Self::GivenTwice { .. } => ErrorCode::InputCount,
            Self::Input(error) => error.code(),
            Self::Run(error) => error.code(),
            Self::Tensor(error) => error.code(),
        }
    }
}
