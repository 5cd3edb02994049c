//! Rust's errors as `dynopt.Error`.

use dynopt::ErrorCode;
use dynopt_options::Caller;
use pyo3::PyErr;

pyo3::import_exception!(dynopt._errors, Error);

pub fn with_code(code: ErrorCode, message: impl ToString) -> PyErr {
    Error::new_err((Caller::Python.reword(&message.to_string()), code.name()))
}

pub fn raised(error: impl Into<dynopt::Error>) -> PyErr {
    let error = error.into();
    with_code(error.code(), error)
}
