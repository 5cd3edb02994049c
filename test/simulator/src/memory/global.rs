//! Device allocations, with the latest store to each word of them.

use super::clock::{Clock, Stamp};
use super::{Region, poison};
use crate::error::{Error, Outcome, Result, Status, fault};

/// No host can map an address with this bit, so a host that follows a device pointer crashes.
const DEVICE_BIT: u64 = 1 << 62;
/// Each allocation has a slot of addresses to itself, which is never used again.
const SLOT_SHIFT: u32 = 38;
/// Aligned to 256 bytes, as CUDA promises, and no better. Pointer arithmetic soon carries out of 32 bits.
const START_IN_SLOT: u64 = (1 << 36) - 256;

const WORD: usize = 4;

pub struct GlobalMemory {
    slots: Vec<Option<Allocation>>,
    pub free_bytes: u64,
}

pub struct Allocation {
    pub region: Region,
    pub data: Vec<u8>,
    /// Empty until a kernel stores here. For each word, a stamp above one bit for each byte that was stored.
    stores: Vec<u64>,
    latest_store: Stamp,
}

impl GlobalMemory {
    pub fn new(capacity: u64) -> Self {
        Self { slots: Vec::new(), free_bytes: capacity }
    }

    pub fn allocate(&mut self, bytes: usize) -> Result<u64> {
        if bytes == 0 {
            return Err(Error::invalid_value("an allocation of 0 bytes"));
        }
        let mut data = Vec::new();
        if bytes as u64 > self.free_bytes || data.try_reserve_exact(bytes).is_err() {
            let message = format!("{bytes} bytes were asked for, and {} are free", self.free_bytes);
            return Err(Error::new(Status::OutOfMemory, message));
        }
        data.resize(bytes, 0);
        poison(&mut data);
        let address = DEVICE_BIT + ((self.slots.len() as u64) << SLOT_SHIFT) + START_IN_SLOT;
        let region = Region { address, bytes, offset: 0 };
        self.slots.push(Some(Allocation { region, data, stores: Vec::new(), latest_store: 0 }));
        self.free_bytes -= bytes as u64;
        Ok(address)
    }

    pub fn free(&mut self, address: u64) -> Result<usize> {
        let freed = self.slot(address).and_then(|slot| slot.take_if(|found| found.region.address == address));
        let freed = freed.ok_or_else(|| Error::invalid_value(format!("no allocation starts at {address:#x}")))?;
        self.free_bytes += freed.data.len() as u64;
        Ok(freed.data.len())
    }

    pub fn bytes(&mut self, address: u64, length: usize) -> Result<&mut [u8]> {
        match self.allocation(address) {
            Some(found) if found.region.holds(address, length) => {
                Ok(&mut found.data[(address - found.region.address) as usize..][..length])
            }
            _ if length == 0 => Ok(&mut []),
            _ => Err(Error::invalid_value(format!("{length} bytes at {address:#x} are not in one allocation"))),
        }
    }

    /// The allocation nearest to an address, unless it has been freed.
    pub fn allocation(&mut self, address: u64) -> Option<&mut Allocation> {
        self.slot(address)?.as_mut()
    }

    fn slot(&mut self, address: u64) -> Option<&mut Option<Allocation>> {
        self.slots.get_mut((address.wrapping_sub(DEVICE_BIT) >> SLOT_SHIFT) as usize)
    }
}

impl Allocation {
    pub fn was_stored_to(&self, clock: &Clock) -> bool {
        clock.is_in_launch(self.latest_store)
    }

    /// Fails if a load or an atomic depends on the order in which threads run.
    #[inline(always)]
    pub fn check_use(&self, offset: usize, bytes: usize, lane: usize, non_coherent: bool, clock: &Clock) -> Outcome {
        for &entry in &self.stores[offset / WORD..][..bytes.div_ceil(WORD)] {
            let stamp = entry >> WORD;
            if !clock.is_in_launch(stamp) || entry & byte_mask(offset, bytes) == 0 {
                continue;
            }
            if non_coherent {
                return fault(Status::LaunchFailed, lane, "ld.global.nc of an address that this launch wrote");
            }
            if clock.is_other_block(stamp) || clock.is_unordered(stamp, lane) {
                return race(lane, clock.culprit(stamp), "wrote this address, in no fixed order with this access");
            }
        }
        Ok(())
    }

    /// Notes a store, and fails if another thread has stored something else there in no fixed order.
    #[inline(always)]
    pub fn record_store(&mut self, offset: usize, value: &[u8], lane: usize, clock: &Clock) -> Outcome {
        if self.stores.is_empty() {
            self.stores = vec![0; self.data.len().div_ceil(WORD)];
        }
        self.latest_store = clock.stamp(0);
        let mask = byte_mask(offset, value.len());
        for (index, part) in value.chunks(WORD).enumerate() {
            let entry = &mut self.stores[offset / WORD + index];
            let stamp = *entry >> WORD;
            let is_rival = clock.is_other_block(stamp) || clock.is_unordered(stamp, lane);
            if is_rival && *entry & mask != 0 && !self.data[offset + index * WORD..].starts_with(part) {
                return race(lane, clock.culprit(stamp), "wrote a different value to this address");
            }
            // Later lanes of this very instruction compare their values with this one.
            self.data[offset + index * WORD..][..part.len()].copy_from_slice(part);
            let kept = if stamp == clock.stamp(lane) { *entry } else { 0 };
            *entry = kept | clock.stamp(lane) << WORD | mask;
        }
        Ok(())
    }
}

/// The bytes of each word that an aligned access covers.
fn byte_mask(offset: usize, bytes: usize) -> u64 {
    ((1 << bytes.min(WORD)) - 1) << (offset % WORD)
}

fn race(lane: usize, culprit: &str, deed: &str) -> Outcome {
    fault(Status::LaunchFailed, lane, format!("global-memory race: {culprit} {deed}"))
}
