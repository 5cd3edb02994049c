//! Runs a call on PyTorch's OpenMP threads. They spin for milliseconds after each op, so a second pool would fight
//! them for the cores.

use std::cell::Cell;
use std::ffi::{CStr, c_int, c_uint, c_void};
use std::num::NonZeroUsize;
use std::panic::{self, AssertUnwindSafe};
use std::sync::OnceLock;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};
use std::{fs, mem, ptr};

use dynopt_runtime::{Guests, fork};
use pyo3::prelude::*;

/// The flag in `/proc/self/stat` of a process that was forked and has not run another program since.
const FORKED: u64 = 0x40;

/// A team ends only once every member has had a turn on a core. When that takes this long, the machine is busy with
/// other work, and our own pool, which waits for no thread, is the faster.
const STALL: Duration = Duration::from_millis(1);
/// After a stall, the team is left alone for this many times as long, up to the limit.
const SHUNNING: (u32, Duration) = (200, Duration::from_secs(5));

type Parallel = unsafe extern "C" fn(unsafe extern "C" fn(*mut c_void), *mut c_void, c_uint, c_uint);
type Pause = unsafe extern "C" fn(kind: c_int) -> c_int;

/// Only initialised under the GIL, so not while Python forks.
static FOUND: OnceLock<Option<OpenMp>> = OnceLock::new();

thread_local!(static HAS_LED_A_TEAM: Cell<bool> = const { Cell::new(false) });

/// The entry points of GCC's runtime, which Intel's and LLVM's also have.
pub struct OpenMp {
    parallel: Parallel,
    thread_number: unsafe extern "C" fn() -> c_int,
    /// Since OpenMP 5.0.
    pause: Option<Pause>,
    generation: u32,
    found_at: Instant,
    /// In microseconds from `found_at`.
    shunned_until: AtomicU64,
}

struct Region<'a> {
    openmp: &'a OpenMp,
    guests: &'a Guests,
    work: *mut (dyn FnMut() + 'a),
}

impl OpenMp {
    /// `None` if PyTorch has no OpenMP, and in a forked child, where GCC's runtime waits for threads that are gone.
    /// Also for a while after a stall.
    pub fn of_pytorch() -> Option<&'static Self> {
        let found = FOUND.get_or_init(Self::find).as_ref().filter(|found| found.generation == fork::generation())?;
        (found.found_at.elapsed() >= Duration::from_micros(found.shunned_until.load(Relaxed))).then_some(found)
    }

    fn find() -> Option<Self> {
        let status = fs::read_to_string("/proc/self/stat").ok()?;
        let flags: u64 = status.rsplit_once(')')?.1.split_whitespace().nth(6)?.parse().ok()?;
        if flags & FORKED != 0 {
            return None;
        }
        // SAFETY: the library is only looked up, never loaded, and the symbols have these types in every runtime.
        unsafe {
            let torch = libc::dlopen(c"libtorch_cpu.so".as_ptr(), libc::RTLD_LAZY | libc::RTLD_NOLOAD);
            let torch = Some(torch).filter(|torch| !torch.is_null())?;
            let symbol = |name: &CStr| Some(libc::dlsym(torch, name.as_ptr())).filter(|found| !found.is_null());
            Some(Self {
                parallel: mem::transmute::<*mut c_void, Parallel>(symbol(c"GOMP_parallel")?),
                thread_number: mem::transmute::<*mut c_void, unsafe extern "C" fn() -> c_int>(symbol(
                    c"omp_get_thread_num",
                )?),
                pause: symbol(c"omp_pause_resource_all").map(|found| mem::transmute::<*mut c_void, Pause>(found)),
                generation: fork::generation(),
                found_at: Instant::now(),
                shunned_until: AtomicU64::new(0),
            })
        }
    }

    /// Does `work` on this thread, while the others of its team help as `guests`.
    ///
    /// # Safety
    ///
    /// The guests' session must have `threads` threads, and no other helpers.
    pub unsafe fn run<T>(&self, guests: &Guests, threads: NonZeroUsize, mut work: impl FnMut() -> T) -> T {
        HAS_LED_A_TEAM.set(true);
        let mut outcome = None;
        let mut lead = || outcome = Some((panic::catch_unwind(AssertUnwindSafe(&mut work)), Instant::now()));
        let region = Region { openmp: self, guests, work: &raw mut lead };
        // SAFETY: the region outlives the team, which has at most `threads` members.
        unsafe { (self.parallel)(take_part, ptr::from_ref(&region).cast_mut().cast(), threads.get() as c_uint, 0) };
        let (outcome, finished) = outcome.expect("the caller is member 0 of its team");
        let waited = finished.elapsed();
        if waited > STALL {
            let until = self.found_at.elapsed() + (waited * SHUNNING.0).min(SHUNNING.1);
            self.shunned_until.store(until.as_micros() as u64, Relaxed);
        }
        outcome.unwrap_or_else(|panic| panic::resume_unwind(panic))
    }
}

/// For `os.register_at_fork`. GCC's runtime keeps a thread's team for its next parallel region, and in a forked child
/// PyTorch would wait for that team for ever. So a team that we may have started is ended first.
#[pyfunction]
pub fn end_team(py: Python<'_>) {
    const SOFT: c_int = 1;
    let pause = FOUND.get().and_then(Option::as_ref).filter(|found| found.generation == fork::generation());
    if let Some(pause) = pause.and_then(|found| found.pause).filter(|_| HAS_LED_A_TEAM.take()) {
        // SAFETY: a soft pause keeps all settings, and is refused inside a parallel region.
        py.detach(|| unsafe { pause(SOFT) });
    }
}

/// # Safety
///
/// Only OpenMP may call this, for [`OpenMp::run`].
unsafe extern "C" fn take_part(region: *mut c_void) {
    // SAFETY: each member has its own number, and only member 0, the calling thread, touches `work`.
    unsafe {
        let region = &*region.cast::<Region<'_>>();
        match (region.openmp.thread_number)() {
            0 => {
                (*region.work)();
                region.guests.dismiss();
            }
            member => region.guests.help(member as usize),
        }
    }
}
