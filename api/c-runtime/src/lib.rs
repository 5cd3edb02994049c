//! The half of `dynopt.h` that runs artifacts. The header documents each function, and is its safety contract.
//!
//! The public modules are for the other half.

#![allow(clippy::missing_safety_doc, reason = "the header says what each function needs")]

pub mod arguments;
mod cancel;
pub mod handles;
pub mod ops;
mod program;
mod ranks;
pub mod status;
