//! Aligned memory that is refused, rather than over-committed, when the machine cannot hold it.

mod block;
mod budget;
mod recycler;
mod usage;

pub(crate) use block::Block;
pub(crate) use recycler::Recycler;
pub(crate) use usage::{Unused, Usage};

pub(crate) const HUGE_PAGE: usize = 2 << 20;

/// Why memory could not be had.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum MemoryError {
    #[error("its size overflows")]
    Overflow,
    #[error("it needs {} of memory, but only {} is available", in_units(*needed), in_units(*available))]
    Exhausted { needed: usize, available: usize },
    #[error("the system refused {} of memory", in_units(*needed))]
    Refused { needed: usize },
}

pub fn in_units(bytes: usize) -> String {
    const UNITS: [&str; 6] = ["KiB", "MiB", "GiB", "TiB", "PiB", "EiB"];
    match bytes.max(1).ilog(1024) {
        0 => format!("{bytes} bytes"),
        power => format!("{:.1} {}", bytes as f64 / 1024f64.powi(power as i32), UNITS[power as usize - 1]),
    }
}
