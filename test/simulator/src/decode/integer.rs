//! Integer arithmetic.

use super::lanewise::Signature;
use super::opcode::Opcode;
use super::{CARRY, Decoder};
use crate::error::Result;
use crate::ptx::{Operand, Type};

/// The sign bit of a signed type, or zero. Flipping it makes unsigned comparison right for the type.
pub fn sign_bit(ty: Type) -> u64 {
    u64::from(ty.is_signed()) << (ty.bits - 1)
}

/// Extends a zero-extended value to 64 bits as its type requires.
#[inline(always)]
pub fn extend(value: u64, sign_bit: u64) -> u64 {
    (value ^ sign_bit).wrapping_sub(sign_bit)
}

impl<'a> Decoder<'a> {
    pub(super) fn integer(&mut self, opcode: &mut Opcode<'_>, operands: &[Operand<'a>]) -> Result<()> {
        let name = opcode.name;
        let allows_pairs = matches!(name, "add" | "min" | "max");
        let ty = opcode.ty(|ty| ty.is_integer() && ty.bits >= 16 && (allows_pairs || !ty.is_pair))?;
        let sign = sign_bit(ty);
        if ty.bits >= 32 && matches!(name, "add" | "sub" | "mad" | "addc" | "subc" | "madc") {
            let gives_carry = opcode.flag("cc");
            if gives_carry || name.ends_with('c') {
                return self.with_carry(opcode, operands, ty, gives_carry);
            }
        }
        match name {
            "add" | "sub" | "min" | "max" | "div" | "rem" => {
                self.uniform(operands, ty, |this, signature| this.integer_binary(name, ty, signature))
            }
            "neg" if ty.is_signed() => {
                self.uniform(operands, ty, |this, signature| this.raw(signature, |[a]| a.wrapping_neg()))
            }
            "abs" if ty.is_signed() => self.uniform(operands, ty, |this, signature| {
                this.raw(signature, move |[a]| if a & sign == 0 { a } else { a.wrapping_neg() });
            }),
            "mul" | "mad" => self.multiply(opcode, operands, ty),
            _ => opcode.unknown(),
        }
    }

    fn integer_binary(&mut self, name: &str, ty: Type, signature: Signature<2>) {
        let sign = sign_bit(ty);
        match name {
            "add" if ty.bits == 32 => self.typed(signature, |[a, b]: [u32; 2]| a.wrapping_add(b)),
            "add" => self.raw(signature, |[a, b]| a.wrapping_add(b)),
            "sub" => self.raw(signature, |[a, b]| a.wrapping_sub(b)),
            "min" => self.raw(signature, move |[a, b]| if a ^ sign < b ^ sign { a } else { b }),
            "max" => self.raw(signature, move |[a, b]| if a ^ sign > b ^ sign { a } else { b }),
            _ => {
                let divide = if name == "div" { i128::checked_div } else { i128::checked_rem };
                // Division by zero does not trap, and its result is unspecified.
                self.scalar(signature, move |[a, b]| divide(ty.value(a), ty.value(b)).unwrap_or(-1) as u64);
            }
        }
    }

    /// The instructions that add or subtract wider integers a part at a time.
    fn with_carry(
        &mut self,
        opcode: &mut Opcode<'_>,
        operands: &[Operand<'a>],
        ty: Type,
        gives_carry: bool,
    ) -> Result<()> {
        let (result, [a, b]) = if opcode.name.starts_with("mad") {
            let shift = if opcode.require(&["lo", "hi"])? == "hi" { ty.bits } else { 0 };
            let (result, [a, b, c]) = self.signature(operands, ty, [ty; 3])?;
            let product = self.new_register(ty.bits);
            self.scalar((product, [a, b]), move |[a, b]| (ty.value(a).wrapping_mul(ty.value(b)) >> shift) as u64);
            (result, [product, c])
        } else {
            self.signature(operands, ty, [ty; 2])?
        };
        let carry_in = self.new_register(1);
        let source = if opcode.name.ends_with('c') { CARRY } else { self.constant(1, 0) };
        self.raw((carry_in, [source]), |[carry]| carry);

        let direction = if opcode.name.starts_with("sub") { -1 } else { 1 };
        let exact = move |operands: [u64; 3]| {
            let [a, b, carry] = operands.map(i128::from);
            a + direction * (b + carry)
        };
        // The carry comes first, because the result may overwrite a source.
        if gives_carry {
            self.scalar((CARRY, [a, b, carry_in]), move |operands| (exact(operands) >> ty.bits) as u64);
        }
        self.scalar((result, [a, b, carry_in]), move |operands| exact(operands) as u64);
        Ok(())
    }

    fn multiply(&mut self, opcode: &mut Opcode<'_>, operands: &[Operand<'a>], ty: Type) -> Result<()> {
        let part = opcode.require(if ty.bits == 64 { &["lo", "hi"] } else { &["lo", "hi", "wide"] })?;
        let result_type = if part == "wide" { Type::new(ty.class, 2 * ty.bits) } else { ty };
        let signature = if opcode.name == "mad" {
            self.signature(operands, result_type, [ty, ty, result_type])?
        } else {
            let (result, [a, b]) = self.signature(operands, result_type, [ty, ty])?;
            (result, [a, b, self.constant(result.bits, 0)])
        };
        match (part, ty.bits) {
            ("lo", 32) => self.typed(signature, |[a, b, c]: [u32; 3]| a.wrapping_mul(b).wrapping_add(c)),
            ("hi", 64) => self.scalar(signature, move |[a, b, c]| {
                c.wrapping_add((ty.value(a).wrapping_mul(ty.value(b)) >> 64) as u64)
            }),
            _ => {
                let (sign, shift) = (sign_bit(ty), if part == "hi" { ty.bits } else { 0 });
                self.raw(signature, move |[a, b, c]| {
                    c.wrapping_add(extend(a, sign).wrapping_mul(extend(b, sign)) >> shift)
                });
            }
        }
        Ok(())
    }
}
