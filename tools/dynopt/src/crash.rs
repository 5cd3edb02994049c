//! Ends with a message and status 1 when the compiler itself fails.
//!
//! MLIR's bytecode reader and upstream passes are not hardened against all input, and LLVM aborts on what it cannot do.

use std::io::Write;

const FATAL_SIGNALS: [libc::c_int; 6] =
    [libc::SIGSEGV, libc::SIGBUS, libc::SIGABRT, libc::SIGILL, libc::SIGFPE, libc::SIGTRAP];

pub fn report_crashes() {
    // The driver catches a panic and reports its message, but cannot know its place.
    if std::env::var_os("RUST_BACKTRACE").is_none() {
        std::panic::set_hook(Box::new(|panic| {
            let _ = panic.location().map(|place| writeln!(std::io::stderr(), "note: dynopt stopped at {place}"));
        }));
    }
    // SAFETY: a zeroed `sigaction` is valid, and the handler makes only async-signal-safe calls.
    unsafe {
        let mut action: libc::sigaction = std::mem::zeroed();
        action.sa_sigaction = on_fatal_signal as *const () as libc::sighandler_t;
        // Rust gives each thread a spare stack, on which an overflow of the main one can be handled.
        action.sa_flags = libc::SA_ONSTACK;
        for signal in FATAL_SIGNALS {
            libc::sigaction(signal, &action, std::ptr::null_mut());
        }
        // A write past the file size limit then fails like any other.
        libc::signal(libc::SIGXFSZ, libc::SIG_IGN);
    }
}

extern "C" fn on_fatal_signal(_: libc::c_int) {
    const MESSAGE: &str = "error: internal error: the compiler crashed\n \
        = this is a bug in dynopt, unless memory ran out, or an input file is damaged or changed while it was read\n";
    // SAFETY: both calls are async-signal-safe, and the message is static.
    unsafe {
        libc::write(libc::STDERR_FILENO, MESSAGE.as_ptr().cast(), MESSAGE.len());
        libc::_exit(1);
    }
}
