//! Paces a polling loop: it spins, then offers its core to others, and then sleeps.

use std::time::{Duration, Instant};
use std::{hint, mem, thread};

/// Longer than most exchanges. On a busy machine, a core that is offered is gone for milliseconds.
const GREEDY: Duration = Duration::from_micros(500);
const AWAKE: Duration = Duration::from_millis(20);
/// A message that is under way may move only while it is polled.
const AWAKE_WITH_MESSAGES: Duration = Duration::from_secs(1);
const LONGEST_NAP: Duration = Duration::from_millis(1);
/// A longer gap between polls means that this rank was itself suspended, which is not its peers' fault.
const LONGEST_GAP: Duration = Duration::from_millis(250);

pub struct Patience {
    last_poll: Instant,
    waited: Duration,
    greedy: Duration,
}

impl Patience {
    /// Without a core of its own, a rank that spins may keep the one that it waits for from running.
    pub fn new(has_own_core: bool) -> Self {
        let greedy = if has_own_core { GREEDY } else { Duration::ZERO };
        Self { last_poll: Instant::now(), waited: Duration::ZERO, greedy }
    }

    /// Returns the time waited so far.
    pub fn pause(&mut self, has_messages_under_way: bool) -> Duration {
        let awake = if has_messages_under_way { AWAKE_WITH_MESSAGES } else { AWAKE };
        let previous = mem::replace(&mut self.last_poll, Instant::now());
        self.waited += (self.last_poll - previous).min(LONGEST_GAP);
        let waited = self.waited;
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
