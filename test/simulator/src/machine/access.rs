//! Loads, stores and atomics: checked, counted and carried out.

use super::registers::{Mask, Register, Registers, WARP, first_lane, lanes, lanes_where};
use crate::error::{Outcome, Status, fault};
use crate::launch::Launch;
use crate::log::{Counts, Traffic};
use crate::memory::{Clock, GlobalMemory, Region, SharedMemory, bank_conflicts, space_of, window};
use crate::program::{Access, AccessKind, Action, CopyStep, Kernel, WIDEST_ACCESS};
use crate::ptx::Space;

const SECTOR_BYTES: usize = 32;

/// All the memory of a launch but the local memory, which the warps hold.
pub struct Memories<'a> {
    kernel: &'a Kernel,
    arguments: Vec<u8>,
    global: &'a mut GlobalMemory,
    pub shared: SharedMemory,
    /// A kernel with a fence may order its blocks through flags, which the clock cannot follow.
    finds_global_races: bool,
    pub clock: &'a mut Clock,
    pub counts: Counts,
}

/// The part of a warp's access that falls in one region.
struct Request<'a> {
    access: &'a Access,
    space: Space,
    mask: Mask,
    /// Into the region's storage. Lanes outside the mask have a valid offset too.
    offsets: [usize; WARP],
}

impl<'a> Memories<'a> {
    pub fn new(
        kernel: &'a Kernel,
        launch: Launch,
        arguments: Vec<u8>,
        global: &'a mut GlobalMemory,
        clock: &'a mut Clock,
        counts_conflicts: bool,
    ) -> Self {
        let shared_sizes = kernel.steps.iter().filter_map(|step| match &step.action {
            Action::Access(access) if matches!(access.space, None | Some(Space::Shared)) => Some(access.bytes()),
            Action::Copy(CopyStep::Start(copy)) => Some(copy.bytes),
            _ => None,
        });
        let layout = kernel.shared.with_dynamic_bytes(launch.dynamic_shared_bytes);
        let shared = SharedMemory::new(layout, shared_sizes.min().unwrap_or(WIDEST_ACCESS));
        let finds_global_races = !kernel.steps.iter().any(|step| matches!(step.action, Action::Fence));
        let counts = Counts { bank_conflicts: counts_conflicts.then_some(0), ..Counts::default() };
        Self { kernel, arguments, global, shared, finds_global_races, clock, counts }
    }

    pub fn start_block(&mut self) {
        self.clock.start_block();
        self.shared.start_block();
    }

    pub fn pass_barrier(&mut self) {
        self.clock.pass_barrier();
        self.shared.pass_barrier();
    }

    #[inline(always)]
    pub fn access(&mut self, access: &Access, mut mask: Mask, registers: &mut Registers, local: &mut [u8]) -> Outcome {
        let addresses = access.address.resolve(registers);
        let bytes = access.bytes();
        while mask != 0 {
            let leader = first_lane(mask);
            let (space, region) = self.locate(access, leader, addresses[leader])?;
            let mut request = Request { access, space, mask, offsets: [0; WARP] };
            request.place(&addresses, region)?;
            mask &= !request.mask;
            let storage = match space {
                Space::Global | Space::Const => self.record_global(&request, region, registers)?,
                Space::Shared => {
                    self.record_shared(&access.kind, request.mask, &request.offsets, bytes)?;
                    &mut self.shared.data
                }
                Space::Param => &mut self.arguments,
                Space::Local => {
                    for (lane, offset) in request.offsets.iter_mut().enumerate() {
                        *offset += lane * (local.len() / WARP);
                    }
                    &mut *local
                }
            };
            match access.element_bytes {
                1 => request.transfer::<1>(storage, registers),
                2 => request.transfer::<2>(storage, registers),
                4 => request.transfer::<4>(storage, registers),
                _ => request.transfer::<8>(storage, registers),
            }
        }
        Ok(())
    }

    #[inline(always)]
    pub fn record_shared(&mut self, kind: &AccessKind, mask: Mask, offsets: &[usize; WARP], bytes: usize) -> Outcome {
        if let Some(conflicts) = &mut self.counts.bank_conflicts {
            *conflicts += bank_conflicts(mask, offsets, bytes);
        }
        self.shared.record(kind, mask, offsets, bytes, *self.clock)
    }

    /// Reads for an asynchronous copy, which may take any number of bytes.
    pub fn read_global(&mut self, address: u64, bytes: &mut [u8], lane: usize) -> Outcome {
        let Some(found) = self.global.allocation(address).filter(|found| found.region.holds(address, bytes.len()))
        else {
            return fault(Status::IllegalAddress, lane, format!("a copy from {address:#x} is out of bounds"));
        };
        let offset = (address - found.region.address) as usize;
        if found.was_stored_to(self.clock) {
            found.check_use(offset, bytes.len(), lane, false, self.clock)?;
        }
        bytes.copy_from_slice(&found.data[offset..][..bytes.len()]);
        Ok(())
    }

