//! When each step of a call began and how long it took, for `dynrun`'s profile.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

/// Later events count only in the totals.
const MOST_EVENTS: usize = 1 << 18;

/// A number is a position in the manifest's list of kernels, transfers or custom calls.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Activity {
    Call,
    Kernel(usize),
    /// Exchanging sizes, starting a transfer, or waiting for its end.
    Transfer(usize),
    Custom(usize),
}

#[derive(Clone, Copy, Debug)]
pub struct Event {
    pub activity: Activity,
    /// Since the timeline began.
    pub start: Duration,
    pub length: Duration,
}

#[derive(Clone, Debug)]
pub struct Timeline {
    began: Instant,
    /// In the order of their ends.
    pub events: Vec<Event>,
    pub events_left_out: u64,
    /// How often each activity took place, and for how long in all.
    pub totals: BTreeMap<Activity, (u64, Duration)>,
}

impl Timeline {
    pub(crate) fn new() -> Self {
        Self { began: Instant::now(), events: Vec::new(), events_left_out: 0, totals: BTreeMap::new() }
    }

    pub(crate) fn record(&mut self, activity: Activity, started: Instant, length: Duration) {
        let (count, total) = self.totals.entry(activity).or_default();
        (*count, *total) = (*count + 1, *total + length);
        if self.events.len() < MOST_EVENTS {
            self.events.push(Event { activity, start: started - self.began, length });
        } else {
            self.events_left_out += 1;
        }
    }
}
