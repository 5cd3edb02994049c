//! Loads and stores. An `I1` takes a byte in memory.

use melior::ir::attribute::{DenseI32ArrayAttribute, TypeAttribute};

use super::arithmetic::Operand;
use super::{Code, Num, Reg};

/// MLIR's marker for an index of `llvm.getelementptr` that is given by an operand.
const DYNAMIC_INDEX: i32 = i32::MIN;

fn in_memory(num: Num) -> Num {
    if num == Num::I1 { Num::I8 } else { num }
}

impl<'c> Code<'c> {
    /// Room on the stack for 8-byte words.
    pub fn stack_words(&'c self, count: usize) -> Reg<'c> {
        let word = TypeAttribute::new(Num::I64.to_mlir(self.context(), 1)).into();
        self.compute("llvm.alloca", &[self.int(count as i64)], Num::Ptr, 1, &[("elem_type", word)])
    }
}

impl<'c> Reg<'c> {
    /// The address `count` elements further on. A vector of counts gives a vector of addresses.
    pub fn offset(self, num: Num, count: impl Operand<'c>) -> Self {
        let context = self.code.context();
        let count = count.beside(Self { num: Num::I64, ..self });
        let attributes = [
            ("elem_type", TypeAttribute::new(in_memory(num).to_mlir(context, 1)).into()),
            ("rawConstantIndices", DenseI32ArrayAttribute::new(context, &[DYNAMIC_INDEX]).into()),
        ];
        self.code.compute("llvm.getelementptr", &[self, count], Num::Ptr, count.lanes, &attributes)
    }

    /// Element number `position` of an array.
    pub fn get(self, num: Num, position: impl Operand<'c>) -> Self {
        self.offset(num, position).load(num, 1, None)
    }

    pub fn set(self, position: impl Operand<'c>, value: Self) {
        self.offset(value.num, position).store(value, None);
    }

    /// Reads adjacent elements, or one at each of a vector of addresses. Lanes outside the mask are zero.
    pub fn load(self, num: Num, lanes: usize, mask: Option<Self>) -> Self {
        let (code, stored) = (self.code, in_memory(num));
        let loaded = if self.lanes == 1 && (lanes == 1 || mask.is_none()) {
            code.compute("llvm.load", &[self], stored, lanes, &[("alignment", code.attribute(stored.bytes()))])
        } else {
            let name = if self.lanes == 1 { "llvm.intr.masked.load" } else { "llvm.intr.masked.gather" };
            let operands =
                [self, mask.unwrap_or_else(|| code.flag(true)).splat(lanes), code.number(stored, 0.0).splat(lanes)];
            code.compute(name, &operands, stored, lanes, &[("alignment", code.i32_attribute(stored.bytes()))])
        };
        if num == Num::I1 { loaded.ne(0) } else { loaded }
    }

    /// A load that LLVM neither merges with another nor moves ahead of it, either of which would take a register.
    pub fn load_in_order(self, num: Num, lanes: usize) -> Self {
        let attributes = [("alignment", self.code.attribute(num.bytes())), ("volatile_", self.code.attribute(()))];
        self.code.compute("llvm.load", &[self], num, lanes, &attributes)
    }

    /// Writes adjacent elements.
    pub fn store(self, value: Self, mask: Option<Self>) {
        let code = self.code;
        let value = if value.num == Num::I1 { value.resize(Num::I8, true) } else { value };
        let bytes = value.num.bytes();
        match mask {
            Some(mask) => code.op(
                "llvm.intr.masked.store",
                &[value, self, mask],
                &[],
                &[("alignment", code.i32_attribute(bytes))],
                0,
            ),
            None => code.op("llvm.store", &[value, self], &[], &[("alignment", code.attribute(bytes))], 0),
        };
    }

    /// Like [`Self::load`], from an address that is a multiple of the vector's size.
    pub fn load_aligned(self, num: Num, lanes: usize) -> Self {
        let alignment = [("alignment", self.code.attribute(num.bytes() * lanes as i64))];
        let loaded = self.code.compute("llvm.load", &[self], in_memory(num), lanes, &alignment);
        if num == Num::I1 { loaded.ne(0) } else { loaded }
    }

    pub fn store_aligned(self, value: Self) {
        let alignment = [("alignment", self.code.attribute(value.num.bytes() * value.lanes as i64))];
        let value = if value.num == Num::I1 { value.resize(Num::I8, true) } else { value };
        self.code.op("llvm.store", &[value, self], &[], &alignment, 0);
    }

    /// Asks for a line in the second-level cache. Any address is safe.
    pub fn prefetch(self) {
        self.prefetch_with(2);
    }

    /// Asks for a line in the first-level cache.
    pub fn prefetch_close(self) {
        self.prefetch_with(3);
    }

    fn prefetch_with(self, locality: i64) {
        let number = |value| self.code.i32_attribute(value);
        self.code.op(
            "llvm.intr.prefetch",
            &[self],
            &[],
            &[("rw", number(0)), ("hint", number(locality)), ("cache", number(1))],
            0,
        );
    }

    pub fn is_null(self) -> Self {
        self.convert("llvm.ptrtoint", Num::I64).eq(0)
    }
}
