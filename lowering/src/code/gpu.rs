//! What only a GPU kernel has: threads, shared memory, barriers, shuffles and atomics.

use melior::dialect::llvm;
use melior::ir::attribute::{DenseI32ArrayAttribute, FlatSymbolRefAttribute, TypeAttribute};
use melior::ir::{Attribute, Type};

use super::{Code, Num, Reg};

pub(super) const SHARED_ADDRESS_SPACE: u32 = 3;
/// MLIR's codes for what an atomic op does.
const ATOMIC_ADD: i64 = 1;
const ATOMIC_MAX: i64 = 7;
const ATOMIC_FLOAT_ADD: i64 = 11;
/// LLVM's code for the weakest ordering of an atomic op.
const MONOTONIC: i64 = 2;

impl<'c> Code<'c> {
    pub const WARP: i64 = 32;

    /// Makes this function a kernel for blocks of `threads` threads.
    pub fn mark_as_kernel(&self, threads: i64) {
        self.function.set("nvvm.kernel", &());
        // Otherwise the assembler may spill registers to fit more blocks on a multiprocessor.
        self.function.set("nvvm.minctasm", &self.i32_attribute(1));
        self.function.set(
            "nvvm.maxntid",
            &Attribute::from(DenseI32ArrayAttribute::new(self.context(), &[threads as i32, 1, 1])),
        );
    }

    /// The lowering to `nvvm` would send these ops to NVIDIA's maths library, though each is one instruction.
    pub(super) fn gpu_intrinsic(&'c self, op: &str, operands: &[Reg<'c>]) -> Option<Reg<'c>> {
        let name = match op.strip_prefix("math.").or_else(|| op.strip_prefix("llvm.intr."))? {
            _ if self.module.name() != "gpu.module" => return None,
            "absf" => "fabs",
            name @ ("sqrt" | "floor" | "ceil" | "trunc" | "rint" | "copysign") => name,
            _ => return None,
        };
        Some(self.intrinsic(name, operands))
    }

    fn keyword(&self, text: &str) -> Attribute<'c> {
        Attribute::parse(self.context(), text).expect("the dialect has this keyword")
    }

    /// The x coordinate that `gpu.thread_id`, `gpu.block_id` or `gpu.grid_dim` gives.
    pub fn coordinate(&'c self, name: &str, num: Num) -> Reg<'c> {
        let op = self.op(name, &[], &[Type::index(self.context())], &[("dimension", self.keyword("#gpu<dim x>"))], 0);
        self.compute("arith.index_castui", &[Reg { code: self, value: op.result(), num, lanes: 1 }], num, 1, &[])
    }

    pub fn barrier(&self) {
        self.op("gpu.barrier", &[], &[], &[], 0);
    }

    /// A new array that the threads of a block share, which starts at its first bank.
    pub fn shared_array(&'c self, num: Num, count: i64) -> Reg<'c> {
        self.aligned_shared_array(num, count, 128)
    }

    pub fn aligned_shared_array(&'c self, num: Num, count: i64, alignment: i64) -> Reg<'c> {
        let (context, name) = (self.context(), self.new_symbol("shared"));
        let array = llvm::r#type::array(Num::I8.to_mlir(context, 1), (count * num.bytes()) as u32);
        let attributes = [
            ("sym_name", self.attribute(name.clone())),
            ("global_type", TypeAttribute::new(array).into()),
            ("linkage", self.keyword("#llvm.linkage<internal>")),
            ("addr_space", self.i32_attribute(SHARED_ADDRESS_SPACE.into())),
            ("alignment", self.attribute(alignment)),
        ];
        let global = melior::ir::operation::OperationBuilder::new("llvm.mlir.global", self.location.get())
            .add_attributes(&attributes.map(|(name, value)| (melior::ir::Identifier::new(context, name), value)))
            .add_regions([melior::ir::Region::new()])
            .build();
        super::append(self.module, global.expect("building fails only when it infers types"));
        self.in_preamble(|| {
            let symbol = [("global_name", FlatSymbolRefAttribute::new(context, &name).into())];
            let pointer = llvm::r#type::pointer(context, SHARED_ADDRESS_SPACE);
            let value = self.op("llvm.mlir.addressof", &[], &[pointer], &symbol, 0).result();
            self.compute("llvm.addrspacecast", &[Reg { code: self, value, num: Num::Ptr, lanes: 1 }], Num::Ptr, 1, &[])
        })
    }
}

impl<'c> Reg<'c> {
    /// This scalar in the thread of the warp whose number differs by these bits. The whole warp must ask.
    pub fn across(self, bits: i64) -> Self {
        self.exchange("#gpu<shuffle_mode xor>", bits)
    }

    /// This scalar in the thread that is `distance` before this one in the warp; its own if there is none.
    pub fn behind(self, distance: i64) -> Self {
        self.exchange("#gpu<shuffle_mode up>", distance)
    }

    pub fn in_thread(self, thread: i64) -> Self {
        self.exchange("#gpu<shuffle_mode idx>", thread)
    }

    fn exchange(self, mode: &str, operand: i64) -> Self {
        let code = self.code;
        match self.num {
            Num::I32 | Num::F32 => {
                let operands = [self, code.integer(Num::I32, operand), code.integer(Num::I32, Code::WARP)];
                let results = [self.num, Num::I1].map(|num| num.to_mlir(code.context(), 1));
                Self {
                    value: code.op("gpu.shuffle", &operands, &results, &[("mode", code.keyword(mode))], 0).result(),
                    ..self
                }
            }
            Num::I64 | Num::F64 => {
                let bits = self.bitcast(Num::I64);
                let half = |bits: Self| bits.resize(Num::I32, true).exchange(mode, operand).resize(Num::I64, true);
                (half(bits >> 32) << 32 | half(bits)).bitcast(self.num)
            }
            narrow => self.resize(Num::I32, true).exchange(mode, operand).resize(narrow, true),
        }
    }

    /// Atomically writes a word that is still `expected`. Gives what was there, and whether that was it.
    pub fn compare_and_swap(self, expected: Self, value: Self) -> (Self, Self) {
        let code = self.code;
        let ordering = ["success_ordering", "failure_ordering"].map(|name| (name, code.attribute(MONOTONIC)));
        code.compute_with_flag("llvm.cmpxchg", &[self, expected, value], &ordering)
    }

    pub fn atomic_add(self, value: Self) {
        self.atomic(if value.num.is_float() { ATOMIC_FLOAT_ADD } else { ATOMIC_ADD }, value);
    }

    /// Of signed integers.
    pub fn atomic_max(self, value: Self) {
        self.atomic(ATOMIC_MAX, value);
    }

    fn atomic(self, operation: i64, value: Self) {
        let code = self.code;
        let attributes = [("bin_op", code.attribute(operation)), ("ordering", code.attribute(MONOTONIC))];
        code.compute("llvm.atomicrmw", &[self, value], value.num, 1, &attributes);
    }
}
