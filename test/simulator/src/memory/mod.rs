//! The state spaces, and the bookkeeping that finds races in them.

mod banks;
mod clock;
mod global;
mod layout;
mod shared;

pub use banks::bank_conflicts;
pub use clock::Clock;
pub use global::GlobalMemory;
pub use layout::Layout;
pub use shared::SharedMemory;

use crate::ptx::Space;

/// Repeated, this is a NaN of every float type, and a negative integer of every width.
pub const POISON: [u8; 2] = [0xF7, 0xFF];

pub fn poison(bytes: &mut [u8]) {
    let (pairs, rest) = bytes.as_chunks_mut();
    pairs.fill(POISON);
    rest.fill(POISON[0]);
}

/// One allocation or variable. An access must lie within a single region.
#[derive(Clone, Copy)]
pub struct Region {
    pub address: u64,
    pub bytes: usize,
    /// Where the region starts in the storage that holds it.
    pub offset: usize,
}

impl Region {
    pub fn holds(&self, address: u64, bytes: usize) -> bool {
        bytes <= self.bytes && address.wrapping_sub(self.address) <= (self.bytes - bytes) as u64
    }
}

const WINDOW_SHIFT: u32 = 56;

/// What is added to an address in a space to make it generic. Global addresses are generic already.
pub fn window(space: Space) -> u64 {
    match space {
        Space::Global | Space::Const => 0,
        Space::Shared => 1 << WINDOW_SHIFT,
        Space::Local => 2 << WINDOW_SHIFT,
        Space::Param => 3 << WINDOW_SHIFT,
    }
}

pub fn space_of(generic_address: u64) -> Space {
    let start = generic_address >> WINDOW_SHIFT << WINDOW_SHIFT;
    Space::ALL.into_iter().find(|&space| window(space) == start).unwrap_or(Space::Global)
}
