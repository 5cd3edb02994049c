//! Instructions that multiply the narrow integers in each 32-bit lane, and add up the products.

use super::{Num, Reg};

impl<'c> Reg<'c> {
    /// The same bits, as a vector of another type.
    pub fn reinterpret(self, num: Num) -> Self {
        let lanes = self.lanes * self.num.bits() as usize / num.bits() as usize;
        if num == self.num { self } else { self.code.compute("llvm.bitcast", &[self], num, lanes, &[]) }
    }

    fn vector_bits(self) -> usize {
        self.lanes * self.num.bits() as usize
    }

    /// Adds to each lane four products of an unsigned and a signed byte. It takes x86's VNNI.
    pub fn add_mixed_byte_products(self, unsigned: Self, signed: Self) -> Self {
        let name = format!("x86.avx512.vpdpbusd.{}", self.vector_bits());
        self.code.intrinsic(&name, &[self, unsigned.reinterpret(Num::I8), signed.reinterpret(Num::I8)])
    }

    /// Adds to each lane four products of signed bytes. It takes Arm's dot product.
    pub fn add_signed_byte_products(self, a: Self, b: Self) -> Self {
        self.code.intrinsic("aarch64.neon.sdot", &[self, a.reinterpret(Num::I8), b.reinterpret(Num::I8)])
    }

    /// The i32 sums of two products of i16, on x86.
    pub fn word_products(self, other: Self) -> Self {
        let name = match self.vector_bits() {
            512 => "x86.avx512.pmaddw.d.512",
            256 => "x86.avx2.pmadd.wd",
            _ => "x86.sse2.pmadd.wd",
        };
        let operands = [self, other].map(|words| words.reinterpret(Num::I16));
        self.code.intrinsic_giving(name, &operands, Num::I32, self.vector_bits() / 32)
    }

    /// The i16 sums of two products of an unsigned and a signed byte, from AVX2 on. They saturate.
    pub fn byte_pair_products(self, signed: Self) -> Self {
        let name = if self.vector_bits() == 512 { "x86.avx512.pmaddubs.w.512" } else { "x86.avx2.pmadd.ub.sw" };
        let operands = [self, signed].map(|bytes| bytes.reinterpret(Num::I8));
        self.code.intrinsic_giving(name, &operands, Num::I16, self.vector_bits() / 16)
    }
}
