//! Tells whether two accesses are ordered.
//!
//! Blocks run one after another, and between two barriers so do the warps of a block. The time of an access
//! therefore says which launch, block, barrier interval and warp made it, and nothing has to be cleared when
//! one of those ends.

/// The time of an access and, in the low bits, its lane. Zero is no access.
pub type Stamp = u64;

const TICK: Stamp = 64;
/// Stands for the lane when several lanes of a warp made an access.
const SEVERAL_LANES: Stamp = 32;

/// The times at which things that are still going on began.
#[derive(Clone, Copy, Default)]
pub struct Clock {
    launch: Stamp,
    block: Stamp,
    interval: Stamp,
    warp: Stamp,
    now: Stamp,
}

impl Clock {
    pub fn start_launch(&mut self) {
        self.start_block();
        self.launch = self.now;
    }

    pub fn start_block(&mut self) {
        self.pass_barrier();
        self.block = self.now;
    }

    pub fn pass_barrier(&mut self) {
        self.start_warp();
        self.interval = self.now;
    }

    pub fn start_warp(&mut self) {
        self.synchronize_warp();
        self.warp = self.now;
    }

    pub fn synchronize_warp(&mut self) {
        self.now += TICK;
    }

    pub fn stamp(&self, lane: usize) -> Stamp {
        self.now + lane as Stamp
    }

    pub fn is_in_launch(&self, stamp: Stamp) -> bool {
        stamp >= self.launch
    }

    pub fn is_other_block(&self, stamp: Stamp) -> bool {
        (stamp >= self.launch) & (stamp < self.block)
    }

    pub fn is_other_warp(&self, stamp: Stamp) -> bool {
        (stamp >= self.interval) & (stamp < self.warp)
    }

    fn is_other_lane(&self, stamp: Stamp, lane: usize) -> bool {
        (stamp >= self.now) & (stamp != self.stamp(lane))
    }

    /// Whether another thread of this block made the access, with no barrier since.
    pub fn is_unordered(&self, stamp: Stamp, lane: usize) -> bool {
        self.is_other_warp(stamp) | self.is_other_lane(stamp, lane)
    }

    /// A stamp that conflicts with whatever `earlier` or an access by `lane` would conflict with.
    pub fn merge(&self, earlier: Stamp, lane: usize) -> Stamp {
        let latest = if self.is_other_lane(earlier, lane) { self.now + SEVERAL_LANES } else { self.stamp(lane) };
        if self.is_other_warp(earlier) { earlier } else { latest }
    }

    pub fn culprit(&self, stamp: Stamp) -> &'static str {
        if self.is_other_block(stamp) {
            "another block"
        } else if self.is_other_warp(stamp) {
            "another warp"
        } else {
            "another lane of the warp"
        }
    }
}
