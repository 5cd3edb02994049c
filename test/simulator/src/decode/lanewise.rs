//! Makes a step for a whole warp from a function of one lane's values.

use std::array;

use super::Decoder;
use crate::error::Result;
use crate::machine::{Mask, Register, Registers, Value, WARP, lanes};
use crate::program::{Action, Compute};
use crate::ptx::{Operand, Type};

/// A result and its sources.
pub type Signature<const N: usize> = (Register, [Register; N]);

/// Boxes a step, compiled for wide vectors if the host has them. Without FMA, `mul_add` is a library call.
pub fn compile(step: impl Fn(&mut Registers, Mask) + Send + 'static) -> Compute {
    #[cfg(target_arch = "x86_64")]
    if crate::machine::has_wide_vectors() {
        // SAFETY: the host has the features that the function is compiled for.
        return unsafe { with_wide_vectors(step) };
    }
    Box::new(step)
}

#[cfg(target_arch = "x86_64")]
#[target_feature(enable = "avx2,fma,bmi1")]
fn with_wide_vectors(step: impl Fn(&mut Registers, Mask) + Send + 'static) -> Compute {
    // A closure has the target features of the function in which it is written.
    Box::new(move |registers, mask| step(registers, mask))
}

#[inline(always)]
fn apply<T: Value, R: Value, const N: usize>(
    sources: [Register; N],
    read: impl Fn(Register) -> [T; WARP],
    function: impl Fn([T; N]) -> R,
) -> [R; WARP] {
    let mut inputs = [[T::from_raw(0); WARP]; N];
    for (input, source) in inputs.iter_mut().zip(sources) {
        *input = read(source);
    }
    let mut results = [R::from_raw(0); WARP];
    for (lane, result) in results.iter_mut().enumerate() {
        *result = function(array::from_fn(|index| inputs[index][lane]));
    }
    results
}

impl<'a> Decoder<'a> {
    /// For registers that are as wide as `T` and `R`. The function runs on inactive lanes too.
    pub(super) fn typed<T: Value, R: Value, const N: usize>(
        &mut self,
        (result, sources): Signature<N>,
        function: impl Fn([T; N]) -> R + Send + 'static,
    ) {
        self.emit(Action::Compute(compile(
            #[inline(always)]
            move |registers, mask| {
                let results = apply(
                    sources,
                    #[inline(always)]
                    |source| registers.read(source),
                    &function,
                );
                registers.write(result, mask, &results);
            },
        )));
    }

    /// For registers of any width: sources are zero-extended, and the result is truncated.
    pub(super) fn raw<const N: usize>(
        &mut self,
        (result, sources): Signature<N>,
        function: impl Fn([u64; N]) -> u64 + Send + 'static,
    ) {
        self.emit(Action::Compute(compile(
            #[inline(always)]
            move |registers, mask| {
                let results = apply(
                    sources,
                    #[inline(always)]
                    |source| registers.read_raw(source),
                    &function,
                );
                registers.write_raw(result, mask, &results);
            },
        )));
    }

    /// As `raw`, for a function that gains nothing from vectors. It runs on active lanes only.
    pub(super) fn scalar<const N: usize>(
        &mut self,
        (result, sources): Signature<N>,
        function: impl Fn([u64; N]) -> u64 + Send + 'static,
    ) {
        self.emit(Action::Compute(Box::new(move |registers, mask| {
            let inputs = sources.map(|source| registers.read_raw(source));
            let mut results = [0; WARP];
            for lane in lanes(mask) {
                results[lane] = function(array::from_fn(|index| inputs[index][lane]));
            }
            registers.write_raw(result, mask, &results);
        })));
    }

    /// Decodes an instruction whose operands all have one type. For a pair, `emit` is called for each half.
    pub(super) fn uniform<const N: usize>(
        &mut self,
        operands: &[Operand<'a>],
        ty: Type,
        emit: impl Fn(&mut Self, Signature<N>),
    ) -> Result<()> {
        let (result, sources) = self.signature(operands, ty, [ty; N])?;
        if !ty.is_pair {
            emit(self, (result, sources));
            return Ok(());
        }
        let halves = [0, 1].map(|index| {
            let half = self.new_register(ty.bits);
            let sources = sources.map(|source| self.part(source, ty.bits, index));
            emit(self, (half, sources));
            half
        });
        self.pack(result, halves);
        Ok(())
    }

    /// A new register with one of the parts into which a register divides.
    pub(super) fn part(&mut self, whole: Register, bits: u32, index: u32) -> Register {
        let part = self.new_register(bits);
        self.unpack(part, whole, index);
        part
    }

    pub(super) fn unpack(&mut self, part: Register, whole: Register, index: u32) {
        let shift = part.bits * index;
        self.raw((part, [whole]), move |[whole]| whole >> shift);
    }

    /// The first part goes to the lowest bits.
    pub(super) fn pack<const N: usize>(&mut self, whole: Register, parts: [Register; N]) {
        let bits = whole.bits / N as u32;
        // A register that was never written holds poison beyond its own width.
        let own = u64::MAX >> (64 - bits);
        self.raw((whole, parts), move |parts| parts.iter().rev().fold(0, |whole, part| whole << bits | part & own));
    }
}
