//! Comparisons and selection.

use std::num::FpCategory;

use super::Decoder;
use super::integer::sign_bit;
use super::lanewise::Signature;
use super::opcode::Opcode;
use crate::error::Result;
use crate::ptx::{Class, Operand, Type};

/// The outcomes for which a comparison holds.
#[derive(Clone, Copy)]
struct Relation {
    less: bool,
    equal: bool,
    greater: bool,
    unordered: bool,
}

impl Relation {
    fn named(name: &str, ty: Type) -> Option<Self> {
        let (ordered_name, unordered) = match name {
            "nan" => (name, true),
            _ => name.strip_suffix('u').map_or((name, false), |name| (name, true)),
        };
        let (less, equal, greater) = match (ordered_name, ty.class) {
            _ if unordered && !ty.is_float() => return None,
            ("eq", _) => (false, true, false),
            ("ne", _) => (true, false, true),
            (_, Class::Bits) => return None,
            ("lt", _) | ("lo", Class::Unsigned) => (true, false, false),
            ("le", _) | ("ls", Class::Unsigned) => (true, true, false),
            ("gt", _) | ("hi", Class::Unsigned) => (false, false, true),
            ("ge", _) | ("hs", Class::Unsigned) => (false, true, true),
            _ if name == "num" && ty.is_float() => (true, true, true),
            _ if name == "nan" => (false, false, false),
            _ => return None,
        };
        Some(Self { less, equal, greater, unordered })
    }

    #[inline(always)]
    fn holds<T: PartialOrd>(self, a: T, b: T) -> u32 {
        let (less, equal, greater) = (a < b, a == b, a > b);
        let unordered = !(less | equal | greater);
        (less & self.less | equal & self.equal | greater & self.greater | unordered & self.unordered).into()
    }
}

impl<'a> Decoder<'a> {
    pub(super) fn compare(&mut self, opcode: &mut Opcode<'_>, operands: &[Operand<'a>]) -> Result<()> {
        let ty = opcode.ty(|ty| ty.bits >= 16 && (ty.is_float() || !ty.is_pair))?;
        let Some(relation) = opcode.take(|word| Relation::named(word, ty)) else { return opcode.unknown() };
        let [result, a, b] = self.exactly(operands)?;
        let mut sources = [self.source(a, ty)?, self.source(b, ty)?];
        if ty.is_float() && ty != Type::F64 && !ty.is_pair && opcode.flag("ftz") {
            sources = sources.map(|source| self.flushed(source, ty));
        }
        match result {
            Operand::Pair(results) if ty.is_pair => {
                for (index, result) in (0..).zip(&**results) {
                    let result = self.result(result, Type::PREDICATE)?;
                    let halves = sources.map(|source| self.part(source, ty.bits, index));
                    self.relate(relation, ty.element(), (result, halves));
                }
            }
            _ if ty.is_pair => return self.refuse("a comparison of pairs has two results"),
            _ => {
                let result = self.result(result, Type::PREDICATE)?;
                self.relate(relation, ty, (result, sources));
            }
        }
        Ok(())
    }

    fn relate(&mut self, relation: Relation, ty: Type, signature @ (result, sources): Signature<2>) {
        let sign = sign_bit(ty);
        match ty {
            Type::F64 => self.typed(signature, move |[a, b]: [f64; 2]| relation.holds(a, b)),
            _ if ty.is_float() => {
                let sources = sources.map(|source| self.widened(source, ty));
                self.typed((result, sources), move |[a, b]: [f32; 2]| relation.holds(a, b));
            }
            _ if ty.bits == 64 => self.typed(signature, move |[a, b]: [u64; 2]| relation.holds(a ^ sign, b ^ sign)),
            _ => self.typed(signature, move |[a, b]: [u32; 2]| relation.holds(a ^ sign as u32, b ^ sign as u32)),
        }
    }

    pub(super) fn select(&mut self, opcode: &mut Opcode<'_>, operands: &[Operand<'a>]) -> Result<()> {
        let ty = opcode.ty(|ty| ty.bits >= 32 || (ty.bits == 16 && !ty.is_float() && !ty.is_pair))?;
        let signature = self.signature(operands, ty, [ty, ty, Type::PREDICATE])?;
        match ty.bits {
            64 => self.raw(signature, |[a, b, condition]| if condition & 1 != 0 { a } else { b }),
            _ => self.typed(signature, |[a, b, condition]: [u32; 3]| if condition & 1 != 0 { a } else { b }),
        }
        Ok(())
    }

    pub(super) fn classify(&mut self, opcode: &mut Opcode<'_>, operands: &[Operand<'a>]) -> Result<()> {
        use FpCategory::{Infinite, Nan, Normal, Subnormal, Zero};
        let categories = opcode.take::<&[FpCategory]>(|word| match word {
            "finite" => Some(&[Zero, Subnormal, Normal]),
            "infinite" => Some(&[Infinite]),
            "number" => Some(&[Zero, Subnormal, Normal, Infinite]),
            "notanumber" => Some(&[Nan]),
            // PTX counts the zeros as normal.
            "normal" => Some(&[Zero, Normal]),
            "subnormal" => Some(&[Subnormal]),
            _ => None,
        });
        let Some(categories) = categories else { return opcode.unknown() };
        let ty = opcode.ty(|ty| ty == Type::F32 || ty == Type::F64)?;
        let signature = self.signature(operands, Type::PREDICATE, [ty])?;
        self.scalar(signature, move |[a]| {
            let category =
                if ty.bits == 32 { f32::from_bits(a as u32).classify() } else { f64::from_bits(a).classify() };
            categories.contains(&category).into()
        });
        Ok(())
    }
}
