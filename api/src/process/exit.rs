//! Makes `exit` wait for threads that nobody else waits for. It destroys LLVM's globals, which they may still use.

use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use dynopt_runtime::fork::{ForkSafeMutex, generation};

/// A thread may be stuck on a pipe, or in a user's pass.
const LONGEST_WAIT: Duration = Duration::from_secs(20);

/// Each has the generation of its process, as a forked child has none of its parent's threads.
static THREADS: ForkSafeMutex<Vec<(u32, JoinHandle<()>)>> = ForkSafeMutex::new(Vec::new());

pub(crate) fn join_at_exit(thread: JoinHandle<()>) {
    let mut threads = THREADS.lock();
    threads.retain(|(process, thread)| *process != generation() || !thread.is_finished());
    threads.push((generation(), thread));
    // Handlers run in reverse order, so it is added anew, ahead of the destructors that LLVM has added since.
    // SAFETY: the handler does not unwind, and the C library runs it if this library is unloaded first.
    unsafe { libc::atexit(wait_for_threads) };
}

extern "C" fn wait_for_threads() {
    let threads = std::mem::take(&mut *THREADS.lock());
    let start = Instant::now();
    for (process, thread) in threads {
        while process == generation() && !thread.is_finished() && start.elapsed() < LONGEST_WAIT {
            thread::sleep(Duration::from_millis(1));
        }
        // Dropping it would detach the thread, which a forked child does not have.
        std::mem::forget(thread);
    }
}
