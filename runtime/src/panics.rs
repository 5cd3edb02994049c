//! Keeps a panic from unwinding into the host, or printing on its standard error.

use std::any::Any;
use std::cell::Cell;
use std::panic::{self, AssertUnwindSafe};
use std::sync::Once;

use crate::fork::ForkGuard;

thread_local!(static IS_CONTAINED: Cell<bool> = const { Cell::new(false) });

/// Runs `work`, and turns its panic into the message. Whatever `work` was changing may then be half done.
pub fn contain_panic<T>(work: impl FnOnce() -> T) -> Result<T, String> {
    silence_contained_panics();
    let was_contained = IS_CONTAINED.replace(true);
    let outcome = panic::catch_unwind(AssertUnwindSafe(work));
    IS_CONTAINED.set(was_contained);
    outcome.map_err(|payload| message_of(payload.as_ref()).to_owned())
}

/// Every other panic of the process still reaches the hook that it had.
fn silence_contained_panics() {
    static WRAPPED: Once = Once::new();
    // The hook cannot be changed during a panic, and under `panic = "abort"` it has the last word.
    if WRAPPED.is_completed() || std::thread::panicking() || cfg!(panic = "abort") {
        return;
    }
    let _guard = ForkGuard::new();
    WRAPPED.call_once(|| {
        let hook = panic::take_hook();
        let wants_backtraces = std::env::var_os("DYNOPT_BACKTRACE").is_some();
        panic::set_hook(Box::new(move |panic| {
            if wants_backtraces || !IS_CONTAINED.get() {
                hook(panic);
            }
        }));
    });
}

fn message_of(payload: &(dyn Any + Send)) -> &str {
    let text = payload.downcast_ref::<String>().map(String::as_str).or(payload.downcast_ref::<&str>().copied());
    text.unwrap_or("no message")
}
