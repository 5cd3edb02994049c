//! Reuse of the device memory of dropped results, since allocating is slow and freeing waits for the whole GPU.

use std::fmt::Display;
use std::sync::{Arc, Mutex, Weak};

use super::{Buffer, Device, GpuError};
use crate::memory::Unused;

/// The null stream and the legacy default stream are one.
const LEGACY_STREAM: usize = 1;

/// A short list of spare buffers, oldest first, each with the caller's stream that may still be reading it.
pub(crate) struct Spares {
    buffers: Mutex<Vec<(Buffer, usize)>>,
    limit: usize,
}

/// The memory of one result.
pub(crate) struct Lease {
    buffer: Option<Buffer>,
    stream: usize,
    home: Weak<Spares>,
}

impl Spares {
    /// Has room for the results of two calls, which a caller often holds at once, and some other sizes.
    pub fn for_outputs(outputs: usize) -> Arc<Self> {
        Arc::new(Self { buffers: Mutex::default(), limit: 2 * outputs + 2 })
    }

    /// At least `bytes`, for call number `call`, which runs after all that is queued on `stream`.
    pub fn lend(
        self: &Arc<Self>,
        device: &Arc<Device>,
        bytes: usize,
        (stream, call): (usize, u64),
        purpose: impl Display,
    ) -> Result<Lease, GpuError> {
        let stream = stream.max(LEGACY_STREAM);
        let allocate = || {
            Buffer::new(device, bytes.saturating_add(bytes / 8), &purpose).or_else(|_| {
                self.release(Unused::ALL);
                Buffer::new(device, bytes, &purpose)
            })
        };
        let mut buffer = self.take(bytes, stream).map_or_else(allocate, Ok)?;
        buffer.usage.note(call, bytes, buffer.capacity());
        Ok(Lease { buffer: Some(buffer), stream, home: Arc::downgrade(self) })
    }

    /// The choice does not depend on the order of the drops, so that a repeated call gets the same addresses.
    fn take(&self, bytes: usize, stream: usize) -> Option<Buffer> {
        let (mut spares, sizes) = (self.buffers.try_lock().ok()?, bytes..=bytes.saturating_mul(4).max(4096));
        let suitable =
            spares.iter().enumerate().filter(|(_, spare)| spare.1 == stream && sizes.contains(&spare.0.capacity()));
        let (best, _) = suitable.min_by_key(|(_, (buffer, _))| (buffer.capacity(), buffer.address()))?;
        Some(spares.remove(best).0)
    }

    /// No method waits for the lock, which in a forked child may never be released.
    pub fn release(&self, unused: Unused) {
        if let Ok(mut spares) = self.buffers.try_lock() {
            spares.retain(|(buffer, _)| !unused.includes(buffer.usage, buffer.capacity()));
        }
    }
}

impl Lease {
    pub fn address(&self) -> u64 {
        self.buffer.as_ref().expect("it has not been dropped").address()
    }

    pub fn used_on(&mut self, stream: usize) {
        if stream.max(LEGACY_STREAM) != self.stream {
            self.home = Weak::new();
        }
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        let Some(home) = self.home.upgrade() else { return };
        if let (Some(buffer), Ok(mut spares)) = (self.buffer.take(), home.buffers.try_lock()) {
            spares.push((buffer, self.stream));
            if spares.len() > home.limit {
                spares.remove(0);
            }
        }
    }
}
