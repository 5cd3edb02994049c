//! Places the variables of the shared, local and parameter spaces.

use super::Region;

/// Variables get addresses far apart, so that running off the end of one does not reach the next.
const SPACING_SHIFT: u32 = 20;

#[derive(Clone, Default)]
pub struct Layout {
    regions: Vec<Region>,
    /// The region whose size is given at launch.
    dynamic: Option<usize>,
    /// With the padding that a real device would need.
    padded_bytes: usize,
}

impl Layout {
    /// Gives the variable's address, which is no better aligned than was asked for.
    pub fn add(&mut self, bytes: usize, alignment: usize) -> u64 {
        let address = ((self.regions.len() as u64 + 1) << SPACING_SHIFT) + alignment as u64;
        self.regions.push(Region { address, bytes, offset: self.storage_bytes() });
        self.padded_bytes = self.padded_bytes.next_multiple_of(alignment) + bytes;
        address
    }

    /// All arrays of dynamic size start at one address.
    pub fn add_dynamic(&mut self) -> u64 {
        const ALIGNMENT: usize = 16;
        if let Some(index) = self.dynamic {
            return self.regions[index].address;
        }
        self.dynamic = Some(self.regions.len());
        self.add(0, ALIGNMENT)
    }

    pub fn with_dynamic_bytes(&self, bytes: usize) -> Self {
        let mut layout = self.clone();
        if let Some(index) = self.dynamic {
            layout.regions[index] = Region { bytes, offset: self.storage_bytes(), ..self.regions[index] };
        }
        layout
    }

    pub fn sizes(&self) -> impl Iterator<Item = usize> {
        self.regions.iter().map(|region| region.bytes)
    }

    pub fn storage_bytes(&self) -> usize {
        self.sizes().sum()
    }

    pub fn padded_bytes(&self) -> usize {
        self.padded_bytes
    }

    /// The largest power of two, up to `limit`, at whose multiples every aligned access starts in storage.
    pub fn common_alignment(&self, limit: usize) -> usize {
        let bits = self.regions.iter().fold(limit, |bits, region| bits | region.offset | region.address as usize);
        1 << bits.trailing_zeros()
    }

    /// Where in storage the byte of the first variable is whose address has these low bits.
    pub fn in_first(&self, low: u64, bits: u64) -> Option<usize> {
        let first = self.regions.first()?;
        let distance = (low.wrapping_sub(first.address) & bits) as usize;
        (distance < first.bytes).then_some(first.offset + distance)
    }

    /// The variable nearest to an address.
    pub fn region(&self, address: u64) -> Option<Region> {
        let nearest = address.wrapping_add(1 << (SPACING_SHIFT - 1)) >> SPACING_SHIFT;
        self.regions.get((nearest as usize).wrapping_sub(1)).copied()
    }
}
