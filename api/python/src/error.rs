//! Rust's errors as `dynopt.Error`.

use dynopt_options::Caller;
use dynopt_runtime::{ErrorCode, InputError, LoadError, RunError, TensorError};
use pyo3::PyErr;

pyo3::import_exception!(dynopt._errors, Error);

pub fn with_code(code: ErrorCode, message: impl ToString) -> PyErr {
    Error::new_err((Caller::Python.reword(&message.to_string()), code.name()))
}

pub fn raised(error: impl Coded) -> PyErr {
    with_code(error.code(), error)
}

pub trait Coded: ToString {
    fn code(&self) -> ErrorCode;
}

macro_rules! coded {
    ($($error:ty),*) => {$(
        impl Coded for $error {
            fn code(&self) -> ErrorCode {
                <$error>::code(self)
            }
        }
    )*};
}

coded!(InputError, LoadError, RunError, TensorError);
