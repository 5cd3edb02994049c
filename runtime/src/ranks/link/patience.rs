//! Paces a polling loop: it spins, then offers its core to others, and then sleeps.

use std::time::{Duration, Instant};
use std::{hint, thread};

/// Longer than most exchanges. On a busy machine, a core that is offered is gone for milliseconds.
const GREEDY: Duration = Duration::from_micros(500);
const AWAKE: Duration = Duration::from_millis(20);
/// A message that is under way may move only while it is polled.
const AWAKE_WITH_MESSAGES: Duration = Duration::from_secs(1);
const LONGEST_NAP: Duration = Duration::from_millis(1);

pub struct Patience {
    start: Instant,
    greedy: Duration,
}

impl Patience {
    /// Without a core of its own, a rank that spins may keep the one that it waits for from running.
    pub fn new(has_own_core: bool) -> Self {
        Self { start: Instant::now(), greedy: if has_own_core { GREEDY } else { Duration::ZERO } }
    }

    /// Returns the time waited so far.
    pub fn pause(&self, has_messages_under_way: bool) -> Duration {
        let awake = if has_messages_under_way { AWAKE_WITH_MESSAGES } else { AWAKE };
        let waited = self.start.elapsed();
        if waited < self.greedy {
            hint::spin_loop();
        } else if waited < awake {
            thread::yield_now();
        } else {
            thread::sleep(LONGEST_NAP.min(waited / 500));
        }
        waited
    }
}
