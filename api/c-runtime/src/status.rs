//! How a failure reaches C: as a number, and a message that the thread keeps.

use std::cell::RefCell;
use std::ffi::{CString, c_char, c_int};
use std::fmt::Display;

use dynopt_options::Caller;
use dynopt_runtime::{ErrorCode, LoadError, PluginError, RunError, TensorError, contain_panic};

const API_VERSION: c_int = 2;

thread_local!(static LAST_ERROR: RefCell<CString> = RefCell::default());

pub type Result<T> = std::result::Result<T, Failure>;

pub struct Failure {
    code: ErrorCode,
    message: String,
}

impl Failure {
    pub fn new(code: ErrorCode, message: impl Display) -> Self {
        Self { code, message: Caller::C.reword(&message.to_string()) }
    }

    pub fn misuse(message: impl Display) -> Self {
        Self::new(ErrorCode::Misuse, message)
    }
}

macro_rules! from_errors {
    ($($error:ty),*) => {$(
        impl From<$error> for Failure {
            fn from(error: $error) -> Self {
                Self::new(error.code(), error)
            }
        }
    )*};
}

from_errors!(LoadError, PluginError, RunError, TensorError);

/// The body of every function that returns a status.
pub fn status_of(work: impl FnOnce() -> Result<()>) -> c_int {
    let bug = |panic| Failure::new(ErrorCode::Internal, format!("internal error: {panic}; this is a bug in dynopt"));
    let Err(failure) = contain_panic(work).map_err(bug).flatten() else { return 0 };
    // A thread that is ending has no place for the message.
    let _ = LAST_ERROR.try_with(|last| last.replace(c_string(&failure.message)));
    failure.code.number()
}

pub fn c_string(text: &str) -> CString {
    CString::new(text.replace('\0', "\\0")).unwrap_or_default()
}

#[unsafe(no_mangle)]
pub extern "C" fn dynopt_last_error() -> *const c_char {
    LAST_ERROR.try_with(|last| last.borrow().as_ptr()).unwrap_or(c"".as_ptr())
}

#[unsafe(no_mangle)]
pub extern "C" fn dynopt_status_name(status: c_int) -> *const c_char {
    let known = ErrorCode::ALL.iter().find(|code| code.number() == status);
    known.map_or(if status == 0 { c"ok" } else { c"unknown" }, |code| code.c_name()).as_ptr()
}

#[unsafe(no_mangle)]
pub extern "C" fn dynopt_api_version() -> c_int {
    API_VERSION
}

#[unsafe(no_mangle)]
pub extern "C" fn dynopt_version() -> *const c_char {
    concat!(env!("CARGO_PKG_VERSION"), "\0").as_ptr().cast()
}