    /// The region that holds one lane's access, with its address in the form that the instruction uses.
    #[inline(always)]
    fn locate(&mut self, access: &Access, lane: usize, address: u64) -> Outcome<(Space, Region)> {
        let space = access.space.unwrap_or_else(|| space_of(address));
        let window = if access.space.is_none() { window(space) } else { 0 };
        let nearest = match space {
            Space::Global | Space::Const => self.global.allocation(address).map(|found| found.region),
            Space::Shared => self.shared.layout.region(address - window),
            Space::Local => self.kernel.local.region(address - window),
            Space::Param => self.kernel.parameters.region(address - window),
        };
        let is_allowed = match access.kind {
            AccessKind::Load { .. } => true,
            AccessKind::Store { .. } => !matches!(space, Space::Param | Space::Const),
            AccessKind::Atomic { .. } => matches!(space, Space::Global | Space::Shared),
        };
        let problem = match nearest.map(|region| Region { address: region.address + window, ..region }) {
            _ if !is_allowed => "is not allowed".into(),
            Some(region) if region.holds(address, access.bytes()) => return Ok((space, region)),
            Some(region) => {
                let offset = address.wrapping_sub(region.address) as i64;
                format!("is out of bounds: offset {offset} in {} bytes", region.bytes)
            }
            None => format!("is out of bounds: nothing is allocated at {address:#x}"),
        };
        fault(Status::IllegalAddress, lane, format!("{} in {} memory {problem}", describe(access), space.name()))
    }

    /// Counts a request and looks for races. Gives the storage of the allocation.
    #[inline(always)]
    fn record_global(&mut self, request: &Request<'_>, region: Region, registers: &Registers) -> Outcome<&mut [u8]> {
        let Request { access, mask, ref offsets, .. } = *request;
        let allocation = self.global.allocation(region.address).expect("the region is an allocation");
        let bytes = access.bytes();
        match access.kind {
            _ if request.space == Space::Const => {}
            AccessKind::Load { .. } => request.count(&mut self.counts.loads),
            AccessKind::Store { .. } => request.count(&mut self.counts.stores),
            AccessKind::Atomic { .. } => request.count(&mut self.counts.atomics),
        }
        if matches!(access.kind, AccessKind::Store { is_atomic: false }) && self.finds_global_races {
            let values = stored_bytes(access, registers);
            for lane in lanes(mask) {
                allocation.record_store(offsets[lane], &values[lane][..bytes], lane, self.clock)?;
            }
        } else if allocation.was_stored_to(self.clock) {
            let non_coherent = matches!(access.kind, AccessKind::Load { non_coherent: true, .. });
            for lane in lanes(mask) {
                allocation.check_use(offsets[lane], bytes, lane, non_coherent, self.clock)?;
            }
        }
        Ok(&mut allocation.data)
    }
}

