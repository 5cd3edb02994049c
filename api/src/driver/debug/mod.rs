//! For when it goes wrong: reproducers, comparison with the interpreter, reduction and bisection.

mod case;
mod compare;
mod excerpt;
mod flags;
mod oracle;
mod reduce;
mod reproducer;
mod sample;

use std::path::PathBuf;
use std::time::Duration;

use dynopt_dialects::Result;
use dynopt_dialects::ir::Op;
use dynopt_passes::PassContext;
use melior::Context;
use melior::ir::Module;

pub(super) use compare::{Subject, compare};
pub(super) use reduce::{bisect, reduce};
pub(super) use reproducer::with_reproducer;
pub use reproducer::{Replay, report_crash};

use crate::source::Source;
use crate::weights::StoredWeights;
use crate::{Options, program};

/// Where an internal error's reproducer goes.
#[derive(Clone, Default)]
pub enum Reproducer {
    #[default]
    Temporary,
    At(PathBuf),
    Nowhere,
}

/// Runs the compiled program, and holds its results to the interpreter's.
#[derive(Clone, Default)]
pub struct Comparison {
    /// With none, inputs are made up.
    pub inputs: Vec<PathBuf>,
    pub tolerance: Option<f64>,
}

/// A search for the cause of a fault, in which each trial is another process.
#[derive(Clone)]
pub struct Search {
    pub goal: Goal,
    /// A shell command that succeeds on a program with the fault. Without one, the fault is a failed compile, or
    /// else a failed comparison.
    pub test: Option<String>,
    pub comparison: Comparison,
    pub time_limit: Duration,
}

#[derive(Clone, Copy)]
pub enum Goal {
    SmallestProgram,
    FirstBadRewrite,
}

/// A fresh copy of a source's program, which no pass has touched.
struct Opened<'c> {
    owner: Module<'c>,
    shared: PassContext,
    stored: StoredWeights,
}

impl<'c> Opened<'c> {
    fn new(context: &'c Context, source: &Source, options: &Options) -> Result<Self> {
        let mut shared = PassContext::default();
        let owner = program::load(context, source, options, &mut shared)?;
        let module = Op::of_module(context, &owner);
        let mut stored = StoredWeights::locate(module, source.folder(), &mut shared)?;
        stored.load(module, &source.weights, &mut shared, false)?;
        Ok(Self { owner, shared, stored })
    }
}
