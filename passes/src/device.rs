//! What passes know of the processor that runs the kernels.

use dynopt_dialects::ir::Op;
use dynopt_dialects::{Element, Format, ProductOperands};
use dynopt_shapes::Expr;

/// Rows in one register tile of a CPU's matrix kernel.
pub const TILE_ROWS: usize = 6;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Device {
    Cpu(VectorUnit),
    /// Its kernels copy their operands into shared memory, so they read any layout.
    Gpu {
        /// The memory is read in sectors. A line of a panel is whole pairs of them.
        sector_bytes: usize,
        /// The most that a thread block reads of one row of a right operand at a time.
        stripe_bytes: usize,
        /// Those of sm_80, with its asynchronous copies.
        has_tensor_cores: bool,
        /// Those of sm_90a too, which four warps use together.
        has_warp_groups: bool,
    },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct VectorUnit {
    /// The width of a register.
    pub bytes: usize,
    pub registers: usize,
    /// It multiplies pairs of bf16 numbers, and adds both products to an f32.
    pub has_bf16_products: bool,
    pub integer_products: Option<IntegerProducts>,
}

/// The instructions with which a CPU multiplies narrow integers, and adds up the products.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum IntegerProducts {
    /// Those that every x86-64 has.
    X86,
    Vnni,
    ArmDot,
}

impl Default for Device {
    fn default() -> Self {
        Self::Cpu(VectorUnit { bytes: 16, registers: 16, has_bf16_products: false, integer_products: None })
    }
}

impl Device {
    pub fn is_gpu(self) -> bool {
        matches!(self, Self::Gpu { .. })
    }

    pub fn has_tensor_cores(self) -> bool {
        matches!(self, Self::Gpu { has_tensor_cores: true, .. })
    }

    pub fn has_warp_groups(self) -> bool {
        matches!(self, Self::Gpu { has_warp_groups: true, .. })
    }

    pub fn has_bf16_products(self) -> bool {
        matches!(self, Self::Cpu(unit) if unit.has_bf16_products)
    }

    pub(crate) fn has_int8_products(self) -> bool {
        matches!(self, Self::Cpu(unit) if unit.integer_products.is_some())
    }

    /// For the bytes of a quantised right operand. A CPU has four of a column in each lane.
    pub(crate) fn format_of_codes(self, columns: &Expr) -> Format {
        Format::new(Element::U8, self.panel_width(Element::F32, columns), if self.is_gpu() { 1 } else { 4 })
    }

    /// The format in which a product's kernel reads its right operand. `None` if there is no kernel for its types.
    pub fn format_for(self, product: Op<'_>) -> Option<Format> {
        let (rhs, sums) = (ProductOperands::of(product.operands()).rhs, product.result().element());
        let (shape, element) = (rhs.shape(), rhs.element());
        let [depth, columns] = shape.last_chunk()?;
        let has_pairs = || self.has_bf16_products() && depth.as_int().is_some_and(|depth| depth % 2 == 0);
        let group = match (element, sums) {
            _ if element == sums => 1,
            (Element::BF16, Element::F32) if has_pairs() => 2,
            _ => return None,
        };
        Some(Format::new(element, self.panel_width(sums, columns), group))
    }

    /// How many rows of half floats are best kept together for a kernel that widens them. Each of a pair of bf16
    /// numbers takes a CPU only one instruction.
    pub fn group_of_halves(self, element: Element) -> usize {
        if element == Element::BF16 && !self.is_gpu() { 2 } else { 1 }
    }

    /// The widest panel, or a narrower one if the same number of panels then wastes less.
    fn panel_width(self, sums: Element, columns: &Expr) -> usize {
        let (step_bytes, most_steps) = match self {
            // Every accumulator of a tile needs a register, and so does a line of the panel.
            Self::Cpu(unit) => (unit.bytes, (unit.registers - 2) / (TILE_ROWS + 1)),
            Self::Gpu { sector_bytes, stripe_bytes, .. } => (2 * sector_bytes, stripe_bytes / (2 * sector_bytes)),
        };
        let step = step_bytes / sums.bytes();
        let Some(columns) = columns.as_int() else { return most_steps * step };
        let steps = (columns as usize).div_ceil(step).max(1);
        steps.div_ceil(steps.div_ceil(most_steps)) * step
    }
}
