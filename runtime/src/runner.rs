//! Lets many threads call one program.

use std::borrow::Borrow;
use std::num::NonZeroUsize;
use std::sync::Arc;
use std::thread::{self, Thread, ThreadId};

use crate::fork::{self, ForkSafeMutex};
use crate::memory::Unused;
use crate::monitor::TICK;
use crate::{CancelToken, Canceller, Program, RunError, Session, Tensor, contain_panic};

/// A [`Program`] that any number of threads may call at once.
///
/// Each call borrows a [`Session`], and a new one is started if all are busy. A program with state has only one,
/// so that every call sees the state that the one before left; its calls take turns. So do those of a program
/// on several ranks.
pub struct Runner {
    program: Program,
    threads: NonZeroUsize,
    takes_turns: bool,
    sessions: Arc<ForkSafeMutex<Sessions>>,
}

struct Sessions {
    /// The last one is lent first.
    idle: Vec<Session>,
    loans: u64,
    /// How many have been idle since the last review.
    spare: usize,
    /// Where calls take turns: who last had one, and in which fork generation.
    last_borrower: Option<(ThreadId, u32)>,
    waiting: Vec<Thread>,
}

/// Gives its session back however the borrower ends.
struct Loan<'a> {
    runner: &'a Runner,
    session: Option<Session>,
}

impl Runner {
    /// Each call computes on `threads` threads, the calling one included.
    pub fn new(program: &Program, threads: NonZeroUsize) -> Result<Self, RunError> {
        let idle = vec![Session::new(program, threads)?];
        Ok(Self {
            program: program.clone(),
            threads,
            takes_turns: program.member().is_some() || program.states().next().is_some(),
            sessions: Arc::new(ForkSafeMutex::new(Sessions {
                idle,
                loans: 0,
                spare: 0,
                last_borrower: None,
                waiting: Vec::new(),
            })),
        })
    }

    /// A runner for the entry called `name`, which has the same sessions, and so the same state, as this one.
    pub fn entry(&self, name: &str) -> Result<Self, RunError> {
        Ok(Self { program: self.program.entry(name)?, sessions: Arc::clone(&self.sessions), ..*self })
    }

    /// A runner for the same entry and weights, with fresh state of its own.
    pub fn new_session(&self) -> Result<Self, RunError> {
        Self::new(&self.program, self.threads)
    }

    pub fn program(&self) -> &Program {
        &self.program
    }

    /// As [`Session::run`].
    pub fn run(&self, inputs: &[impl Borrow<Tensor>]) -> Result<Vec<Tensor>, RunError> {
        self.run_with(inputs, Canceller::Never)
    }

    /// As [`Session::run_cancellable`]. The token also ends the wait for another call's turn.
    pub fn run_cancellable(
        &self,
        inputs: &[impl Borrow<Tensor>],
        token: &CancelToken,
    ) -> Result<Vec<Tensor>, RunError> {
        self.run_with(inputs, Canceller::Token(token))
    }

    fn run_with(&self, inputs: &[impl Borrow<Tensor>], canceller: Canceller) -> Result<Vec<Tensor>, RunError> {
        let run = || self.with_session_unless(canceller, |session| session.run_with(inputs, canceller));
        contain_panic(run).map_err(RunError::Panic)?
    }

    /// Lends a session to `work`: to read or reset the state, or to make several calls with no other between them.
    pub fn with_session<T>(&self, work: impl FnOnce(&mut Session) -> Result<T, RunError>) -> Result<T, RunError> {
        self.with_session_unless(Canceller::Never, work)
    }

    /// `canceller` may end the wait for the session.
    #[doc(hidden)]
    pub fn with_session_unless<T>(
        &self,
        canceller: Canceller,
        work: impl FnOnce(&mut Session) -> Result<T, RunError>,
    ) -> Result<T, RunError> {
        let session = if self.takes_turns { self.wait_for_turn(canceller) } else { self.any_session() }?;
        let mut loan = Loan { runner: self, session: None };
        let session = loan.session.insert(session);
        session.select(&self.program);
        work(session)
    }

    fn any_session(&self) -> Result<Session, RunError> {
        let mut sessions = self.sessions.lock();
        let session = sessions.idle.pop();
        sessions.spare = sessions.spare.min(sessions.idle.len());
        sessions.loans += 1;
        let mut spare = Vec::new();
        if sessions.loans.is_multiple_of(Unused::PERIOD) {
            let count = std::mem::replace(&mut sessions.spare, usize::MAX);
            spare.extend(sessions.idle.drain(..count));
        }
        drop(sessions);
        if !spare.is_empty() {
            self.review(spare);
        }
        session.map_or_else(|| Session::new(&self.program, self.threads), Ok)
    }

    /// Sessions that are left over from a burst of calls give back their large buffers, and later their threads.
    fn review(&self, mut spare: Vec<Session>) {
        spare.retain(Session::is_in_use);
        spare.iter_mut().for_each(Session::release_large_buffers);
        self.sessions.lock().idle.splice(..0, spare);
    }

    fn wait_for_turn(&self, canceller: Canceller) -> Result<Session, RunError> {
        let caller = thread::current();
        let mut sessions = self.sessions.lock();
        loop {
            if let Some(session) = sessions.idle.pop() {
                let previous = sessions.last_borrower.replace((caller.id(), fork::generation()));
                if previous.is_some_and(|(_, generation)| generation != fork::generation()) {
                    sessions.waiting.clear();
                }
                return Ok(session);
            }
            match sessions.last_borrower {
                Some((borrower, _)) if borrower == caller.id() => return Err(RunError::Reentered),
                Some((_, generation)) if generation != fork::generation() => return Err(RunError::Forked),
                _ => sessions.waiting.push(caller.clone()),
            }
            drop(sessions);
            thread::park_timeout(TICK);
            self.sessions.lock().waiting.retain(|waiting| waiting.id() != caller.id());
            if canceller.is_cancelled() {
                return Err(RunError::Cancelled);
            }
            sessions = self.sessions.lock();
        }
    }
}

impl Drop for Loan<'_> {
    fn drop(&mut self) {
        let mut sessions = self.runner.sessions.lock();
        sessions.idle.extend(self.session.take());
        sessions.waiting.first().inspect(|next| next.unpark());
    }
}
