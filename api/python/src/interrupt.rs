//! Lets Ctrl-C end work that runs without the GIL.

use std::cell::{Cell, OnceCell};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Duration;
use std::{panic, thread};

use dynopt_runtime::{CancelToken, Canceller, ErrorCode, fork};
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

/// Runs `work` on this thread without the GIL, which adds nothing to a short call. A long one runs Python's signal
/// handlers through the canceller, and stops if one of them raises.
pub fn polling_signals<T: Send>(py: Python<'_>, work: impl FnOnce(Canceller) -> T + Send) -> PyResult<T> {
    let is_main = is_main_thread(py)?;
    py.detach(|| {
        let raised = OnceCell::new();
        let poll = || run_signal_handlers().map_err(|error| raised.set(error)).is_err();
        let outcome = work(if is_main { Canceller::Poll(&poll) } else { Canceller::Never });
        raised.into_inner().map_or(Ok(outcome), Err)
    })
}

fn is_main_thread(py: Python<'_>) -> PyResult<bool> {
    // The thread that forks becomes the child's main one.
    thread_local!(static ANSWER: Cell<Option<(u32, bool)>> = const { Cell::new(None) });
    if let Some((_, is_main)) = ANSWER.get().filter(|&(generation, _)| generation == fork::generation()) {
        return Ok(is_main);
    }
    let threading = py.import("threading")?;
    let is_main = threading.call_method0("main_thread")?.getattr("ident")?.eq(threading.call_method0("get_ident")?)?;
    ANSWER.set(Some((fork::generation(), is_main)));
    Ok(is_main)
}

/// Python runs them only on its main thread, and not while it shuts down.
fn run_signal_handlers() -> PyResult<()> {
    Python::try_attach(|py| py.check_signals()).unwrap_or(Ok(()))
}
