//! The instructions of a GPU's tensor cores, and those that feed them. A *fragment* is a small matrix that is spread
//! over the registers of a warp, so all its threads must run these together.

use melior::dialect::llvm;

use super::gpu::SHARED_ADDRESS_SPACE;
use super::{Code, Num, Reg};

const GLOBAL_ADDRESS_SPACE: u32 = 1;

/// The numbers that a tensor core multiplies.
#[derive(Clone, Copy, PartialEq)]
pub enum Factors {
    F16,
    BF16,
    TF32,
    /// Signed, with i32 sums.
    I8,
}

impl<'c> Code<'c> {
    /// Adds a product to 16 x 8 sums. The operands have eight 32-bit words along the sum.
    pub fn multiply_fragments(
        &'c self,
        factors: Factors,
        left: &[Reg<'c>; 4],
        right: &[Reg<'c>],
        sums: &[Reg<'c>],
    ) -> Vec<Reg<'c>> {
        let (name, word): (_, fn(Reg<'c>) -> Reg<'c>) = match factors {
            Factors::F16 => ("m16n8k16.row.col.f32.f32", |word| word.regroup(Num::F16, 2)),
            Factors::BF16 => ("m16n8k16.row.col.bf16", |word| word),
            Factors::I8 => ("m16n8k32.row.col.s8", |word| word),
            Factors::TF32 => ("m16n8k8.row.col.tf32", |word| word),
        };
        let operands: Vec<_> = left.iter().chain(right).copied().map(word).chain(sums.iter().copied()).collect();
        self.nvvm_for_four(&format!("mma.{name}"), &operands, sums[0].num).to_vec()
    }

    /// Makes a group of the copies that this thread has started since the last one.
    pub fn commit_copies(&'c self) {
        self.nvvm("cp.async.commit.group", &[], &[]);
    }

    /// Waits for all this thread's groups of copies but the `newest` few.
    pub fn wait_for_copies(&'c self, newest: i64) {
        self.nvvm("cp.async.wait.group", &[self.integer(Num::I32, newest)], &[]);
    }

    fn nvvm(&'c self, name: &str, operands: &[Reg<'c>], results: &[melior::ir::Type<'c>]) -> Option<Reg<'c>> {
        let name = ("intrin", self.attribute(format!("llvm.nvvm.{name}")));
        let op =
            self.op("llvm.call_intrinsic", operands, results, &[&self.call_layout(operands)[..], &[name]].concat(), 0);
        op.results().pop().map(|value| Reg { value, ..operands[0] })
    }

    fn nvvm_for_one(&'c self, name: &str, operands: &[Reg<'c>], num: Num, lanes: usize) -> Reg<'c> {
        let result = self.nvvm(name, operands, &[num.to_mlir(self.context(), lanes)]);
        Reg { num, lanes, ..result.expect("it has a result") }
    }

    fn nvvm_for_four(&'c self, name: &str, operands: &[Reg<'c>], num: Num) -> [Reg<'c>; 4] {
        let fields = llvm::r#type::r#struct(self.context(), &[num.to_mlir(self.context(), 1); 4], false);
        let all = self.nvvm(name, operands, &[fields]).expect("it has a result");
        std::array::from_fn(|number| self.field(all, number as i64, num))
    }
}

impl<'c> Reg<'c> {
    /// Loads four 8 x 8 matrices of 16-bit numbers from shared memory. Each thread gives the address of one row.
    pub fn load_fragments(self, transposes: bool) -> [Self; 4] {
        let name = format!("ldmatrix.sync.aligned.m8n8.x4{}.b16", if transposes { ".trans" } else { "" });
        self.code.nvvm_for_four(&name, &[self.in_space(SHARED_ADDRESS_SPACE)], Num::I32)
    }

    /// Starts to copy 16 bytes to this address in shared memory. With `read`, only that many are read, and the rest
    /// become zeros.
    pub fn start_copy(self, from: Self, read: Option<Self>) {
        let addresses = [self.in_space(SHARED_ADDRESS_SPACE), from.in_space(GLOBAL_ADDRESS_SPACE)];
        let name = format!("cp.async.cg.shared.global.16{}", if read.is_some() { ".s" } else { "" });
        self.code.nvvm(&name, &[&addresses[..], read.as_slice()].concat(), &[]);
    }

    /// One word of an operand, from as many f32 numbers as it holds.
    pub fn to_factors(numbers: &[Self], factors: Factors) -> Self {
        let code = numbers[0].code;
        let pair = |name, num| code.nvvm_for_one(name, &[numbers[1], numbers[0]], num, 2).regroup(Num::I32, 1);
        match factors {
            Factors::F16 => pair("ff2f16x2.rn", Num::F16),
            Factors::BF16 => pair("ff2bf16x2.rn", Num::BF16),
            Factors::TF32 => code.nvvm_for_one("f2tf32.rna", numbers, Num::I32, 1),
            Factors::I8 => unreachable!("codes are read as they are"),
        }
    }

    /// A word of four of the eight bytes of two words.
    pub fn pick_bytes(self, high: Self, bytes: [i64; 4]) -> Self {
        let selectors = bytes.iter().rev().fold(0, |all, byte| all << 4 | byte);
        self.code.nvvm_for_one("prmt", &[self, high, self.code.integer(Num::I32, selectors)], Num::I32, 1)
    }

    /// 2 to this f32 power, in one instruction. It is a few bits less accurate than f32, and flushes tiny results.
    pub fn quick_exp2(self) -> Self {
        self.code.nvvm_for_one("ex2.approx.ftz", &[self], Num::F32, 1)
    }

    /// The greater of two f32 numbers, in one instruction. A NaN loses.
    pub fn quick_max(self, other: Self) -> Self {
        self.code.nvvm_for_one("fmax.f", &[self, other], Num::F32, 1)
    }

    /// The same bits, as other lanes.
    fn regroup(self, num: Num, lanes: usize) -> Self {
        self.code.compute("llvm.bitcast", &[self], num, lanes, &[])
    }

    pub(super) fn in_space(self, space: u32) -> Self {
        let pointer = llvm::r#type::pointer(self.code.context(), space);
        Self { value: self.code.op("llvm.addrspacecast", &[self], &[pointer], &[], 0).result(), ..self }
    }
}
