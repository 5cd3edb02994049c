//! Counts of messages.

use serde::Serialize;

use super::link::{to_bytes, to_words};

/// What one rank exchanged with the others in one call. The messages that start and end a call are not counted.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Traffic {
    pub sent: Flow,
    pub received: Flow,
}

/// The messages that went one way.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Flow {
    pub shape_messages: u64,
    /// Empty ones count too.
    pub tensor_messages: u64,
    /// Of tensors only.
    pub bytes: u64,
}

impl Flow {
    pub(super) fn count_tensor(&mut self, bytes: usize) {
        self.tensor_messages += 1;
        self.bytes += bytes as u64;
    }
}

impl Traffic {
    pub(super) fn encode(self) -> Vec<u8> {
        let counts = [self.sent, self.received].map(|flow| [flow.shape_messages, flow.tensor_messages, flow.bytes]);
        to_bytes(counts.as_flattened().iter().map(|&count| count as i64))
    }

    pub(super) fn decode(bytes: &[u8]) -> Self {
        let words = to_words(bytes);
        let count = |at: usize| words.get(at).map_or(0, |&word| word as u64);
        let flow = |at| Flow { shape_messages: count(at), tensor_messages: count(at + 1), bytes: count(at + 2) };
        Self { sent: flow(0), received: flow(3) }
    }
}
