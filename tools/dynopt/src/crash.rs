//! Ends with a message, a reproducer and status 1 when the compiler itself fails.
//!
//! MLIR's own passes are not hardened against all input, and LLVM aborts on what it cannot do.
//! A signal handler may do next to nothing, so it leaves the work to a thread that watches for it.

use std::ffi::{CStr, c_char, c_int};
use std::io::{self, Write};
use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, AtomicI32, AtomicUsize, Ordering::SeqCst};

use crate::terminal::Stream;

const FATAL_SIGNALS: [(c_int, &str); 6] = [
    (libc::SIGSEGV, "SIGSEGV"),
    (libc::SIGBUS, "SIGBUS"),
    (libc::SIGABRT, "SIGABRT"),
    (libc::SIGILL, "SIGILL"),
    (libc::SIGFPE, "SIGFPE"),
    (libc::SIGTRAP, "SIGTRAP"),
];
/// The watcher may wait for ever on a lock that the crashed thread holds.
const SECONDS_TO_REPORT: u32 = 60;

static SIGNAL: AtomicI32 = AtomicI32::new(0);
/// The thread that watches, or 0.
static WATCHER: AtomicUsize = AtomicUsize::new(0);
static IS_REPORTING: AtomicBool = AtomicBool::new(false);
static LLVM_ERROR: OnceLock<String> = OnceLock::new();

unsafe extern "C" {
    safe fn LLVMInstallFatalErrorHandler(handler: unsafe extern "C" fn(*const c_char));
}

pub fn catch_crashes() {
    // The driver catches a panic and reports its message, but cannot know its place.
    if std::env::var_os("RUST_BACKTRACE").is_none() {
        std::panic::set_hook(Box::new(|panic| {
            let _ = panic.location().map(|place| writeln!(Stream(io::stderr()), "note: dynopt stopped at {place}"));
        }));
    }
    LLVMInstallFatalErrorHandler(on_llvm_error);
    // SAFETY: a zeroed `sigaction` is valid, and the handler makes only async-signal-safe calls.
    unsafe {
        let mut action: libc::sigaction = std::mem::zeroed();
        action.sa_sigaction = on_fatal_signal as *const () as libc::sighandler_t;
        // Rust gives each thread a spare stack, on which an overflow of the main one can be handled.
        action.sa_flags = libc::SA_ONSTACK;
        for (signal, _) in FATAL_SIGNALS {
            libc::sigaction(signal, &action, std::ptr::null_mut());
        }
        // A write past the file size limit then fails like any other.
        libc::signal(libc::SIGXFSZ, libc::SIG_IGN);
    }
}

/// While this lives, its thread must keep calling [`Self::exit_after_crash`].
pub struct Watching(());

impl Watching {
    pub fn start() -> Self {
        WATCHER.store(this_thread(), SeqCst);
        Self(())
    }

    /// If another thread has crashed, gives `report` the cause, and exits.
    pub fn exit_after_crash(&self, report: impl FnOnce(&str)) {
        let Some((_, name)) = FATAL_SIGNALS.into_iter().find(|&(signal, _)| signal == SIGNAL.load(SeqCst)) else {
            return;
        };
        IS_REPORTING.store(true, SeqCst);
        report(LLVM_ERROR.get().map_or(name, String::as_str));
        // SAFETY: it only ends the process, without the destructors that the crash may have broken.
        unsafe { libc::_exit(1) }
    }
}

impl Drop for Watching {
    fn drop(&mut self) {
        WATCHER.store(0, SeqCst);
    }
}

fn this_thread() -> usize {
    // SAFETY: the call has no conditions, and is async-signal-safe.
    unsafe { libc::pthread_self() as usize }
}

/// LLVM would exit by itself.
unsafe extern "C" fn on_llvm_error(reason: *const c_char) {
    // SAFETY: LLVM passes a C string.
    let reason = unsafe { CStr::from_ptr(reason) }.to_string_lossy();
    let _ = LLVM_ERROR.set(format!("an error in LLVM: {}", reason.trim_end()));
    std::process::abort();
}

extern "C" fn on_fatal_signal(signal: c_int) {
    const MESSAGE: &str = "error: internal error: the compiler crashed\n \
        = this is a bug in dynopt, unless memory ran out\n";
    let can_wait = || ![0, this_thread()].contains(&WATCHER.load(SeqCst));
    // A crash during the report is the report's own.
    let is_second = IS_REPORTING.load(SeqCst);
    SIGNAL.store(signal, SeqCst);
    // SAFETY: all three calls are async-signal-safe, and the message is static.
    unsafe {
        for _ in (0..SECONDS_TO_REPORT).take_while(|_| !is_second && can_wait()) {
            libc::sleep(1);
        }
        if !IS_REPORTING.load(SeqCst) {
            libc::write(libc::STDERR_FILENO, MESSAGE.as_ptr().cast(), MESSAGE.len());
        }
        libc::_exit(1);
    }
}
