//! One panel of a quantised weight. Each 32-bit lane of a line holds a column's next few codes.

use dynopt_dialects::ir::{Op, Value};
use dynopt_dialects::{DequantizeOperands, Element, Format};
use dynopt_passes::Codes;

use crate::code::{Num, Reg};
use crate::kernels::Kernel;
use crate::kernels::cpu::product_task::Task;
use crate::kernels::cpu::tile::{CACHE_LINE, Tile};
use crate::math;

/// How many blocks ahead the scales are prefetched.
const SCALES_AHEAD: i64 = 16;

#[derive(Clone, Copy)]
pub struct CodeFormat {
    pub bits: i64,
    pub block: i64,
    pub has_zeros: bool,
    scale: Element,
    /// Of f32 sums, and as wide as the panel.
    pub(in crate::kernels::cpu) tile: Tile,
}

impl CodeFormat {
    /// Also gives the panels. `None` unless the kernel has them as its operands.
    pub fn of<'c>(kernel: &Kernel<'c>, product: Op<'c>) -> Option<(Self, DequantizeOperands<Value<'c>>)> {
        let (Codes { bits, block, operands }, width) = Codes::packed(product, kernel.device)?;
        let tile = Tile::new(Num::F32, kernel.lanes(), Format::new(Element::F32, width, 1));
        let (has_zeros, scale) = (operands.zeros.is_some(), operands.scales.element());
        let are_stored = operands.clone().into_vec().iter().all(|panels| kernel.operands.contains_key(panels));
        are_stored.then_some((Self { bits: bits as i64, block: block as i64, has_zeros, scale, tile }, operands))
    }

    /// For the names of functions.
    pub(super) fn name(self) -> String {
        let zeros = if self.has_zeros { "_zeros" } else { "" };
        format!("{}_int{}_by_{}_{}{zeros}", self.tile.width(), self.bits, self.block, self.scale)
    }

    /// The code for 0, unless there are zeros.
    pub(super) fn middle(self) -> i64 {
        1 << (self.bits - 1)
    }

    pub(super) fn codes_in_lane(self) -> i64 {
        32 / self.bits
    }

    pub(super) fn lines_in_block(self) -> i64 {
        self.block / self.codes_in_lane()
    }

    pub(super) fn line_bytes(self) -> i64 {
        self.tile.width() * Num::I32.bytes()
    }

    pub(super) fn block_bytes(self) -> i64 {
        self.lines_in_block() * self.line_bytes()
    }

    pub(super) fn prefetches_in_line(self) -> i64 {
        (self.line_bytes() / CACHE_LINE).max(1)
    }
}

/// A panel, from one of its blocks on.
#[derive(Clone, Copy)]
pub struct CodePanel<'c> {
    pub format: CodeFormat,
    /// Of the codes, the scales and the zeros. The last is not read if there are none.
    pub(super) addresses: [Reg<'c>; 3],
}

impl<'c> CodePanel<'c> {
    pub(in crate::kernels::cpu) fn of(
        task: &Task<'_, 'c>,
        format: CodeFormat,
        panels: DequantizeOperands<Value<'c>>,
    ) -> Self {
        let DequantizeOperands { codes, scales, zeros } = panels;
        Self { format, addresses: [codes, scales, zeros.unwrap_or(codes)].map(|panels| task.panel_in(panels)) }
    }

    pub fn skipping(self, blocks: Reg<'c>) -> Self {
        let (Self { format, addresses: [codes, scales, zeros] }, columns) = (self, blocks * self.format.tile.width());
        let codes = codes.offset(Num::I8, blocks * format.block_bytes());
        Self {
            format,
            addresses: [codes, scales.offset(Num::of(format.scale), columns), zeros.offset(Num::I8, columns)],
        }
    }

    pub fn start(self) -> Reg<'c> {
        self.addresses[0]
    }

    pub(super) fn line(self, number: Reg<'c>) -> Reg<'c> {
        self.start().offset(Num::I8, number * self.format.line_bytes())
    }

    /// The vectors of a line.
    pub(super) fn codes(self, line: Reg<'c>) -> Vec<Reg<'c>> {
        self.places(self.line(line), Num::I32).map(|place| place.load(Num::I32, self.format.tile.lanes, None)).collect()
    }

    /// As f32.
    pub(super) fn scales(self) -> Vec<Reg<'c>> {
        self.load(self.addresses[1], self.format.scale, Element::F32)
    }

    /// As i32.
    pub(super) fn zeros(self) -> Vec<Reg<'c>> {
        match self.format.has_zeros {
            true => self.load(self.addresses[2], Element::U8, Element::I32),
            false => vec![self.start().code.integer(Num::I32, self.format.middle()); self.format.tile.vectors],
        }
    }

    pub(super) fn prefetch_scales(self) {
        let [_, scales, zeros] = self.skipping(self.start().code.int(SCALES_AHEAD)).addresses;
        for byte in (0..self.format.tile.width() * self.format.scale.bytes() as i64).step_by(CACHE_LINE as usize) {
            scales.offset(Num::I8, byte).prefetch();
        }
        if self.format.has_zeros {
            zeros.prefetch();
        }
    }

    fn load(self, start: Reg<'c>, stored: Element, wanted: Element) -> Vec<Reg<'c>> {
        let (num, lanes) = (Num::of(stored), self.format.tile.lanes);
        self.places(start, num).map(|place| math::cast(place.load(num, lanes, None), stored, wanted)).collect()
    }

    fn places(self, start: Reg<'c>, num: Num) -> impl Iterator<Item = Reg<'c>> {
        let Tile { vectors, lanes, .. } = self.format.tile;
        (0..vectors).map(move |vector| start.offset(num, (vector * lanes) as i64))
    }
}
