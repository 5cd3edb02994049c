//! One test binary, because each takes long to link.

mod accuracy;
mod interpreter;
mod padded;
mod programs;
mod regressions;
