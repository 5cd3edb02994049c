//! The thread on which the compiler runs. The caller's own may have too small a stack for MLIR and the prover.

use std::any::Any;
use std::{io, thread};

use dynopt_dialects::{Diagnostic, Fault, Result};
use dynopt_runtime::contain_panic;

/// MLIR and the passes recurse over nested IR. Only the pages that are touched cost anything.
const STACK_BYTES: usize = 256 << 20;

pub(crate) fn on_large_stack<T: Send>(work: impl FnOnce() -> Result<T> + Send) -> Result<T> {
    thread::scope(|scope| {
        let worker = builder().spawn_scoped(scope, work).map_err(no_thread)?;
        worker.join().unwrap_or_else(|panic| Err(panic_error(panic.as_ref())))
    })
}

/// Turns a panic into an error, and keeps it off the host's standard error.
pub(crate) fn quietly<T>(work: impl FnOnce() -> Result<T>) -> Result<T> {
    contain_panic(work).unwrap_or_else(|message| Err(internal_error(&message)))
}

pub(crate) fn panic_error(panic: &(dyn Any + Send)) -> Diagnostic {
    let text = panic.downcast_ref::<String>().map(String::as_str).or(panic.downcast_ref::<&str>().copied());
    internal_error(text.unwrap_or("no message"))
}

fn internal_error(message: &str) -> Diagnostic {
    Diagnostic::error(format!("internal error: {message}"))
        .with_note("this is a bug in dynopt, or in a pass that was added to it")
        .due_to(Fault::Compiler)
}

fn builder() -> thread::Builder {
    thread::Builder::new().name("dynopt-compile".to_owned()).stack_size(STACK_BYTES)
}

fn no_thread(error: io::Error) -> Diagnostic {
    Diagnostic::error(format!("cannot start the compiler's thread: {error}")).due_to(Fault::Threads)
}
