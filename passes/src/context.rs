//! What passes share besides the IR.

use std::str::FromStr;

use dynopt_dialects::{Diagnostic, Weights};

use crate::dist::Partitioning;
use crate::manager::Settings;

#[derive(Default)]
pub struct PassContext {
    pub weights: Weights,
    /// Warnings and remarks, in the order of their making.
    pub diagnostics: Vec<Diagnostic>,
    pub vector_unit: VectorUnit,
    /// `None` leaves a program for the ranks that it was written for.
    pub partitioning: Option<Partitioning>,
    /// Those of the pass that is running.
    pub settings: Settings,
}

impl PassContext {
    /// The value of an option of the running pass; `None` if it has no such option, or the value is no `T`.
    pub fn option<T: FromStr>(&self, name: &str) -> Option<T> {
        self.settings.get(name)?.parse().ok()
    }
}

/// All that layout and fusion know of the target.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct VectorUnit {
    /// The width of a register.
    pub bytes: usize,
    pub registers: usize,
    /// GPU kernels copy their operands into shared memory, so they need not be laid out for them at run time.
    pub is_gpu: bool,
}

impl Default for VectorUnit {
    fn default() -> Self {
        Self { bytes: 16, registers: 16, is_gpu: false }
    }
}
