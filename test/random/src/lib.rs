//! Seeded random programs, on which passes and compiled code must agree with the reference interpreter.

mod bounds;
mod check;
mod compiled;
mod data;
mod elsewhere;
mod generate;
mod guarded;
mod plans;

pub use check::{Coverage, GRAPH_PASSES, Subject, check, with_program};
pub use compiled::{Compiled, host_cpus, save};
pub use generate::Recipe;
