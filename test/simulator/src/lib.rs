//! A stand-in for the CUDA driver library, which interprets the PTX that it is given.
//!
//! Built as a shared library it answers to the driver's C interface (`api`). A module's text is parsed
//! (`ptx`), decoded once into a `program` (`decode`), and run a warp at a time (`machine`) on checked
//! `memory`. Whatever CUDA leaves undefined is a fault here.

mod api;
mod decode;
mod device;
mod error;
mod harness;
mod launch;
mod log;
mod machine;
mod memory;
mod program;
mod ptx;
mod settings;

pub use device::{Device, Module};
pub use error::{Error, Status};
pub use harness::{Driver, in_child};
pub use launch::Launch;
pub use log::{Counts, Direction, Event, Traffic};
pub use program::Kernel;
pub use settings::Settings;
