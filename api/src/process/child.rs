//! Runs code that may crash or hang in a forked copy of this process.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Read, Seek, Write};
use std::os::fd::{AsRawFd, FromRawFd};
use std::panic::{AssertUnwindSafe, catch_unwind};

use dynopt_runtime::fork::unguarded;

/// The signals that end the child, whatever handlers the host has. All others are blocked.
const FATAL_SIGNALS: [libc::c_int; 7] =
    [libc::SIGSEGV, libc::SIGBUS, libc::SIGABRT, libc::SIGILL, libc::SIGFPE, libc::SIGTRAP, libc::SIGALRM];
/// A child that is blocked uses no CPU time, so it also has this many times as long by the clock.
const CLOCK_FACTOR: u32 = 10;

#[derive(Clone, Copy)]
pub(crate) struct Limits {
    pub cpu_seconds: u32,
    /// Beyond what this process has already.
    pub bytes: u64,
}

/// Returns the bytes that `work` gave, or `None` if it crashed or went over a limit. Nothing else that it does reaches
/// this process.
pub(crate) fn run_in_child(limits: Limits, work: impl FnOnce() -> Vec<u8>) -> io::Result<Option<Vec<u8>>> {
    let mut answer = file_in_memory()?;
    // SAFETY: the child never returns from here. `fork` waits for other compiles to release their locks, and leaves the
    // allocator usable.
    match unsafe { libc::fork() } {
        -1 => return Err(io::Error::last_os_error()),
        0 => {
            let _ = catch_unwind(AssertUnwindSafe(|| {
                confine(limits, &answer);
                let bytes = work();
                answer.write_all(&bytes.len().to_le_bytes()).and_then(|()| answer.write_all(&bytes))
            }));
            end_child();
        }
        child => unguarded(|| wait_for(child)),
    }
    let mut bytes = Vec::new();
    answer.rewind().and_then(|()| answer.read_to_end(&mut bytes))?;
    // The exit status cannot say whether it finished, because a host may reap or ignore its children.
    let whole = bytes.split_first_chunk().filter(|(length, rest)| usize::from_le_bytes(**length) == rest.len());
    Ok(whole.map(|(_, rest)| rest.to_vec()))
}

fn file_in_memory() -> io::Result<File> {
    // SAFETY: the name is a C string.
    match unsafe { libc::memfd_create(c"dynopt-answer".as_ptr(), libc::MFD_CLOEXEC) } {
        -1 => Err(io::Error::last_os_error()),
        // SAFETY: the descriptor is new, and has no other owner.
        descriptor => Ok(unsafe { File::from_raw_fd(descriptor) }),
    }
}

/// Keeps the child from printing, dumping core, running the host's handlers, or using more than its limits.
fn confine(limits: Limits, answer: &File) {
    let pages_in_use =
        fs::read_to_string("/proc/self/statm").ok().and_then(|text| text.split(' ').next()?.parse().ok());
    // SAFETY: each pointer is to a local of the right type, and nothing in this child owns the standard streams.
    unsafe {
        let mut blocked = std::mem::zeroed();
        libc::sigfillset(&mut blocked);
        for signal in FATAL_SIGNALS {
            libc::signal(signal, libc::SIG_DFL);
            libc::sigdelset(&mut blocked, signal);
        }
        libc::sigprocmask(libc::SIG_SETMASK, &blocked, std::ptr::null_mut());
        libc::alarm(limits.cpu_seconds.saturating_mul(CLOCK_FACTOR));
        libc::prctl(libc::PR_SET_DUMPABLE, 0);
        // LLVM calls `exit` after a fatal error.
        libc::atexit(exit_at_once);
        for stream in [libc::STDOUT_FILENO, libc::STDERR_FILENO].into_iter().filter(|&it| it != answer.as_raw_fd()) {
            libc::close(stream);
        }
        let page = libc::sysconf(libc::_SC_PAGESIZE) as u64;
        let address_space = pages_in_use.map_or(libc::RLIM_INFINITY, |pages: u64| pages * page + limits.bytes);
        for (resource, most) in [(libc::RLIMIT_CPU, limits.cpu_seconds.into()), (libc::RLIMIT_AS, address_space)] {
            // This fails if the host's own hard limit is lower, which then applies.
            libc::setrlimit(resource, &libc::rlimit { rlim_cur: most, rlim_max: most });
        }
    }
}

extern "C" fn exit_at_once() {
    end_child();
}

fn end_child() -> ! {
    // SAFETY: it only ends the process, without the host's exit handlers.
    unsafe { libc::_exit(0) }
}

fn wait_for(child: libc::pid_t) {
    // SAFETY: the status may be null.
    while unsafe { libc::waitpid(child, std::ptr::null_mut(), 0) } == -1
        && io::Error::last_os_error().kind() == ErrorKind::Interrupted
    {}
}
