//! Lets Ctrl-C end work that runs without the GIL.

use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Duration;
use std::{panic, thread};

use dynopt_runtime::{CancelToken, ErrorCode};
use pyo3::prelude::*;

use crate::error::with_code;

/// How often Python's signal handlers get a turn. Each turn waits for the GIL.
const SIGNAL_INTERVAL: Duration = Duration::from_millis(100);

/// Runs `work` on a new thread, while this one runs Python's signal handlers. If one of them raises, the token is
/// cancelled, and the exception goes on as soon as `work` has returned.
pub fn interruptibly<T: Send>(py: Python<'_>, work: impl FnOnce(&CancelToken) -> T + Send) -> PyResult<T> {
    let token = &CancelToken::new();
    py.detach(|| {
        thread::scope(|scope| {
            let (running, ended) = mpsc::channel::<()>();
            let worker = thread::Builder::new().name("dynopt-python".to_owned()).spawn_scoped(scope, move || {
                let _running = running;
                work(token)
            });
            let worker =
                worker.map_err(|error| with_code(ErrorCode::Threads, format!("cannot start a thread: {error}")))?;
            let mut signals = Ok(());
            while signals.is_ok() && ended.recv_timeout(SIGNAL_INTERVAL) == Err(RecvTimeoutError::Timeout) {
                signals = run_signal_handlers().inspect_err(|_| token.cancel());
            }
            let outcome = worker.join().unwrap_or_else(|payload| panic::resume_unwind(payload));
            signals.map(|()| outcome)
        })
    })
}

/// Python runs them only on its main thread, and not while it shuts down.
fn run_signal_handlers() -> PyResult<()> {
    Python::try_attach(|py| py.check_signals()).unwrap_or(Ok(()))
}
