//! What a command line asks for.

use std::path::PathBuf;
use std::time::Duration;

use dynopt_dialects::ir::Printing;

use super::query::Queries;
use super::status::Status;
use crate::compile::Code;
use crate::options::Options;
use crate::reproducer::Reproducer;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Emit {
    Mlir,
    Bytecode,
    Llvm,
    Asm,
    Ptx,
    Artifact,
    Dot,
}

#[derive(Default)]
pub struct Request {
    /// `None` is standard input.
    pub input: Option<PathBuf>,
    /// A file for each entry, with its name. They take the place of `input`.
    pub entries: Vec<(String, PathBuf)>,
    /// `None` is standard output.
    pub output: Option<PathBuf>,
    /// `None` writes nothing.
    pub emit: Option<Emit>,
    pub options: Options,
    /// They run first. Whatever needs the whole pipeline then runs that too.
    pub pipelines: Vec<String>,
    /// Each is `PASS.OPTION=VALUE`, for every run of that pass.
    pub pass_options: Vec<String>,
    pub max_rewrites: Option<u64>,
    pub compare: Option<Comparison>,
    /// It takes the place of all other work.
    pub search: Option<Search>,
    /// Runs the reference interpreter on these files, and saves its results in `output`.
    pub interpret: Option<Vec<PathBuf>>,
    pub explain: bool,
    pub queries: Queries,
    /// The report of `explain` or `queries` is JSON.
    pub json: bool,
    /// A picture shows every layer and every rank.
    pub unfolded: bool,
    pub printing: Printing,
    pub split_input: bool,
    pub verify_diagnostics: bool,
    pub verify_each: bool,
    pub print_before: Selection,
    pub print_after: Selection,
    pub timing: bool,
    pub validate_shapes: bool,
    pub shape_log: Option<PathBuf>,
    /// The libraries that the options' custom ops come from.
    pub plugins: Vec<PathBuf>,
    pub reproducer: Reproducer,
    /// How messages name the driver, if not as `dynopt`.
    pub command: Option<String>,
    /// What starts the driver again, if the executable of this process does not.
    pub executable: Option<PathBuf>,
    pub status: Status,
}

impl Request {
    /// What to write, if that needs lowering.
    pub(super) fn code(&self) -> Option<Code> {
        match self.emit? {
            Emit::Llvm => Some(Code::Llvm),
            Emit::Asm => Some(Code::Asm),
            Emit::Ptx => Some(Code::Ptx),
            Emit::Artifact => Some(Code::Artifact),
            Emit::Mlir | Emit::Bytecode | Emit::Dot => None,
        }
    }

    pub(super) fn generates(&self) -> bool {
        self.compare.is_some() || self.code().is_some()
    }

    pub(super) fn optimises(&self) -> bool {
        self.generates() || self.explain || (self.emit == Some(Emit::Dot) && self.pipelines.is_empty())
    }
}

/// Some passes, by name.
#[derive(Clone, Default)]
pub struct Selection {
    pub all: bool,
    pub names: Vec<String>,
}

impl Selection {
    pub(super) fn has(&self, pass: &str) -> bool {
        self.all || self.names.iter().any(|name| name == pass)
    }
}

/// Runs the compiled program, and compares its results with the interpreter's.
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
