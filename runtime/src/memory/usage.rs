//! Decides which of the buffers that a session keeps between calls are given back.

use super::HUGE_PAGE;

/// The number of the last call that had a use for a buffer. Calls count from 1.
#[derive(Clone, Copy, Default)]
pub(crate) struct Usage(u64);

impl Usage {
    /// A call that would fit in a much smaller buffer does not count.
    pub fn note(&mut self, call: u64, bytes: usize, capacity: usize) {
        if !Self::is_wasteful(bytes, capacity) {
            self.0 = call;
        }
    }

    pub fn is_wasteful(bytes: usize, capacity: usize) -> bool {
        capacity > bytes.saturating_mul(2).saturating_add(HUGE_PAGE)
    }
}

/// A set of buffers that are not worth keeping. The default is empty.
#[derive(Clone, Copy, Default)]
pub(crate) struct Unused {
    /// They have had no use from this call on.
    since_call: u64,
    least_bytes: usize,
}

impl Unused {
    pub const ALL: Self = Self { since_call: u64::MAX, least_bytes: 0 };

    /// A busy session looks at its buffers once in this many calls.
    pub const PERIOD: u64 = 256;

    /// All that no later call than this one has used, but for tiny buffers.
    pub fn after(call: u64) -> Self {
        Self { since_call: call + 1, least_bytes: 64 << 10 }
    }

    /// Only large buffers, since a period of small calls may be shorter than it takes to fault pages in again.
    pub fn large_after(call: u64) -> Self {
        Self { since_call: call + 1, least_bytes: 8 << 20 }
    }

    pub fn includes(self, usage: Usage, capacity: usize) -> bool {
        usage.0 < self.since_call && capacity >= self.least_bytes
    }
}
