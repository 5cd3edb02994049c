//! A block's shared memory, with the accesses to each part of it since the last barrier.

use super::clock::{Clock, Stamp};
use super::{Layout, poison};
use crate::error::{Outcome, Status, fault};
use crate::machine::{Mask, WARP, lanes};
use crate::program::AccessKind;

/// One bit for each of the equal zones into which the memory is divided. Most accesses share no zone with
/// one that they could race with, and then no cell need be looked at.
type Zones = u128;

/// Bounds the memory that a long loop with no barrier takes.
const MAX_DEFERRED: usize = 4096;

pub struct SharedMemory {
    pub layout: Layout,
    pub data: Vec<u8>,
    /// A cell has `1 << cell_shift` bytes, and no access of the kernel covers only part of one.
    cell_shift: u32,
    /// A zone has `1 << zone_shift` cells.
    zone_shift: u32,
    reads: History,
    writes: History,
    atomics: History,
    /// The cells that an asynchronous copy has yet to fill. It is empty until one starts.
    in_flight: Vec<bool>,
}

struct History {
    verb: &'static str,
    zones: Zones,
    cells: Vec<Stamp>,
    /// Accesses that have yet to be entered in `cells`. A barrier usually comes before that is needed.
    deferred: Vec<Footprint>,
}

/// The cells that the lanes of a warp access: `count` of them from each lane's first.
#[derive(Clone, Copy)]
struct Footprint {
    mask: Mask,
    first: [u32; WARP],
    count: usize,
    zones: Zones,
    clock: Clock,
}

impl SharedMemory {
    pub fn new(layout: Layout, smallest_access: usize) -> Self {
        let cell_bytes = layout.common_alignment(smallest_access);
        let bytes = layout.storage_bytes();
        let cells = bytes.div_ceil(cell_bytes);
        let history = |verb| History { verb, zones: 0, cells: vec![0; cells], deferred: Vec::new() };
        Self {
            layout,
            data: vec![0; bytes],
            cell_shift: cell_bytes.ilog2(),
            zone_shift: cells.div_ceil(Zones::BITS as usize).next_power_of_two().ilog2(),
            reads: history("read"),
            writes: history("wrote"),
            atomics: history("atomically updated"),
            in_flight: Vec::new(),
        }
    }

    pub fn start_block(&mut self) {
        poison(&mut self.data);
        self.in_flight.clear();
        self.pass_barrier();
    }

    pub fn pass_barrier(&mut self) {
        for history in [&mut self.reads, &mut self.writes, &mut self.atomics] {
            history.zones = 0;
            history.deferred.clear();
        }
    }

    pub fn set_in_flight(&mut self, mask: Mask, offsets: &[usize; WARP], bytes: usize, is_in_flight: bool) {
        self.in_flight.resize(self.reads.cells.len(), false);
        for lane in lanes(mask) {
            self.in_flight[offsets[lane] >> self.cell_shift..][..bytes >> self.cell_shift].fill(is_in_flight);
        }
    }

    /// Notes an access by a warp, and fails if it races with an earlier one.
    #[inline(always)]
    pub fn record(
        &mut self,
        kind: &AccessKind,
        mask: Mask,
        offsets: &[usize; WARP],
        bytes: usize,
        clock: Clock,
    ) -> Outcome {
        let mut footprint = Footprint { mask, first: [0; WARP], count: bytes >> self.cell_shift, zones: 0, clock };
        let (mut lowest, mut highest) = (u32::MAX, 0);
        for (first, &offset) in footprint.first.iter_mut().zip(offsets) {
            *first = offset as u32 >> self.cell_shift;
            lowest = lowest.min(*first);
            highest = highest.max(*first);
        }
        if !self.in_flight.is_empty() {
            let is_early =
                |&lane: &usize| self.in_flight[footprint.first[lane] as usize..][..footprint.count].contains(&true);
            if let Some(lane) = lanes(mask).find(is_early) {
                return fault(Status::LaunchFailed, lane, "no one has waited for the copy to this shared address");
            }
        }
        let last_zone = (highest + footprint.count as u32 - 1) >> self.zone_shift;
        footprint.zones = Zones::MAX << (lowest >> self.zone_shift) & Zones::MAX >> (Zones::BITS - 1 - last_zone);

        let (own, rivals) = match kind {
            _ if kind.is_atomic() => (&mut self.atomics, [&mut self.reads, &mut self.writes]),
            AccessKind::Load { .. } => (&mut self.reads, [&mut self.writes, &mut self.atomics]),
            _ => (&mut self.writes, [&mut self.reads, &mut self.atomics]),
        };
        for rival in rivals {
            if rival.zones & footprint.zones != 0 {
                rival.check(&footprint)?;
            }
        }
        if own.deferred.len() == MAX_DEFERRED {
            own.catch_up();
        }
        own.zones |= footprint.zones;
        own.deferred.push(footprint);
        // Checking a store after it is noted also finds two of its own lanes that overlap.
        if matches!(kind, AccessKind::Store { is_atomic: false }) { own.check(&footprint) } else { Ok(()) }
    }
}

impl History {
    fn check(&mut self, footprint: &Footprint) -> Outcome {
        self.catch_up();
        let clock = footprint.clock;
        for lane in lanes(footprint.mask) {
            let cells = &self.cells[footprint.first[lane] as usize..][..footprint.count];
            if let Some(&stamp) = cells.iter().find(|&&stamp| clock.is_unordered(stamp, lane)) {
                let (culprit, verb) = (clock.culprit(stamp), self.verb);
                let message = format!("shared-memory race: {culprit} {verb} this address, with no barrier between");
                return fault(Status::LaunchFailed, lane, message);
            }
        }
        Ok(())
    }

    fn catch_up(&mut self) {
        for Footprint { mask, first, count, clock, .. } in self.deferred.drain(..) {
            for lane in lanes(mask) {
                for cell in &mut self.cells[first[lane] as usize..][..count] {
                    *cell = clock.merge(*cell, lane);
                }
            }
        }
    }
}
