//! A block's shared memory, with the latest accesses to each part of it.

use super::clock::{Clock, Stamp};
use super::{Layout, poison};
use crate::error::{Outcome, Status, fault};
use crate::machine::{Mask, WARP, lanes};
use crate::program::AccessKind;

pub struct SharedMemory {
    pub layout: Layout,
    pub data: Vec<u8>,
    /// A cell has `1 << cell_shift` bytes, and no access of the kernel covers only part of one.
    cell_shift: u32,
    reads: History,
    writes: History,
    atomics: History,
}

struct History {
    verb: &'static str,
    cells: Vec<Stamp>,
    latest: Stamp,
}

/// The cells that the lanes of a warp access: `count` of them from each lane's first.
struct Footprint {
    mask: Mask,
    first: [usize; WARP],
    count: usize,
}

impl SharedMemory {
    pub fn new(layout: Layout, smallest_access: usize) -> Self {
        let cell_bytes = layout.common_alignment(smallest_access);
        let bytes = layout.storage_bytes();
        let history = |verb| History { verb, cells: vec![0; bytes.div_ceil(cell_bytes)], latest: 0 };
        Self {
            layout,
            data: vec![0; bytes],
            cell_shift: cell_bytes.ilog2(),
            reads: history("read"),
            writes: history("wrote"),
            atomics: history("atomically updated"),
        }
    }

    pub fn start_block(&mut self) {
        poison(&mut self.data);
    }

    /// Notes an access by a warp, and fails if it races with an earlier one.
    #[inline(always)]
    pub fn record(
        &mut self,
        kind: &AccessKind,
        mask: Mask,
        offsets: &[usize; WARP],
        bytes: usize,
        clock: &Clock,
    ) -> Outcome {
        let first = offsets.map(|offset| offset >> self.cell_shift);
        let footprint = Footprint { mask, first, count: bytes >> self.cell_shift };
        let (own, rivals) = match kind {
            AccessKind::Load { .. } => (&mut self.reads, [&self.writes, &self.atomics]),
            AccessKind::Store => (&mut self.writes, [&self.reads, &self.atomics]),
            AccessKind::Atomic { .. } => (&mut self.atomics, [&self.reads, &self.writes]),
        };
        for rival in rivals {
            rival.check(&footprint, clock)?;
        }
        own.add(&footprint, clock);
        // Checking stores after they are added also finds two lanes of this one that overlap.
        if matches!(kind, AccessKind::Store) { own.check(&footprint, clock) } else { Ok(()) }
    }
}

impl History {
    #[inline(always)]
    fn check(&self, footprint: &Footprint, clock: &Clock) -> Outcome {
        if !clock.is_in_interval(self.latest) {
            return Ok(());
        }
        for lane in lanes(footprint.mask) {
            let cells = &self.cells[footprint.first[lane]..][..footprint.count];
            if let Some(&stamp) = cells.iter().find(|&&stamp| clock.is_unordered(stamp, lane)) {
                let (culprit, verb) = (clock.culprit(stamp), self.verb);
                let message =
                    format!("shared-memory race: {culprit} {verb} this address, with no barrier between");
                return fault(Status::LaunchFailed, lane, message);
            }
        }
        Ok(())
    }

    #[inline(always)]
    fn add(&mut self, footprint: &Footprint, clock: &Clock) {
        self.latest = clock.stamp(0);
        match footprint.count {
            1 => self.add_cells(footprint, 1, clock),
            4 => self.add_cells(footprint, 4, clock),
            count => self.add_cells(footprint, count, clock),
        }
    }

    /// Inlined, so that a constant `count` unrolls the inner loop.
    #[inline(always)]
    fn add_cells(&mut self, footprint: &Footprint, count: usize, clock: &Clock) {
        for lane in lanes(footprint.mask) {
            for cell in &mut self.cells[footprint.first[lane]..][..count] {
                *cell = clock.merge(*cell, lane);
            }
        }
    }
}
