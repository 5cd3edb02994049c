//! Lets many threads call one program.

use std::borrow::Borrow;
use std::num::NonZeroUsize;
use std::sync::Arc;
use std::thread::{self, Thread, ThreadId};

use crate::fork::{self, ForkSafeMutex};
use crate::memory::Unused;
use crate::monitor::TICK;
use crate::state::{SharedStates, States};
use crate::{CancelToken, Canceller, Program, RunError, Session, Tensor, contain_panic};

/// A [`Program`] that any number of threads may call at once.
///
/// Each call borrows a [`Session`], and a new one is started if all are busy. The state is the runner's own, so that
/// every call sees what the one before left; the calls of a program with state take turns. So do those of a program on
/// several ranks.
pub struct Runner {
    program: Program,
    threads: NonZeroUsize,
    sessions: Arc<ForkSafeMutex<Sessions>>,
    turns: Option<Arc<ForkSafeMutex<Turns>>>,
}

struct Sessions {
    /// The last one is lent first.
    idle: Vec<Session>,
    loans: u64,
    /// How many have been idle since the last review.
    spare: usize,
}

struct Turns {
    /// Whoever has taken these has the turn.
    states: Option<SharedStates>,
    /// Who last had one, and in which fork generation.
    last_borrower: Option<(ThreadId, u32)>,
    waiting: Vec<Thread>,
}

/// Gives its session and its turn back however the borrower ends.
struct Loan<'a> {
    runner: &'a Runner,
    session: Option<Session>,
    states: Option<SharedStates>,
}

impl Turns {
    fn over(states: SharedStates) -> Arc<ForkSafeMutex<Self>> {
        Arc::new(ForkSafeMutex::new(Self { states: Some(states), last_borrower: None, waiting: Vec::new() }))
    }
}

impl Runner {
    /// Each call computes on `threads` threads, the calling one included.
    pub fn new(program: &Program, threads: NonZeroUsize) -> Result<Self, RunError> {
        let mut session = Session::new(program, threads)?;
        let takes_turns = program.member().is_some() || program.states().next().is_some();
        let turns = takes_turns.then(|| Turns::over(std::mem::take(&mut session.states)));
        let sessions = Arc::new(ForkSafeMutex::new(Sessions { idle: vec![session], loans: 0, spare: 0 }));
        Ok(Self { program: program.clone(), threads, sessions, turns })
    }

    /// A runner for the entry called `name`, which has the same state as this one.
    pub fn entry(&self, name: &str) -> Result<Self, RunError> {
        let (program, sessions) = (self.program.entry(name)?, Arc::clone(&self.sessions));
        Ok(Self { program, threads: self.threads, sessions, turns: self.turns.clone() })
    }

    /// A runner for the same entry, with fresh state of its own. That is all that it costs: the two share weights,
    /// threads and working memory, and their calls may run at once.
    pub fn new_session(&self) -> Result<Self, RunError> {
        if self.program.member().is_some() {
            return Self::new(&self.program, self.threads);
        }
        let turns = self.turns.as_ref().map(|_| Turns::over(States::shared(&self.program)));
        let runner = Self { turns, ..self.entry(self.program.entry_name())? };
        runner.with_session(Session::reset_state)?;
        Ok(runner)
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
        let states = self.turns.as_deref().map(|turns| wait_for_turn(turns, canceller)).transpose()?;
        let mut loan = Loan { runner: self, session: None, states };
        let session = loan.session.insert(self.any_session()?);
        loan.states.iter().for_each(|states| session.states = Arc::clone(states));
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
        session.map_or_else(|| Session::without_state(&self.program, self.threads), Ok)
    }

    /// Sessions that are left over from a burst of calls give back their large buffers, and later their threads.
    fn review(&self, mut spare: Vec<Session>) {
        spare.retain(Session::is_in_use);
        spare.iter_mut().for_each(Session::release_large_buffers);
        self.sessions.lock().idle.splice(..0, spare);
    }
}

fn wait_for_turn(shared: &ForkSafeMutex<Turns>, canceller: Canceller) -> Result<SharedStates, RunError> {
    let caller = thread::current();
    let mut turns = shared.lock();
    loop {
        if let Some(states) = turns.states.take() {
            let previous = turns.last_borrower.replace((caller.id(), fork::generation()));
            if previous.is_some_and(|(_, generation)| generation != fork::generation()) {
                turns.waiting.clear();
            }
            return Ok(states);
        }
        match turns.last_borrower {
            Some((borrower, _)) if borrower == caller.id() => return Err(RunError::Reentered),
            Some((_, generation)) if generation != fork::generation() => return Err(RunError::Forked),
            _ => turns.waiting.push(caller.clone()),
        }
        drop(turns);
        thread::park_timeout(TICK);
        shared.lock().waiting.retain(|waiting| waiting.id() != caller.id());
        if canceller.is_cancelled() {
            return Err(RunError::Cancelled);
        }
        turns = shared.lock();
    }
}

impl Drop for Loan<'_> {
    fn drop(&mut self) {
        if let Some(mut session) = self.session.take() {
            if self.states.is_some() {
                session.states = SharedStates::default();
            }
            self.runner.sessions.lock().idle.push(session);
        }
        if let Some(turns) = &self.runner.turns {
            let mut turns = turns.lock();
            turns.states = self.states.take();
            turns.waiting.first().inspect(|next| next.unpark());
        }
    }
}
