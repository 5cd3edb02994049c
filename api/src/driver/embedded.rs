//! Runs a request for a host, which gets as values what the command line would print.

use std::io;

use dynopt_dialects::{Diagnostic, Fault};
use dynopt_runtime::contain_panic;

use super::job::{Gate, Job};
use super::{Console, Output, Request, STACK_BYTES};
use crate::Error;
use crate::source::Source;

pub(crate) struct Made {
    /// What was emitted, unless the request names a file for it.
    pub output: Vec<u8>,
    pub printed: String,
    pub messages: String,
}

pub(crate) fn run_embedded(
    request: &Request,
    read: impl FnOnce() -> Result<Source, Diagnostic> + Send,
    gate: &mut Gate<'_>,
) -> Result<Made, Error> {
    let (mut printed, mut messages) = (Vec::new(), Vec::new());
    let mut console = Console::new(&mut printed, &mut messages, false);
    let outcome = on_large_stack(|| {
        let source = read()?;
        if let Some(text) = source.text() {
            console.add_source(&source.name, text);
        }
        let mut output = Output::new(request.output.clone());
        if !(Job { request, source: &source, output: &mut output, console: &mut console, gate }).run() {
            return Ok(None);
        }
        let held = output.take_held();
        output.commit(&mut console)?;
        Ok(Some(held))
    });
    let output = outcome.flatten().inspect_err(|error| console.report(error)).unwrap_or(None);
    let fault = console.first_fault.flatten();
    let [printed, messages] = [printed, messages].map(|bytes| String::from_utf8_lossy(&bytes).into_owned());
    match output {
        Some(output) => Ok(Made { output, printed, messages }),
        None => Err(Error::of_fault(fault, messages.trim_end())),
    }
}

/// The host's own thread may have too small a stack for MLIR and the prover.
pub(crate) fn on_large_stack<T: Send>(work: impl FnOnce() -> T + Send) -> Result<T, Diagnostic> {
    let outcome = std::thread::scope(|scope| {
        let builder = std::thread::Builder::new().name("dynopt-compile".to_owned()).stack_size(STACK_BYTES);
        let thread = builder.spawn_scoped(scope, || contain_panic(work))?;
        Ok(thread.join().unwrap_or_else(|_| Err("the compiler's thread did not end well".to_owned())))
    });
    let no_thread = |error: io::Error| format!("cannot start the compiler's thread: {error}");
    outcome.map_err(|error| Diagnostic::error(no_thread(error)).due_to(Fault::Threads))?.map_err(|panic| {
        Diagnostic::error(format!("internal error: {panic}"))
            .with_note("this is a bug in dynopt")
            .due_to(Fault::Compiler)
    })
}
