//! Turns every operand into a register, and checks its width.

use super::Decoder;
use super::scope::Binding;
use crate::error::Result;
use crate::machine::{Register, WARP};
use crate::program::{Condition, Special};
use crate::ptx::{Class, Operand, Space, Type};

impl<'a> Decoder<'a> {
    pub(super) fn exactly<'o, const N: usize>(&self, operands: &'o [Operand<'a>]) -> Result<&'o [Operand<'a>; N]> {
        operands.try_into().or_else(|_| self.refuse(format!("expected {N} operands, found {}", operands.len())))
    }

    /// The operands of the common form: a result and then the sources.
    pub(super) fn signature<const N: usize>(
        &mut self,
        operands: &[Operand<'a>],
        result: Type,
        sources: [Type; N],
    ) -> Result<(Register, [Register; N])> {
        if operands.len() != N + 1 {
            return self.refuse(format!("expected {} operands, found {}", N + 1, operands.len()));
        }
        let result = self.result(&operands[0], result)?;
        let mut registers = [result; N];
        for (index, ty) in sources.into_iter().enumerate() {
            registers[index] = self.source(&operands[index + 1], ty)?;
        }
        Ok((result, registers))
    }

    pub(super) fn result(&mut self, operand: &Operand<'a>, ty: Type) -> Result<Register> {
        let register = self.wide_result(operand, ty)?;
        self.check_width(operand, register, register.bits == ty.register_bits())
    }

    pub(super) fn source(&mut self, operand: &Operand<'a>, ty: Type) -> Result<Register> {
        let register = self.wide_source(operand, ty)?;
        self.check_width(operand, register, register.bits == ty.register_bits())
    }

    /// Loads, stores and conversions may use a register that is wider than their type.
    pub(super) fn wide_result(&mut self, operand: &Operand<'a>, ty: Type) -> Result<Register> {
        let register = match operand {
            Operand::Name("_") => self.new_register(ty.register_bits()),
            Operand::Name(name) if let Some(Binding::Register(register)) = self.scopes.find(name) => register,
            _ => return self.refuse(format!("{operand:?} is not a declared register")),
        };
        self.check_width(operand, register, register.bits >= ty.register_bits())
    }

    pub(super) fn wide_source(&mut self, operand: &Operand<'a>, ty: Type) -> Result<Register> {
        let bits = ty.register_bits();
        let value = match *operand {
            Operand::Name("WARP_SZ") => WARP as u64,
            Operand::Name(name) => {
                let register = self.named_register(name)?;
                return self.check_width(operand, register, register.bits >= bits);
            }
            Operand::Integer(value) if ty == Type::PREDICATE => (value != 0).into(),
            Operand::Integer(value) if !ty.is_float() => value,
            Operand::Single(value) if ty == Type::F32 || ty == Type::new(Class::Bits, 32) => value.into(),
            Operand::Double(value) if ty == Type::F64 || ty == Type::new(Class::Bits, 64) => value,
            _ => return self.refuse(format!("{operand:?} does not fit the instruction's type")),
        };
        Ok(self.constant(bits, value))
    }

    fn check_width(&self, operand: &Operand<'_>, register: Register, fits: bool) -> Result<Register> {
        if fits { Ok(register) } else { self.refuse(format!("{operand:?} has the wrong width, {}", register.bits)) }
    }

    fn named_register(&mut self, name: &str) -> Result<Register> {
        if let Some(Binding::Register(register)) = self.scopes.find(name) {
            return Ok(register);
        }
        let Some(special) = special(name) else { return self.refuse(format!("unknown register `{name}`")) };
        if !self.specials.contains_key(&special) {
            let register = self.new_register(32);
            self.specials.insert(special, register);
        }
        Ok(self.specials[&special])
    }

    pub(super) fn constant(&mut self, bits: u32, value: u64) -> Register {
        if !self.constants.contains_key(&(bits, value)) {
            let register = self.new_register(bits);
            self.constants.insert((bits, value), register);
        }
        self.constants[&(bits, value)]
    }

    pub(super) fn condition(&mut self, operand: &Operand<'a>) -> Result<Condition> {
        let predicate = match *operand {
            Operand::Not(name) => self.source(&Operand::Name(name), Type::PREDICATE)?,
            _ => self.source(operand, Type::PREDICATE)?,
        };
        Ok(Condition { predicate, negated: matches!(operand, Operand::Not(_)) })
    }

    /// The space and the address of the variable that an operand names, if it names one.
    pub(super) fn variable(&mut self, operand: &Operand<'a>) -> Option<(Space, u64)> {
        let &Operand::Name(name) = operand else { return None };
        match self.scopes.find(name) {
            Some(Binding::Variable(space, address)) => Some((space, address)),
            Some(_) => None,
            None => Some(self.address_of(self.module.variables.iter().find(|found| found.name == name)?)),
        }
    }

    pub(super) fn label(&self, name: &str) -> Result<usize> {
        match self.scopes.find(name) {
            Some(Binding::Label(label)) => Ok(label),
            _ => self.refuse(format!("unknown label `{name}`")),
        }
    }
}

fn special(name: &str) -> Option<Special> {
    let (name, component) = name.split_once('.').unwrap_or((name, ""));
    let axis = ["x", "y", "z"].iter().position(|&axis| axis == component);
    match (name, component) {
        ("%tid", _) => axis.map(Special::Thread),
        ("%ntid", _) => axis.map(Special::BlockSize),
        ("%ctaid", _) => axis.map(Special::Block),
        ("%nctaid", _) => axis.map(Special::GridSize),
        ("%laneid", "") => Some(Special::Lane),
        ("%lanemask_lt", "") => Some(Special::LowerLanes),
        _ => None,
    }
}
