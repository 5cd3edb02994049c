//! The tensor-core instructions of sm_90a. Four warps, a *group*, multiply matrices that stay in shared memory, and go
//! on with other work until they wait for the sums.

use melior::dialect::llvm;

use super::gpu::SHARED_ADDRESS_SPACE;
use super::{Code, Factors, Num, Reg};

/// A matrix of half floats in shared memory, as lines of 128 bytes whose chunks are in the order of a `Stage`.
#[derive(Clone, Copy)]
pub struct SharedMatrix<'c> {
    pub start: Reg<'c>,
    /// If its lines run across the sum, the bytes from each 64 of its rows or columns to the next.
    pub strip_bytes: Option<i64>,
}

impl<'c> SharedMatrix<'c> {
    /// Its address, its strides and the order of its chunks, in one word. Addresses and strides count chunks.
    fn descriptor(self) -> Reg<'c> {
        const CHUNKS_IN_EIGHT_LINES: i64 = 64;
        const LINES_OF_128_BYTES: i64 = 1 << 62;
        let address = self.start.in_space(SHARED_ADDRESS_SPACE).convert("llvm.ptrtoint", Num::I32);
        let fields = self.strip_bytes.map_or(1, |bytes| bytes >> 4) << 16 | CHUNKS_IN_EIGHT_LINES << 32;
        ((address >> 4) & 0x3FFF).resize(Num::I64, true) | (fields | LINES_OF_128_BYTES)
    }
}

impl<'c> Code<'c> {
    pub const WARP_GROUP: i64 = 4 * Self::WARP;

    /// Lets a group read what this thread has written to shared memory, once a barrier has followed.
    pub fn publish_to_groups(&'c self) {
        self.assembly("fence.proxy.async.shared::cta;", &[], &[]);
    }

    /// Starts to add products of 16 terms each to 64 rows of sums, which a warp holds as fragments of 16 x 8.
    pub fn start_group_products(
        &'c self,
        factors: Factors,
        products: &[[SharedMatrix<'c>; 2]],
        sums: &[Reg<'c>],
    ) -> Vec<Reg<'c>> {
        let (element, count) = (if factors == Factors::F16 { "f16" } else { "bf16" }, sums.len());
        let own: Vec<_> = (0..count).map(|number| format!("${number}")).collect();
        let form = format!("wgmma.mma_async.sync.aligned.m64n{}k16.f32.{element}.{element}", 2 * count);
        let mut text = "wgmma.fence.sync.aligned;\n".to_owned();
        for (number, matrices) in products.iter().enumerate() {
            let [left, right] = [0, 1].map(|side| 2 * count + 2 * number + side);
            let [turns_left, turns_right] = matrices.map(|matrix| u8::from(matrix.strip_bytes.is_some()));
            text +=
                &format!("{form} {{{}}}, ${left}, ${right}, 1, 1, 1, {turns_left}, {turns_right};\n", own.join(", "));
        }
        let descriptors: Vec<_> = products.as_flattened().iter().map(|matrix| matrix.descriptor()).collect();
        self.assembly(&(text + "wgmma.commit_group.sync.aligned;"), sums, &descriptors)
    }

    /// Waits for all that this warp has started but the `newest` few. Sums may be used only once none is left.
    pub fn wait_for_group_products(&'c self, newest: i64, sums: &[Reg<'c>]) -> Vec<Reg<'c>> {
        self.assembly(&format!("wgmma.wait_group.sync.aligned {newest};"), sums, &[])
    }

    /// PTX that LLVM has no intrinsic for. It changes some f32 registers in place, and reads some 64-bit ones.
    fn assembly(&'c self, text: &str, changed: &[Reg<'c>], read: &[Reg<'c>]) -> Vec<Reg<'c>> {
        let (results, tied) = (changed.iter().map(|_| "=f".to_owned()), (0..changed.len()).map(|at| at.to_string()));
        let others = read.iter().map(|_| "l").chain(["~{memory}"]).map(str::to_owned);
        let constraints: Vec<_> = results.chain(tied).chain(others).collect();
        let attributes = [
            ("asm_string", self.attribute(text.to_owned())),
            ("constraints", self.attribute(constraints.join(","))),
            ("has_side_effects", self.attribute(())),
        ];
        let fields = vec![Num::F32.to_mlir(self.context(), 1); changed.len()];
        let result = (!changed.is_empty()).then(|| llvm::r#type::r#struct(self.context(), &fields, false));
        let op = self.op("llvm.inline_asm", &[changed, read].concat(), result.as_slice(), &attributes, 0);
        let field = |(number, old): (i64, &Reg<'c>)| self.field(Reg { value: op.result(), ..*old }, number, Num::F32);
        (0..).zip(changed).map(field).collect()
    }
}
