//! Lets many threads call one program.

use std::borrow::Borrow;
use std::num::NonZeroUsize;
use std::sync::{Condvar, Mutex, MutexGuard, PoisonError};
use std::thread::{self, ThreadId};

use crate::{Program, RunError, Session, Tensor, contain_panic};

/// A [`Program`] that any number of threads may call at once.
///
/// Each call borrows a [`Session`], and a new one is started if all are busy. A program with state has only one,
/// so that every call sees the state that the one before left; its calls take turns. So do those of a program
/// on several ranks.
pub struct Runner {
    program: Program,
    threads: NonZeroUsize,
    takes_turns: bool,
    sessions: Mutex<Sessions>,
    returned: Condvar,
}

struct Sessions {
    idle: Vec<Session>,
    last_borrower: Option<ThreadId>,
}

/// Gives its session back however the borrower ends.
struct Loan<'a> {
    runner: &'a Runner,
    session: Option<Session>,
}

impl Runner {
    /// Each call computes on `threads` threads, the calling one included.
    pub fn new(program: &Program, threads: NonZeroUsize) -> Result<Self, RunError> {
        Ok(Self {
            program: program.clone(),
            threads,
            takes_turns: program.member().is_some()
                || program.manifest().inputs.iter().any(|input| input.state.is_some()),
            sessions: Mutex::new(Sessions { idle: vec![Session::new(program, threads)?], last_borrower: None }),
            returned: Condvar::new(),
        })
    }

    pub fn program(&self) -> &Program {
        &self.program
    }

    /// As [`Session::run`].
    pub fn run(&self, inputs: &[impl Borrow<Tensor>]) -> Result<Vec<Tensor>, RunError> {
        contain_panic(|| self.with_session(|session| session.run(inputs))).map_err(RunError::Panic)?
    }

    /// Lends a session to `work`: to read or reset the state, or to make several calls with no other between them.
    pub fn with_session<T>(&self, work: impl FnOnce(&mut Session) -> Result<T, RunError>) -> Result<T, RunError> {
        let mut loan = Loan { runner: self, session: None };
        work(loan.session.insert(self.take_session()?))
    }

    fn take_session(&self) -> Result<Session, RunError> {
        let mut sessions = self.lock();
        if self.takes_turns {
            let caller = Some(thread::current().id());
            if sessions.idle.is_empty() && sessions.last_borrower == caller {
                return Err(RunError::Reentered);
            }
            let waited = self.returned.wait_while(sessions, |sessions| sessions.idle.is_empty());
            sessions = waited.unwrap_or_else(PoisonError::into_inner);
            sessions.last_borrower = caller;
        }
        let idle = sessions.idle.pop();
        drop(sessions);
        idle.map_or_else(|| Session::new(&self.program, self.threads), Ok)
    }

    fn lock(&self) -> MutexGuard<'_, Sessions> {
        self.sessions.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Drop for Loan<'_> {
    fn drop(&mut self) {
        self.runner.lock().idle.extend(self.session.take());
        if self.runner.takes_turns {
            self.runner.returned.notify_one();
        }
    }
}
