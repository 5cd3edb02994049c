//! Stops a call or a compile from another thread.

mod preempt;

use std::cell::Cell;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicI32, AtomicU64};

pub(crate) use preempt::{Tasks, ThreadNumber, interrupt, this_thread};

/// A request to stop, shared by its clones. Work that was given a cancelled token fails with
/// [`ErrorCode::Cancelled`](crate::ErrorCode::Cancelled).
///
/// A token stays cancelled, so later work needs a new one.
#[derive(Clone, Debug, Default)]
pub struct CancelToken(Arc<AtomicBool>);

impl CancelToken {
    pub fn new() -> Self {
        Self::default()
    }

    /// Returns at once. It only sets a flag, so a signal handler may call it.
    pub fn cancel(&self) {
        self.0.store(true, Relaxed);
    }

    pub fn is_cancelled(&self) -> bool {
        self.0.load(Relaxed)
    }
}

/// What may stop a call.
#[doc(hidden)]
#[derive(Clone, Copy)]
#[non_exhaustive]
pub enum Canceller<'a> {
    Never,
    Token(&'a CancelToken),
    /// Says whether to stop. The calling thread asks it a few times a second, and never in a short call.
    Poll(&'a dyn Fn() -> bool),
}

impl<'a> Canceller<'a> {
    pub(crate) fn token(self) -> Option<&'a CancelToken> {
        if let Self::Token(token) = self { Some(token) } else { None }
    }

    pub(crate) fn is_cancelled(self) -> bool {
        match self {
            Self::Never => false,
            Self::Token(token) => token.is_cancelled(),
            Self::Poll(poll) => poll(),
        }
    }
}

/// What a session's calls and the [monitor](crate::monitor) tell each other.
#[derive(Default)]
pub(crate) struct Progress {
    latest_call: AtomicU64,
    is_poll_due: AtomicBool,
    /// The calling thread, while it runs a kernel of a call that can be stopped. Otherwise 0.
    computing: AtomicI32,
}

impl Progress {
    /// Calls count from 1.
    pub fn latest_call(&self) -> u64 {
        self.latest_call.load(Relaxed)
    }

    pub fn begin_call(&self) {
        self.latest_call.store(self.latest_call() + 1, Relaxed);
        self.is_poll_due.store(false, Relaxed);
    }

    /// Asks the call to poll. One that has not done so since it was last asked is in a long task, and is interrupted.
    pub fn prompt(&self) {
        let (is_late, thread) = (self.is_poll_due.swap(true, Relaxed), self.computing.load(Relaxed));
        if is_late && thread != 0 {
            interrupt(thread);
        }
    }
}

/// Tells the calling thread whether its call is to stop.
pub(crate) struct Stop<'a> {
    canceller: Canceller<'a>,
    /// The flag of the canceller's token, or else one that is never set.
    token: &'a AtomicBool,
    /// On several ranks, says whether another has been cancelled.
    peers: Option<&'a dyn Fn() -> bool>,
    progress: &'a Progress,
    /// 0 if nothing can stop the call.
    thread: ThreadNumber,
    is_requested: Cell<bool>,
}

impl<'a> Stop<'a> {
    pub fn new(canceller: Canceller<'a>, peers: Option<&'a dyn Fn() -> bool>, progress: &'a Progress) -> Self {
        let thread = if matches!((canceller, peers), (Canceller::Never, None)) { 0 } else { this_thread() };
        static NEVER: AtomicBool = AtomicBool::new(false);
        let token = canceller.token().map_or(&NEVER, |token| &token.0);
        Self { canceller, token, peers, progress, thread, is_requested: Cell::new(false) }
    }

    /// Cheap enough for every task. Once it is true, it stays so.
    #[inline]
    pub fn is_requested(&self) -> bool {
        (self.progress.is_poll_due.load(Relaxed) | self.token.load(Relaxed)) && self.poll()
    }

    #[cold]
    fn poll(&self) -> bool {
        // The host's code is not to be sent signals.
        let computing = self.progress.computing.swap(0, Relaxed);
        let is_requested =
            self.is_requested.get() || self.canceller.is_cancelled() || self.peers.is_some_and(|peers| peers());
        self.is_requested.set(is_requested);
        self.progress.is_poll_due.store(is_requested, Relaxed);
        self.progress.computing.store(computing, Relaxed);
        is_requested
    }

    /// Lets the monitor interrupt this thread during `work`, which runs tasks.
    #[inline]
    pub fn computing(&self, work: impl FnOnce()) {
        self.progress.computing.store(self.thread, Relaxed);
        work();
        self.progress.computing.store(0, Relaxed);
    }
}
