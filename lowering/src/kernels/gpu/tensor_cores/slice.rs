//! One step of a product's main loop.

use super::operand::Staged;
use super::sums::Tile;
use crate::code::Reg;
use crate::kernels::gpu::product_blocks::Block;

/// A slice of both operands that has arrived.
pub(super) struct Slice<'a, 'c> {
    pub block: &'a Block<'a, 'c>,
    pub tile: Tile,
    /// Its first term, and how many it has.
    pub start: Reg<'c>,
    pub depth: i64,
    pub left: Staged<'a, 'c>,
    pub right: Staged<'a, 'c>,
}
