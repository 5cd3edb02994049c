//! Compiling for a host, in its own process.

mod artifact;
mod compiler;
pub(crate) mod host;
mod source;

pub use artifact::Artifact;
pub use compiler::{Compiled, Compiler, compile};
pub use source::Source;
