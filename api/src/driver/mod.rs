//! What the `dynopt` command does. Only that command should use it: nothing here is stable.

mod console;
mod debug;
mod dot;
mod embedded;
mod expected;
mod explain;
mod interpret;
mod job;
mod output;
mod passes;
mod provenance;
mod query;
mod watch;

use std::any::Any;
use std::path::PathBuf;
use std::sync::Arc;

pub use console::Console;
pub use debug::{Comparison, Goal, Replay, Reproducer, Search, report_crash};
pub use dynopt_dialects::Diagnostic;
pub use dynopt_dialects::ir::{Printing, UpstreamPass};
use dynopt_dialects::{Fault, Result, record_reasoning};
pub use dynopt_passes::SourceQuery;
use dynopt_shapes::{ReasoningLog, validate};
pub(crate) use embedded::{on_large_stack, run_embedded};
pub(crate) use output::Output;
pub use passes::{Selection, known_passes};
pub(crate) use provenance::short_path;
pub use query::Queries;
pub use watch::Status;

use crate::Options;
pub use crate::pipeline::pass_table;
use crate::source::Source;
use job::{Gate, Job};

/// MLIR and the passes recurse over nested IR. Only the pages that are touched cost anything.
const STACK_BYTES: usize = 256 << 20;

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
    pub status: Status,
}

impl Request {
    fn generates(&self) -> bool {
        self.compare.is_some() || matches!(self.emit, Some(Emit::Llvm | Emit::Asm | Emit::Ptx | Emit::Artifact))
    }

    fn optimises(&self) -> bool {
        self.generates() || self.explain || (self.emit == Some(Emit::Dot) && self.pipelines.is_empty())
    }
}

/// Tells whether it succeeded. If not, the console says why, and no output file has changed.
pub fn run(request: &Request, console: &mut Console<'_>) -> bool {
    let outcome = std::thread::scope(|scope| {
        let thread =
            std::thread::Builder::new().stack_size(STACK_BYTES).spawn_scoped(scope, || perform(request, console));
        let thread =
            thread.map_err(|error| Diagnostic::error(format!("cannot start the compiler's thread: {error}")))?;
        thread.join().unwrap_or_else(|panic| Err(internal_error(panic.as_ref())))
    });
    outcome.inspect_err(|error| console.report(error)).unwrap_or(false)
}

fn internal_error(panic: &(dyn Any + Send)) -> Diagnostic {
    let text = panic.downcast_ref::<String>().map(String::as_str).or(panic.downcast_ref::<&str>().copied());
    Diagnostic::error(format!("internal error: {}", text.unwrap_or("no message")))
        .with_note("this is a bug in dynopt, or in a pass that was added to it")
        .due_to(Fault::Compiler)
}

/// `Ok(false)` is a failure that has been reported.
fn perform(request: &Request, console: &mut Console<'_>) -> Result<bool> {
    let source = Arc::new(Source::read(request.input.as_deref())?);
    if let Some(text) = source.text() {
        console.add_source(&source.name, text);
    }
    if let Some(search) = &request.search {
        let find = match search.goal {
            Goal::SmallestProgram => debug::reduce,
            Goal::FirstBadRewrite => debug::bisect,
        };
        return find(request, search, &source, console).map(|()| true);
    }
    request.status.set_source(Some(source.clone()));
    let log = ReasoningLog::new();
    if request.validate_shapes || request.shape_log.is_some() {
        record_reasoning(&log);
    }
    let mut output = Output::new(request.output.clone());
    let gate: &mut Gate<'_> = &mut |_, _, _| true;
    let mut succeeded = true;
    if request.split_input {
        for (number, piece) in source.split()?.enumerate() {
            if number > 0 && request.emit.is_some() {
                output.write(b"// -----\n")?;
            }
            succeeded &= Job { request, source: &piece, output: &mut output, console, gate }.run();
        }
    } else {
        succeeded = Job { request, source: &source, output: &mut output, console, gate }.run();
    }
    request.status.set_source(None);
    finish_log(request, &log, console)?;
    // The pieces that succeeded are still worth printing.
    if succeeded || (request.split_input && request.output.is_none()) {
        output.commit(console)?;
    }
    Ok(succeeded)
}

fn finish_log(request: &Request, log: &ReasoningLog, console: &mut Console<'_>) -> Result<()> {
    if request.shape_log.is_some() {
        let mut file = Output::new(request.shape_log.clone());
        file.write(log.to_string().as_bytes())?;
        file.commit(console)?;
    }
    if request.validate_shapes {
        console.tell(&format!("{}\n", validate(log).map_err(Diagnostic::error)?));
    }
    Ok(())
}
