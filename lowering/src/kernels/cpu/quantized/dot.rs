//! The ways in which CPUs multiply codes by rounded rows. Each gives the exact sum, at any values.

use dynopt_dialects::GREATEST_CODE;
use dynopt_passes::{IntegerProducts, VectorUnit};

use super::CodeFormat;
use crate::code::{Num, Reg};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Dot {
    /// x86's VNNI.
    MixedBytes,
    /// Arm's `sdot`, for which codes of 8 bits are made signed.
    SignedBytes,
    /// Any x86, on 16-bit numbers. Its product of bytes is quicker, but saturates.
    Words,
    /// That product of bytes, where the codes are so small that a whole block's sums fit in 16 bits.
    SmallBytes,
}

impl Dot {
    pub fn choose(unit: VectorUnit, format: CodeFormat) -> Option<Self> {
        // Each half of a lane sums half of a block.
        let greatest_sum = ((1 << format.bits) - 1) * (GREATEST_CODE as i64 + 1) * format.block / 2;
        Some(match unit.integer_products? {
            IntegerProducts::Vnni => Self::MixedBytes,
            IntegerProducts::ArmDot => Self::SignedBytes,
            IntegerProducts::X86 if unit.bytes >= 32 && greatest_sum <= i16::MAX.into() => Self::SmallBytes,
            IntegerProducts::X86 => Self::Words,
        })
    }

    /// The type to which the left operand is rounded.
    pub fn term(self) -> Num {
        if self == Self::Words { Num::I16 } else { Num::I8 }
    }

    /// A lane of codes takes this many instructions. Part `p` has the codes `p`, `p + parts` and so on.
    pub fn parts(self, format: CodeFormat) -> i64 {
        i64::from(self.term().bits()) / format.bits
    }

    /// How much less than a code is what [`Self::part`] makes of it.
    pub fn bias(self, format: CodeFormat) -> i64 {
        if self == Self::SignedBytes && format.bits == 8 { 128 } else { 0 }
    }

    pub fn part(self, format: CodeFormat, codes: Reg<'_>, part: i64) -> Reg<'_> {
        let in_each_term = |bits: i64| bits * if self == Self::Words { 0x0001_0001 } else { 0x0101_0101 };
        ((codes >> (part * format.bits)) & in_each_term((1 << format.bits) - 1)) ^ in_each_term(self.bias(format))
    }

    /// The sums before a block. [`Self::finish`] gives `offset` plus the products.
    pub fn start(self, offset: Reg<'_>) -> Reg<'_> {
        if self == Self::SmallBytes { offset.code.integer(Num::I16, 0).splat(2 * offset.lanes) } else { offset }
    }

    pub fn add<'c>(self, sums: Reg<'c>, codes: Reg<'c>, terms: Reg<'c>) -> Reg<'c> {
        match self {
            Self::MixedBytes => sums.add_mixed_byte_products(codes, terms),
            Self::SignedBytes => sums.add_signed_byte_products(codes, terms),
            Self::Words => sums + codes.word_products(terms),
            Self::SmallBytes => sums + codes.byte_pair_products(terms),
        }
    }

    pub fn finish<'c>(self, sums: Reg<'c>, offset: impl FnOnce() -> Reg<'c>) -> Reg<'c> {
        if self == Self::SmallBytes { sums.word_products(sums.like(1.0)) + offset() } else { sums }
    }
}
