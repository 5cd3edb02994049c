//! A thread that keeps time for sessions, so that calls need not read a clock.
//!
//! It prompts a long call to look for a request to stop, and frees the memory of a session that is no longer called.
//! It ends when no session has been called for a while.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError, TryLockError, Weak};
use std::thread;
use std::time::Duration;

use crate::backend::Backend;
use crate::cancel::Progress;
use crate::fork::{self, ForkSafeMutex};
use crate::memory::Unused;
use crate::state::States;

pub(crate) const TICK: Duration = Duration::from_millis(100);

/// Each time that a session has been idle for this many ticks, it frees what it has not used since the last time.
const IDLE_TICKS: u32 = 15;

static WATCHLIST: ForkSafeMutex<Watchlist> = ForkSafeMutex::new(Watchlist::new(0));

struct Watchlist {
    /// A forked child inherits the list, but not the thread.
    generation: u32,
    has_thread: bool,
    entries: Vec<Entry>,
}

struct Entry {
    session: Arc<Shared>,
    /// The number of the latest call, at the last tick and when memory was last freed.
    call_at_tick: u64,
    call_at_release: u64,
    idle_ticks: u32,
}

/// The part of a session that the monitor reaches. The monitor lets go of it when this is dropped.
pub(crate) struct Monitored(Arc<Shared>);

struct Shared {
    progress: Progress,
    /// Locked throughout a call.
    inner: Mutex<Inner>,
}

pub(crate) struct Inner {
    pub backend: Box<dyn Backend>,
    /// Those of the latest call.
    pub states: Weak<Mutex<States>>,
    /// The fork generation in which it is on the list.
    listed_in: Option<u32>,
}

impl Inner {
    pub fn release(&mut self, unused: Unused) {
        self.backend.release(unused);
        if let Some(states) = self.states.upgrade().filter(|_| self.backend.may_free())
            && let Ok(mut states) = states.try_lock()
        {
            states.release(unused);
        }
    }
}

impl Monitored {
    pub fn new(backend: Box<dyn Backend>) -> Self {
        let inner = Mutex::new(Inner { backend, states: Weak::new(), listed_in: None });
        Self(Arc::new(Shared { progress: Progress::default(), inner }))
    }

    pub fn progress(&self) -> &Progress {
        &self.0.progress
    }

    pub fn lock(&self) -> MutexGuard<'_, Inner> {
        self.0.inner.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// As [`lock`](Self::lock), and has the monitor watch the session.
    pub fn lock_for_call(&self) -> MutexGuard<'_, Inner> {
        let (mut inner, generation) = (self.lock(), fork::generation());
        if inner.listed_in.replace(generation) != Some(generation) {
            let (session, call) = (Arc::clone(&self.0), self.progress().latest_call());
            WATCHLIST.lock().add(Entry { session, call_at_tick: call, call_at_release: call, idle_ticks: 0 });
        }
        inner
    }

    /// False once it has been idle for so long that all its working memory has been freed.
    pub fn is_in_use(&self) -> bool {
        self.lock().listed_in == Some(fork::generation())
    }
}

impl Drop for Monitored {
    fn drop(&mut self) {
        WATCHLIST.lock().entries.retain(|entry| !Arc::ptr_eq(&entry.session, &self.0));
    }
}

impl Watchlist {
    const fn new(generation: u32) -> Self {
        Self { generation, has_thread: false, entries: Vec::new() }
    }

    fn add(&mut self, entry: Entry) {
        if self.generation != fork::generation() {
            *self = Self::new(fork::generation());
        }
        self.entries.push(entry);
        // Calls work without the thread, and the next session that is added tries again.
        self.has_thread = self.has_thread || thread::Builder::new().name("dynopt-monitor".into()).spawn(watch).is_ok();
    }
}

fn watch() {
    loop {
        thread::sleep(TICK);
        let mut list = WATCHLIST.lock();
        list.entries.retain_mut(Entry::tick);
        if list.entries.is_empty() {
            list.has_thread = false;
            return;
        }
    }
}

impl Entry {
    /// Returns whether the session is still to be watched.
    fn tick(&mut self) -> bool {
        let Shared { progress, inner } = &*self.session;
        let idle = match inner.try_lock() {
            Ok(inner) => Some(inner),
            Err(TryLockError::Poisoned(inner)) => Some(inner.into_inner()),
            Err(TryLockError::WouldBlock) => None,
        };
        let call = progress.latest_call();
        let is_same_call = std::mem::replace(&mut self.call_at_tick, call) == call;
        let Some(mut inner) = idle else {
            if is_same_call {
                progress.prompt();
            }
            return true;
        };
        self.idle_ticks += 1;
        if self.idle_ticks < IDLE_TICKS {
            return true;
        }
        self.idle_ticks = 0;
        let earlier_call = std::mem::replace(&mut self.call_at_release, call);
        inner.release(Unused::after(earlier_call));
        inner.listed_in.take_if(|_| call == earlier_call).is_none()
    }
}