impl Request<'_> {
    /// Works out the offsets in a region that holds the first lane's access, and drops the lanes outside it.
    #[inline(always)]
    fn place(&mut self, addresses: &[u64; WARP], region: Region) -> Outcome {
        let bytes = self.access.bytes();
        let (misalignment, last) = (bytes as u64 - 1, (region.bytes - bytes) as u64);
        let mut irregularities = 0;
        for (offset, &address) in self.offsets.iter_mut().zip(addresses) {
            let distance = address.wrapping_sub(region.address);
            // One of the two distances is negative unless the lane is inside the region.
            irregularities |= address & misalignment | (distance | last.wrapping_sub(distance)) >> 63;
            *offset = region.offset.wrapping_add(distance as usize);
        }
        if irregularities == 0 {
            return Ok(());
        }
        if let Some(lane) = lanes(self.mask).find(|&lane| addresses[lane] & misalignment != 0) {
            let message = format!("misaligned {} at {:#x}", describe(self.access), addresses[lane]);
            return fault(Status::MisalignedAddress, lane, message);
        }
        self.mask &= lanes_where(|lane| region.holds(addresses[lane], bytes));
        let valid_offset = self.offsets[first_lane(self.mask)];
        lanes(!self.mask).for_each(|lane| self.offsets[lane] = valid_offset);
        Ok(())
    }

    #[inline(always)]
    fn count(&self, traffic: &mut Traffic) {
        count(traffic, self.mask, &self.offsets, self.mask.count_ones() as usize * self.access.bytes());
    }

    /// Moves the data, in elements of `N` bytes.
    #[inline(always)]
    fn transfer<const N: usize>(&self, storage: &mut [u8], registers: &mut Registers) {
        let is_load = matches!(self.access.kind, AccessKind::Load { .. });
        if N == 4 && is_load && self.access.values.iter().all(|register| register.bits == 32) {
            return match self.access.values.len() {
                1 => self.load_words::<1>(storage, registers),
                2 => self.load_words::<2>(storage, registers),
                _ => self.load_words::<4>(storage, registers),
            };
        }
        for (index, &register) in self.access.values.iter().enumerate() {
            let storage = &mut storage[index * N..];
            match &self.access.kind {
                AccessKind::Load { signed, .. } => self.load::<N>(storage, registers, register, *signed),
                AccessKind::Store { .. } => {
                    let values = registers.read_raw(register);
                    for lane in lanes(self.mask) {
                        put::<N>(storage, self.offsets[lane], values[lane]);
                    }
                }
                AccessKind::Atomic { operands, update } => {
                    let [first, second] = operands.map(|operand| registers.read_raw(operand));
                    let mut old = [0; WARP];
                    for lane in lanes(self.mask) {
                        old[lane] = get::<N>(storage, self.offsets[lane]);
                        let new = update(old[lane], [first[lane], second[lane]], self.space);
                        put::<N>(storage, self.offsets[lane], new);
                    }
                    registers.write_raw(register, self.mask, &old);
                }
            }
        }
    }

    /// The commonest loads, on which matrix kernels spend most of their time.
    #[inline(always)]
    fn load_words<const COUNT: usize>(&self, storage: &[u8], registers: &mut Registers) {
        let mut loaded = [[[0; 4]; COUNT]; WARP];
        for (words, &offset) in loaded.iter_mut().zip(&self.offsets) {
            words.as_flattened_mut().copy_from_slice(&storage[offset..offset + 4 * COUNT]);
        }
        for index in 0..COUNT {
            let mut row = [0; WARP];
            for (word, words) in row.iter_mut().zip(&loaded) {
                *word = u32::from_le_bytes(words[index]);
            }
            registers.write(self.access.values[index], self.mask, &row);
        }
    }

    #[inline(always)]
    fn load<const N: usize>(&self, storage: &[u8], registers: &mut Registers, register: Register, signed: bool) {
        let extension = if signed { 64 - 8 * N } else { 0 };
        let mut values = [0; WARP];
        for (value, &offset) in values.iter_mut().zip(&self.offsets) {
            *value = ((get::<N>(storage, offset) << extension) as i64 >> extension) as u64;
        }
        registers.write_raw(register, self.mask, &values);
    }
}

/// Adds one request to the traffic.
#[inline(always)]
pub fn count(traffic: &mut Traffic, mask: Mask, offsets: &[usize; WARP], bytes: usize) {
    let mut sectors = [0; WARP];
    let mut distinct = 0;
    let mut highest = None;
    for lane in lanes(mask) {
        let sector = offsets[lane] / SECTOR_BYTES;
        // Addresses mostly rise with the lane, which spares the search.
        if Some(sector) > highest || (Some(sector) < highest && !sectors[..distinct].contains(&sector)) {
            sectors[distinct] = sector;
            distinct += 1;
            highest = highest.max(Some(sector));
        }
    }
    traffic.requests += 1;
    traffic.sectors += distinct as u64;
    traffic.bytes += bytes as u64;
}

#[inline(always)]
fn get<const N: usize>(storage: &[u8], offset: usize) -> u64 {
    let mut bytes = [0; 8];
    bytes[..N].copy_from_slice(&storage[offset..offset + N]);
    u64::from_le_bytes(bytes)
}

#[inline(always)]
fn put<const N: usize>(storage: &mut [u8], offset: usize, value: u64) {
    storage[offset..offset + N].copy_from_slice(&value.to_le_bytes()[..N]);
}

/// What each lane stores, followed by padding.
#[inline(always)]
fn stored_bytes(access: &Access, registers: &Registers) -> [[u8; WIDEST_ACCESS + 8]; WARP] {
    let mut bytes = [[0; WIDEST_ACCESS + 8]; WARP];
    for (index, &register) in access.values.iter().enumerate() {
        for (lane, value) in bytes.iter_mut().zip(registers.read_raw(register)) {
            put::<8>(lane, index * access.element_bytes, value);
        }
    }
    bytes
}

fn describe(access: &Access) -> String {
    let noun = match access.kind {
        AccessKind::Load { .. } => "load",
        AccessKind::Store { .. } => "store",
        AccessKind::Atomic { .. } => "atomic",
    };
    format!("{}-byte {noun}", access.bytes())
}
