//! The thread on which the compiler runs. The caller's own may have too small a stack for MLIR and the prover.

use std::any::Any;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Duration;
use std::{io, thread};

use dynopt_dialects::{Diagnostic, Fault, Result};
use dynopt_lowering::cancelled;
use dynopt_runtime::{CancelToken, contain_panic};

use crate::process::{join_at_exit, release_free_pages};

/// MLIR and the passes recurse over nested IR. Only the pages that are touched cost anything.
const STACK_BYTES: usize = 256 << 20;
const POLL: Duration = Duration::from_millis(10);
/// How long a cancelled worker is given to remove its temporary files, before the caller goes on without it.
const GRACE: Duration = Duration::from_millis(200);

pub(crate) fn on_large_stack<T: Send>(work: impl FnOnce() -> Result<T> + Send) -> Result<T> {
    thread::scope(|scope| {
        let worker = builder().spawn_scoped(scope, work).map_err(no_thread)?;
        worker.join().unwrap_or_else(|panic| Err(panic_error(panic.as_ref())))
    })
}

/// The same, but returns soon after the token is cancelled. One pass of LLVM's or ours cannot be interrupted, so the
/// worker may go on until its next checkpoint, and must leave all lasting effects to the caller.
pub(crate) fn until_cancelled<T: Send + 'static>(
    cancel: &CancelToken,
    work: impl FnOnce() -> Result<T> + Send + 'static,
) -> Result<T> {
    let (sender, receiver) = mpsc::channel();
    let worker = builder().spawn(move || drop(sender.send(work()))).map_err(no_thread)?;
    loop {
        let was_cancelled = cancel.is_cancelled();
        match receiver.recv_timeout(if was_cancelled { GRACE } else { POLL }) {
            Err(RecvTimeoutError::Timeout) if was_cancelled => {
                join_at_exit(worker);
                return Err(cancelled());
            }
            Err(RecvTimeoutError::Timeout) => {}
            ended => {
                worker.join().map_err(|panic| panic_error(panic.as_ref()))?;
                release_free_pages();
                return ended.ok().filter(|_| !cancel.is_cancelled()).unwrap_or_else(|| Err(cancelled()));
            }
        }
    }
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
