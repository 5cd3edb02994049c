//! The half of `dynopt.h` that compiles. The header documents each function, and is its safety contract.
//!
//! The library exports the other half too.

#![allow(clippy::missing_safety_doc, reason = "the header says what each function needs")]

mod compiler;
mod source;

use dynopt_rt::status::Failure;

fn failure(error: dynopt::Error) -> Failure {
    Failure::new(error.code(), error)
}
