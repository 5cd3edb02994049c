//! The one error type of the crate.

use dynopt_dialects::{Diagnostic, Fault};
use dynopt_runtime::{ErrorCode, InputError, LoadError, PluginError, RunError, TensorError};

use crate::messages::Renderer;

/// Why a program was not built, compiled, loaded or run. It prints as the command line would print it, with source
/// lines.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{message}")]
pub struct Error {
    code: ErrorCode,
    message: String,
}

impl Error {
    pub(crate) fn new(code: ErrorCode, message: impl ToString) -> Self {
        Self { code, message: message.to_string() }
    }

    pub(crate) fn of_diagnostic(diagnostic: Diagnostic) -> Self {
        Self::of_fault(diagnostic.fault, Renderer::new(false).render(&diagnostic).trim_end())
    }

    pub(crate) fn of_fault(fault: Option<Fault>, message: impl ToString) -> Self {
        let code = match fault {
            None => ErrorCode::InvalidProgram,
            Some(Fault::Option) => ErrorCode::InvalidOption,
            Some(Fault::Unsupported) => ErrorCode::Unsupported,
            Some(Fault::Weights) => ErrorCode::Weights,
            Some(Fault::File) => ErrorCode::Io,
            Some(Fault::Linker) => ErrorCode::Linker,
            Some(Fault::Threads) => ErrorCode::Threads,
            Some(Fault::Compiler) => ErrorCode::Internal,
            Some(Fault::Cancelled) => ErrorCode::Cancelled,
        };
        Self::new(code, message)
    }

    /// What kind of error it is. Unlike the message, this is the same in every release.
    pub fn code(&self) -> ErrorCode {
        self.code
    }
}

macro_rules! from_runtime_errors {
    ($($error:ty),*) => {$(
        impl From<$error> for Error {
            fn from(error: $error) -> Self {
                Self::new(error.code(), error)
            }
        }
    )*};
}

from_runtime_errors!(InputError, LoadError, PluginError, RunError, TensorError);
