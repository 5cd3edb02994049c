//! Asynchronous copies. One may write at any time from its start to the wait for its group, so it counts as a store at
//! both, and no one may touch its target in between.

use super::access::{Memories, count};
use super::registers::{Mask, Registers, WARP, lanes, lanes_where};
use crate::error::{Outcome, Status, fault};
use crate::program::{AccessKind, AsyncCopy, CopyStep, WIDEST_ACCESS};

const STORE: AccessKind = AccessKind::Store { is_atomic: false };

/// The copies that the threads of one warp have in flight.
#[derive(Default)]
pub struct Copies {
    started: Vec<Started>,
    /// How many groups each thread has committed.
    committed: [u64; WARP],
}

struct Started {
    mask: Mask,
    groups: [u64; WARP],
    offsets: [usize; WARP],
    bytes: usize,
    data: [[u8; WIDEST_ACCESS]; WARP],
}

impl Copies {
    pub fn execute(&mut self, step: &CopyStep, mask: Mask, registers: &Registers, memories: &mut Memories) -> Outcome {
        match step {
            CopyStep::Start(copy) => self.started.push(self.start(copy, mask, registers, memories)?),
            CopyStep::Commit => lanes(mask).for_each(|lane| self.committed[lane] += 1),
            CopyStep::Wait { newest } => self.wait(*newest, mask, memories)?,
        }
        Ok(())
    }

    fn start(&self, copy: &AsyncCopy, mask: Mask, registers: &Registers, memories: &mut Memories) -> Outcome<Started> {
        let (to, from, bytes) = (copy.to.resolve(registers), copy.from.resolve(registers), copy.bytes);
        let read = registers.read::<u32>(copy.read).map(|read| read as usize);
        let mut started =
            Started { mask, groups: self.committed, offsets: [0; WARP], bytes, data: [[0; WIDEST_ACCESS]; WARP] };
        for lane in lanes(mask) {
            if read[lane] > bytes {
                return fault(Status::IllegalInstruction, lane, format!("a {bytes}-byte copy reads {}", read[lane]));
            }
            if (to[lane] | from[lane]) % bytes as u64 != 0 {
                let message = format!("misaligned {bytes}-byte copy from {:#x} to {:#x}", from[lane], to[lane]);
                return fault(Status::MisalignedAddress, lane, message);
            }
            let Some(target) = memories.shared.layout.region(to[lane]).filter(|found| found.holds(to[lane], bytes))
            else {
                return fault(Status::IllegalAddress, lane, "a copy to shared memory is out of bounds");
            };
            started.offsets[lane] = target.offset + (to[lane] - target.address) as usize;
            if read[lane] > 0 {
                memories.read_global(from[lane], &mut started.data[lane][..read[lane]], lane)?;
            }
        }
        let reading = mask & lanes_where(|lane| read[lane] > 0);
        if reading != 0 {
            let total = lanes(reading).map(|lane| read[lane]).sum();
            count(&mut memories.counts.loads, reading, &from.map(|address| address as usize), total);
        }
        memories.record_shared(&STORE, mask, &started.offsets, bytes)?;
        memories.shared.set_in_flight(mask, &started.offsets, bytes, true);
        Ok(started)
    }

    /// Ends the copies of all groups but the `newest` few. One that is in no group yet is not waited for.
    fn wait(&mut self, newest: u64, mask: Mask, memories: &mut Memories) -> Outcome {
        let shared = &mut memories.shared;
        for copy in &mut self.started {
            let done = copy.mask & mask & lanes_where(|lane| self.committed[lane] - copy.groups[lane] > newest);
            if done == 0 {
                continue;
            }
            copy.mask &= !done;
            shared.set_in_flight(done, &copy.offsets, copy.bytes, false);
            shared.record(&STORE, done, &copy.offsets, copy.bytes, *memories.clock)?;
            for lane in lanes(done) {
                shared.data[copy.offsets[lane]..][..copy.bytes].copy_from_slice(&copy.data[lane][..copy.bytes]);
            }
        }
        self.started.retain(|copy| copy.mask != 0);
        Ok(())
    }
}
