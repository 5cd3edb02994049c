//! Progress, as the thread that watches a run sees it.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use crate::source::Source;

/// How far a run has come, for another thread to see.
#[derive(Default)]
pub struct Status {
    stage: Mutex<Option<String>>,
    source: Mutex<Option<Arc<Source>>>,
}

fn locked<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Status {
    /// `None` while the run only waits for its input or its reader.
    pub fn stage(&self) -> Option<String> {
        locked(&self.stage).clone()
    }

    pub(super) fn set_stage(&self, stage: Option<&str>) {
        *locked(&self.stage) = stage.map(str::to_owned);
    }

    pub(super) fn source(&self) -> Option<Arc<Source>> {
        locked(&self.source).clone()
    }

    pub(super) fn set_source(&self, source: Option<Arc<Source>>) {
        *locked(&self.source) = source;
    }
}
