//! A host's own threads in the place of workers, so that two pools do not spin for the same cores.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Release;
use std::time::Duration;

use super::{Pool, Shared};

/// Lets a host's threads take part in a session's parallel loops. The tasks of one that stays away are stolen.
pub struct Guests {
    shared: Arc<Shared>,
    dismissed: AtomicBool,
}

impl Pool {
    pub fn guests(&self) -> Guests {
        Guests { shared: Arc::clone(&self.shared), dismissed: AtomicBool::new(false) }
    }
}

impl Guests {
    /// Runs tasks until [`Self::dismiss`].
    ///
    /// # Safety
    ///
    /// `thread` picks the scratch memory: it must be from 1 to below the session's count of threads, and no other
    /// thread may be helping the session under the same number.
    pub unsafe fn help(&self, thread: usize) {
        self.shared.help(thread, &self.dismissed, Duration::MAX);
    }

    pub fn dismiss(&self) {
        self.dismissed.store(true, Release);
    }
}
