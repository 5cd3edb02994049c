//! Keeps `fork` from copying a lock that another thread holds.
//!
//! A forked child has only the thread that forked, so such a lock would never be released. Code that takes a
//! process-wide lock, directly or in a library, runs under a [`ForkGuard`], and `fork` waits until no other thread has
//! one.

use std::cell::Cell;
use std::marker::PhantomData;
use std::ops::{Deref, DerefMut};
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicU32, AtomicUsize};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Duration;
use std::{mem, thread};

/// How many threads have a guard, or [`FORKING`].
static GUARDED_THREADS: AtomicUsize = AtomicUsize::new(0);
const FORKING: usize = usize::MAX;

/// The forks that are waiting or under way.
static FORKS: AtomicUsize = AtomicUsize::new(0);
static GENERATION: AtomicU32 = AtomicU32::new(0);

thread_local!(static OWN_GUARDS: Cell<usize> = const { Cell::new(0) });

/// Makes a `fork` on another thread wait until it is dropped. Guards nest.
///
/// While it has one, a thread must not wait for another that makes one, or for Python's GIL.
#[must_use]
pub struct ForkGuard(PhantomData<*const ()>);

impl ForkGuard {
    /// Lets forks that are already waiting go first.
    #[allow(clippy::new_without_default, reason = "it may block")]
    pub fn new() -> Self {
        wait_until(|| OWN_GUARDS.get() > 0 || FORKS.load(Relaxed) == 0);
        Self::brief()
    }

    /// Goes ahead of forks that are waiting, so it is only for work that ends at once.
    fn brief() -> Self {
        if OWN_GUARDS.replace(OWN_GUARDS.get() + 1) == 0 {
            join_guarded();
        }
        Self(PhantomData)
    }
}

impl Drop for ForkGuard {
    fn drop(&mut self) {
        if OWN_GUARDS.replace(OWN_GUARDS.get() - 1) == 1 {
            GUARDED_THREADS.fetch_sub(1, Release);
        }
    }
}

/// Lets waiting forks happen now, despite this thread's guards. Long work calls it where it holds no process-wide
/// lock. With no fork waiting it costs one load.
#[inline]
pub fn admit_forks() {
    if FORKS.load(Relaxed) > 0 {
        unguarded(|| ());
    }
}

/// Sets this thread's guards aside during `wait`, such as one for another thread.
pub fn unguarded<T>(wait: impl FnOnce() -> T) -> T {
    struct SetAside(usize);

    impl Drop for SetAside {
        fn drop(&mut self) {
            mem::forget(ForkGuard::new());
            OWN_GUARDS.set(self.0);
        }
    }

    let _guards = (OWN_GUARDS.get() > 0).then(|| {
        GUARDED_THREADS.fetch_sub(1, Release);
        SetAside(OWN_GUARDS.replace(0))
    });
    wait()
}

/// A number that is higher in a forked child than in its parent. Cheaper than asking for the process's id.
#[inline]
pub fn generation() -> u32 {
    GENERATION.load(Relaxed)
}

/// A mutex that a forked child never finds locked. It is for short critical sections that cannot leave the value half
/// changed, and so ignores poisoning.
#[derive(Debug, Default)]
pub struct ForkSafeMutex<T>(Mutex<T>);

pub struct Locked<'a, T> {
    value: MutexGuard<'a, T>,
    _guard: ForkGuard,
}

impl<T> ForkSafeMutex<T> {
    pub const fn new(value: T) -> Self {
        Self(Mutex::new(value))
    }

    pub fn lock(&self) -> Locked<'_, T> {
        let _guard = ForkGuard::brief();
        Locked { value: self.0.lock().unwrap_or_else(PoisonError::into_inner), _guard }
    }
}

impl<T> Deref for Locked<'_, T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.value
    }
}

impl<T> DerefMut for Locked<'_, T> {
    fn deref_mut(&mut self) -> &mut T {
        &mut self.value
    }
}

fn join_guarded() {
    wait_until(|| GUARDED_THREADS.fetch_update(Acquire, Relaxed, |count| count.checked_add(1)).is_ok());
}

/// Polls, because a condition variable is one more lock that a child could inherit.
fn wait_until(mut is_done: impl FnMut() -> bool) {
    while !is_done() {
        thread::sleep(Duration::from_micros(50));
    }
}

extern "C" fn before_fork() {
    FORKS.fetch_add(1, Relaxed);
    // This thread lives on in the child, so its own locks are released there too.
    if OWN_GUARDS.get() > 0 {
        GUARDED_THREADS.fetch_sub(1, Release);
    }
    wait_until(|| GUARDED_THREADS.compare_exchange(0, FORKING, Acquire, Relaxed).is_ok());
}

extern "C" fn after_fork_in_parent() {
    GUARDED_THREADS.store(OWN_GUARDS.get().min(1), Release);
    FORKS.fetch_sub(1, Relaxed);
}

extern "C" fn after_fork_in_child() {
    GUARDED_THREADS.store(OWN_GUARDS.get().min(1), Relaxed);
    FORKS.store(0, Relaxed);
    GENERATION.fetch_add(1, Relaxed);
}

extern "C" fn install_handlers() {
    // SAFETY: the handlers use only atomics and a thread-local with no destructor.
    unsafe { libc::pthread_atfork(Some(before_fork), Some(after_fork_in_parent), Some(after_fork_in_child)) };
}

/// Runs when the library is loaded. Installing the handlers on first use would race with a fork.
#[used]
#[unsafe(link_section = ".init_array")]
static INSTALL_HANDLERS: extern "C" fn() = install_handlers;
