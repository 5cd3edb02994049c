//! Barriers, fences, and the instructions that a warp executes together.

use super::Decoder;
use super::memory::SCOPES;
use super::opcode::Opcode;
use crate::error::Result;
use crate::program::{Action, BarrierReduction, Collective, CollectiveKind, Shuffle, ShuffleMode, Tally};
use crate::ptx::{Class, Operand, Type};

const ALL: Tally = |ayes, voters| (ayes == voters).into();
const ANY: Tally = |ayes, _| (ayes != 0).into();
const UNANIMOUS: Tally = |ayes, voters| (ayes == 0 || ayes == voters).into();
const AYES: Tally = |ayes, _| ayes;

impl<'a> Decoder<'a> {
    pub(super) fn barrier(&mut self, opcode: &mut Opcode<'_>, operands: &[Operand<'a>]) -> Result<()> {
        if opcode.name == "bar" && opcode.flag("warp") {
            opcode.require(&["sync"])?;
            let [members] = self.exactly(operands)?;
            return self.emit_collective(members, CollectiveKind::Synchronize);
        }
        opcode.flag("cta");
        if opcode.name == "barrier" {
            opcode.flag("aligned");
        }
        let reduction = match (opcode.require(&["sync", "red"])?, operands) {
            ("sync", [Operand::Integer(0..16)]) => None,
            ("red", [result, Operand::Integer(0..16), condition]) => {
                let (tally, ty) = match opcode.require(&["and", "or", "popc"])? {
                    "and" => (ALL, Type::PREDICATE),
                    "or" => (ANY, Type::PREDICATE),
                    _ => (AYES, Type::U32),
                };
                let result = self.result(result, opcode.ty(|found| found == ty)?)?;
                Some(Box::new(BarrierReduction { result, condition: self.condition(condition)?, tally }))
            }
            _ => {
                return self.refuse("only a barrier of the whole block, with a literal number, is supported");
            }
        };
        self.emit(Action::Barrier(reduction));
        Ok(())
    }

    pub(super) fn fence(&mut self, opcode: &mut Opcode<'_>, operands: &[Operand<'a>]) -> Result<()> {
        if opcode.name == "fence" && opcode.flag("proxy") {
            // Shared memory has only one view here, so there is nothing to order.
            ["async", "shared::cta"].iter().try_for_each(|word| opcode.require(&[word]).map(drop))?;
            return self.exactly::<0>(operands).map(drop);
        } else if opcode.name == "membar" {
            opcode.require(&["cta", "gl", "sys"])?;
        } else {
            opcode.one_of(&["sc", "acq_rel"]);
            opcode.require(SCOPES)?;
        }
        let [] = self.exactly(operands)?;
        self.emit(Action::Fence);
        Ok(())
    }

    pub(super) fn collective(&mut self, opcode: &mut Opcode<'_>, operands: &[Operand<'a>]) -> Result<()> {
        opcode.require(&["sync"])?;
        let Some((members, operands)) = operands.split_last() else {
            return self.refuse("expected operands");
        };
        let kind = match opcode.name {
            "shfl" => self.shuffle(opcode, operands)?,
            "vote" => self.vote(opcode, operands)?,
            _ => self.reduce(opcode, operands)?,
        };
        self.emit_collective(members, kind)
    }

    fn emit_collective(&mut self, members: &Operand<'a>, kind: CollectiveKind) -> Result<()> {
        let members = self.source(members, Type::U32)?;
        self.emit(Action::Collective(Box::new(Collective { members, kind })));
        Ok(())
    }

    fn shuffle(&mut self, opcode: &mut Opcode<'_>, operands: &[Operand<'a>]) -> Result<CollectiveKind> {
        let mode = match opcode.require(&["up", "down", "bfly", "idx"])? {
            "up" => ShuffleMode::Up,
            "down" => ShuffleMode::Down,
            "bfly" => ShuffleMode::Butterfly,
            _ => ShuffleMode::Index,
        };
        let ty = opcode.ty(|ty| ty == Type::new(Class::Bits, 32))?;
        let [result, value, lane, bounds] = self.exactly(operands)?;
        let (result, in_range) = match result {
            Operand::Pair(pair) => (&pair[0], Some(self.result(&pair[1], Type::PREDICATE)?)),
            _ => (result, None),
        };
        Ok(CollectiveKind::Shuffle(Shuffle {
            mode,
            result: self.result(result, ty)?,
            in_range,
            value: self.source(value, ty)?,
            lane: self.source(lane, ty)?,
            bounds: self.source(bounds, ty)?,
        }))
    }

    fn vote(&mut self, opcode: &mut Opcode<'_>, operands: &[Operand<'a>]) -> Result<CollectiveKind> {
        let (tally, ty) = match opcode.require(&["all", "any", "uni", "ballot"])? {
            "all" => (ALL, Type::PREDICATE),
            "any" => (ANY, Type::PREDICATE),
            "uni" => (UNANIMOUS, Type::PREDICATE),
            _ => (AYES, Type::new(Class::Bits, 32)),
        };
        let [result, condition] = self.exactly(operands)?;
        let result = self.result(result, opcode.ty(|found| found == ty)?)?;
        Ok(CollectiveKind::Vote { result, condition: self.condition(condition)?, tally })
    }

    fn reduce(&mut self, opcode: &mut Opcode<'_>, operands: &[Operand<'a>]) -> Result<CollectiveKind> {
        let ty = opcode.ty(|ty| ty.bits == 32 && !ty.is_float())?;
        let combine: fn(u32, u32) -> u32 = match (opcode.require(&["add", "min", "max", "and", "or", "xor"])?, ty.class)
        {
            ("add", Class::Signed | Class::Unsigned) => u32::wrapping_add,
            ("min", Class::Unsigned) => u32::min,
            ("max", Class::Unsigned) => u32::max,
            ("min", Class::Signed) => |a, b| (a as i32).min(b as i32) as u32,
            ("max", Class::Signed) => |a, b| (a as i32).max(b as i32) as u32,
            ("and", Class::Bits) => |a, b| a & b,
            ("or", Class::Bits) => |a, b| a | b,
            ("xor", Class::Bits) => |a, b| a ^ b,
            _ => return opcode.unknown(),
        };
        let (result, [value]) = self.signature(operands, ty, [ty])?;
        Ok(CollectiveKind::Reduce { result, value, combine })
    }
}
