//! Moves, logic, shifts and bit fields.

use super::Decoder;
use super::integer::{extend, sign_bit};
use super::opcode::Opcode;
use crate::error::Result;
use crate::ptx::{Class, Operand, Type};

const B32: Type = Type::new(Class::Bits, 32);

fn is_untyped(ty: Type) -> bool {
    ty.class == Class::Bits && ty.bits >= 16
}

impl<'a> Decoder<'a> {
    pub(super) fn copy(&mut self, opcode: &mut Opcode<'_>, operands: &[Operand<'a>]) -> Result<()> {
        let ty = opcode.ty(|ty| ty.bits != 8 && !ty.is_pair)?;
        let part_type = |parts: &[Operand<'_>]| Type::new(Class::Bits, ty.bits / parts.len() as u32);
        match self.exactly(operands)? {
            [Operand::Vector(parts), whole] if is_untyped(ty) && matches!(parts.len(), 2 | 4) => {
                let whole = self.source(whole, ty)?;
                for (index, part) in (0..).zip(parts) {
                    let part = self.result(part, part_type(parts))?;
                    self.unpack(part, whole, index);
                }
            }
            [whole, Operand::Vector(parts)] if is_untyped(ty) && matches!(parts.len(), 2 | 4) => {
                let whole = self.result(whole, ty)?;
                let parts = parts.iter().map(|part| self.source(part, part_type(parts)));
                match parts.collect::<Result<Vec<_>>>()?[..] {
                    [a, b, c, d] => self.pack(whole, [a, b, c, d]),
                    ref two => self.pack(whole, [two[0], two[1]]),
                }
            }
            [result, source] => {
                let result = self.result(result, ty)?;
                let source = match self.variable(source) {
                    Some((_, address)) => self.constant(ty.bits, address),
                    None => self.source(source, ty)?,
                };
                match ty.bits {
                    64 => self.typed((result, [source]), |[value]: [u64; 1]| value),
                    _ => self.typed((result, [source]), |[value]: [u32; 1]| value),
                }
            }
        }
        Ok(())
    }

    pub(super) fn logic(&mut self, opcode: &mut Opcode<'_>, operands: &[Operand<'a>]) -> Result<()> {
        let ty = opcode.ty(|ty| is_untyped(ty) || ty == Type::PREDICATE)?;
        if opcode.name == "not" {
            return self.uniform(operands, ty, |this, signature| this.raw(signature, |[a]| !a));
        }
        self.uniform(operands, ty, |this, signature| match opcode.name {
            "and" => this.raw(signature, |[a, b]| a & b),
            "or" => this.raw(signature, |[a, b]| a | b),
            _ => this.raw(signature, |[a, b]| a ^ b),
        })
    }

    pub(super) fn shift(&mut self, opcode: &mut Opcode<'_>, operands: &[Operand<'a>]) -> Result<()> {
        if opcode.name == "shf" {
            return self.funnel_shift(opcode, operands);
        }
        let is_left = opcode.name == "shl";
        let ty = opcode.ty(|ty| is_untyped(ty) || (!is_left && ty.is_integer() && ty.bits >= 16 && !ty.is_pair))?;
        let signature = self.signature(operands, ty, [ty, Type::U32])?;
        let sign = sign_bit(ty);
        // A shift by the width or more moves every bit out.
        if is_left {
            self.raw(signature, |[a, amount]| if amount < 64 { a << amount } else { 0 });
        } else if ty.is_signed() {
            self.raw(signature, move |[a, amount]| (extend(a, sign) as i64 >> amount.min(63)) as u64);
        } else {
            self.raw(signature, |[a, amount]| if amount < 64 { a >> amount } else { 0 });
        }
        Ok(())
    }

    fn funnel_shift(&mut self, opcode: &mut Opcode<'_>, operands: &[Operand<'a>]) -> Result<()> {
        let is_left = opcode.require(&["l", "r"])? == "l";
        let wraps = opcode.require(&["wrap", "clamp"])? == "wrap";
        let ty = opcode.ty(|ty| ty == B32)?;
        let signature = self.signature(operands, ty, [ty; 3])?;
        self.scalar(signature, move |[low, high, amount]| {
            let amount = if wraps { amount % 32 } else { amount.min(32) };
            (high << 32 | low) >> if is_left { 32 - amount } else { amount }
        });
        Ok(())
    }

    pub(super) fn scan_bits(&mut self, opcode: &mut Opcode<'_>, operands: &[Operand<'a>]) -> Result<()> {
        let name = opcode.name;
        let ty = opcode.ty(|ty| ty.bits >= 32 && if name == "bfind" { ty.is_integer() } else { is_untyped(ty) })?;
        let signature = self.signature(operands, if name == "brev" { ty } else { Type::U32 }, [ty])?;
        let unused = 64 - ty.bits;
        match name {
            "popc" => self.scalar(signature, |[a]| a.count_ones().into()),
            "clz" => self.scalar(signature, move |[a]| (a.leading_zeros() - unused).into()),
            "brev" => self.scalar(signature, move |[a]| a.reverse_bits() >> unused),
            _ => {
                let from_the_top = opcode.flag("shiftamt");
                self.scalar(signature, move |[a]| {
                    let value = ty.value(a);
                    let found = (if value < 0 { !value } else { value }).checked_ilog2();
                    found.map_or(u32::MAX, |bit| if from_the_top { ty.bits - 1 - bit } else { bit }).into()
                });
            }
        }
        Ok(())
    }

    pub(super) fn rearrange_bits(&mut self, opcode: &mut Opcode<'_>, operands: &[Operand<'a>]) -> Result<()> {
        match opcode.name {
            "bfe" => {
                let ty = opcode.ty(|ty| ty.is_integer() && ty.bits >= 32)?;
                let signature = self.signature(operands, ty, [ty, Type::U32, Type::U32])?;
                self.scalar(signature, move |[a, start, length]| match (length & 0xFF).min(64) as u32 {
                    0 => 0,
                    bits => Type::new(ty.class, bits).value((ty.value(a) >> (start & 0xFF).min(64)) as u64) as u64,
                });
            }
            "bfi" => {
                let ty = opcode.ty(|ty| is_untyped(ty) && ty.bits >= 32)?;
                let signature = self.signature(operands, ty, [ty, ty, Type::U32, Type::U32])?;
                self.scalar(signature, |[field, base, start, length]| {
                    let [start, length] = [start, length].map(|operand| operand as u32 & 0xFF);
                    let mask = (!u64::MAX.unbounded_shl(length)).unbounded_shl(start);
                    base & !mask | field.unbounded_shl(start) & mask
                });
            }
            _ => {
                let ty = opcode.ty(|ty| ty == B32)?;
                let signature = self.signature(operands, ty, [ty; 3])?;
                self.scalar(signature, permute);
            }
        }
        Ok(())
    }
}

/// Each nibble of `selectors` picks one of eight bytes. Its top bit asks for that byte's sign instead.
fn permute([low, high, selectors]: [u64; 3]) -> u64 {
    let bytes = (high << 32 | low).to_le_bytes();
    let picked = [0, 4, 8, 12].map(|shift| {
        let selector = selectors >> shift;
        let byte = bytes[selector as usize & 7];
        if selector & 8 == 0 { byte } else { (byte as i8 >> 7) as u8 }
    });
    u32::from_le_bytes(picked).into()
}
