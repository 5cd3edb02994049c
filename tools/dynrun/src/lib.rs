//! Moves a program's inputs and results between files and tensors, for the command-line tools.

#![forbid(unsafe_code)]

pub mod formats;
pub mod inputs;
pub mod outputs;
pub mod profile;
pub mod report;
