//! What the stand-in records, one JSON object to a line.

use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(tag = "event", rename_all = "snake_case")]
pub enum Event {
    Allocate {
        bytes: usize,
    },
    Free {
        bytes: usize,
    },
    Copy {
        direction: Direction,
        bytes: usize,
    },
    Memset {
        bytes: usize,
    },
    /// The host asked to wait for a stream or the context.
    Sync,
    /// The host began a wait, with no time limit, for NCCL work. It would never end if a peer had stalled.
    WaitForPeers,
    LoadModule,
    MakeGraph,
    /// The graph's own launches follow.
    LaunchGraph,
    FreeGraph,
    /// A group of NCCL operations was queued.
    Nccl {
        device: i32,
        operations: Vec<String>,
    },
    Launch {
        kernel: String,
        grid: [u32; 3],
        block: [u32; 3],
        shared_bytes: usize,
        #[serde(flatten)]
        counts: Counts,
    },
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Direction {
    HostToDevice,
    DeviceToHost,
    DeviceToDevice,
}

/// The global-memory traffic of one launch, and its conflicts in shared memory.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Counts {
    pub loads: Traffic,
    pub stores: Traffic,
    pub atomics: Traffic,
    /// The turns that conflicts add to accesses. They are counted only on request, as that is slow.
    pub bank_conflicts: Option<u64>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Traffic {
    /// Summed over threads.
    pub bytes: u64,
    /// One for each instruction that a warp executes.
    pub requests: u64,
    /// The distinct 32-byte sectors of each request, summed over requests.
    pub sectors: u64,
}
