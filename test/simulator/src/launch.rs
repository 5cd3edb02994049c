//! The shape of a launch, and CUDA's limits on it.

use crate::error::{Error, Result};
use crate::program::Kernel;

pub(crate) const MAX_THREADS: u32 = 1024;
pub(crate) const MAX_BLOCK: [u32; 3] = [1024, 1024, 64];
pub(crate) const MAX_GRID: [u32; 3] = [i32::MAX as u32, 65535, 65535];
/// What a block can have without opting in, and the most that can be declared statically.
pub(crate) const DEFAULT_SHARED_BYTES: usize = 48 << 10;
pub(crate) const MAX_PARAMETER_BYTES: usize = 4096;

#[derive(Clone, Copy, Debug)]
pub struct Launch {
    pub grid: [u32; 3],
    pub block: [u32; 3],
    pub dynamic_shared_bytes: usize,
}

impl Launch {
    pub fn linear(blocks: u32, threads: u32) -> Self {
        Self { grid: [blocks, 1, 1], block: [threads, 1, 1], dynamic_shared_bytes: 0 }
    }

    pub(crate) fn check(&self, kernel: &Kernel) -> Result<()> {
        let refuse =
            |reason: String| Err(Error::invalid_value(format!("launch of kernel {} refused: {reason}", kernel.name)));
        for (what, sizes, limits) in [("grid", self.grid, MAX_GRID), ("block", self.block, MAX_BLOCK)] {
            if sizes.contains(&0) {
                return refuse(format!("the {what} {sizes:?} is empty"));
            }
            if sizes.iter().zip(limits).any(|(&size, limit)| size > limit) {
                return refuse(format!("the {what} {sizes:?} exceeds {limits:?}"));
            }
        }
        let threads = volume(self.block);
        if threads > kernel.max_threads {
            return refuse(format!("{threads} threads in a block, but at most {} fit", kernel.max_threads));
        }
        if let Some(required) = kernel.required_block.filter(|&required| required != self.block) {
            return refuse(format!("the block is {:?}, but .reqntid is {required:?}", self.block));
        }
        let (bytes, limit) = (self.dynamic_shared_bytes, kernel.max_dynamic_shared_bytes);
        if bytes > limit {
            return refuse(format!("{bytes} bytes of dynamic shared memory, but at most {limit} fit"));
        }
        Ok(())
    }
}

pub(crate) fn volume([x, y, z]: [u32; 3]) -> u64 {
    (u64::from(x) * u64::from(y)).saturating_mul(z.into())
}

/// The position of the thread or block with a linear index; x varies fastest.
pub(crate) fn position(index: u64, sizes: [u32; 3]) -> [u32; 3] {
    let [x, y, _] = sizes.map(u64::from);
    [index % x, index / x % y, index / (x * y)].map(|coordinate| coordinate as u32)
}
