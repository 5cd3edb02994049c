//! The debugging tools: comparison with the interpreter, reduction and bisection.

mod case;
mod compare;
mod excerpt;
mod oracle;
mod reduce;
mod sample;

pub(super) use compare::{Subject, compare};
pub(super) use reduce::{bisect, reduce};
