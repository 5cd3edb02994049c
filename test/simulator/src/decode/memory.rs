//! Loads, stores, atomics and address conversions.

use std::slice;

use super::Decoder;
use super::float::NEAREST;
use super::opcode::Opcode;
use super::rounding::{self, Operation};
use crate::error::Result;
use crate::machine::Register;
use crate::memory::{space_of, window};
use crate::program::{Access, AccessKind, Action, Address, Update, WIDEST_ACCESS};
use crate::ptx::{Class, Operand, Space, Type};

pub const SCOPES: &[&str] = &["cta", "gpu", "sys"];
const CACHE_HINTS: &[&str] = &["ca", "cg", "cs", "lu", "cv", "wb", "wt"];

impl<'a> Decoder<'a> {
    pub(super) fn load_or_store(&mut self, opcode: &mut Opcode<'_>, operands: &[Operand<'a>]) -> Result<()> {
        let is_load = opcode.name == "ld";
        let space = opcode.take(Space::named);
        let non_coherent = is_load && space == Some(Space::Global) && opcode.flag("nc");
        // Every access here goes straight to memory.
        opcode.one_of(CACHE_HINTS);
        let is_atomic = self.memory_order(opcode, &["relaxed", if is_load { "acquire" } else { "release" }]);
        if is_atomic {
            opcode.require(SCOPES)?;
        } else {
            opcode.one_of(&["volatile", "weak"]);
        }
        let count = opcode.one_of(&["v2", "v4"]).map_or(1, |vector| if vector == "v2" { 2 } else { 4 });
        let ty =
            opcode.ty(|ty| (ty.bits >= 32 || !ty.is_float()) && (1..=WIDEST_ACCESS).contains(&(count * ty.bytes())))?;

        let [first, second] = self.exactly(operands)?;
        let (data, address) = if is_load { (first, second) } else { (second, first) };
        let data = match data {
            Operand::Vector(elements) => elements,
            single => slice::from_ref(single),
        };
        if data.len() != count {
            return self.refuse(format!("expected {count} elements, found {}", data.len()));
        }
        let register = if is_load { Self::wide_result } else { Self::wide_source };
        let values = data.iter().map(|element| register(self, element, ty)).collect::<Result<_>>()?;
        let kind = if is_load {
            AccessKind::Load { signed: ty.is_signed(), non_coherent, is_atomic }
        } else {
            AccessKind::Store { is_atomic }
        };
        self.access(space, address, ty, values, kind)
    }

    pub(super) fn atomic(&mut self, opcode: &mut Opcode<'_>, operands: &[Operand<'a>]) -> Result<()> {
        let space = opcode.take(Space::named);
        opcode.one_of(SCOPES);
        self.memory_order(opcode, &["relaxed", "acquire", "release", "acq_rel"]);
        let name = opcode.require(&["add", "min", "max", "and", "or", "xor", "inc", "dec", "exch", "cas"])?;
        let ty = opcode.ty(|ty| ty.bits >= 16 && !ty.is_pair)?;
        if ty.is_float() && ty.bits == 16 {
            opcode.require(&["noftz"])?;
        }
        let Some(update) = update(name, ty) else { return opcode.unknown() };
        let (result, rest) = match operands {
            [result, rest @ ..] if opcode.name == "atom" => (self.result(result, ty)?, rest),
            _ => (self.new_register(ty.bits), operands),
        };
        let (address, sources) = match rest {
            [address, expected, new] if name == "cas" => (address, [expected, new]),
            [address, value] if name != "cas" => (address, [value, value]),
            _ => return self.refuse("the atomic has the wrong number of operands"),
        };
        let operands = [self.source(sources[0], ty)?, self.source(sources[1], ty)?];
        self.access(space, address, ty, vec![result], AccessKind::Atomic { operands, update })
    }

    /// Whether the instruction names one of the orders. All but `relaxed` act as a fence.
    fn memory_order(&mut self, opcode: &mut Opcode<'_>, orders: &[&str]) -> bool {
        let order = opcode.one_of(orders);
        if order.is_some_and(|order| order != "relaxed") {
            self.emit(Action::Fence);
        }
        order.is_some()
    }

    pub(super) fn access(
        &mut self,
        space: Option<Space>,
        address: &Operand<'a>,
        ty: Type,
        values: Vec<Register>,
        kind: AccessKind,
    ) -> Result<()> {
        let (space, address) = self.address(space, address)?;
        self.emit(Action::Access(Box::new(Access { space, address, element_bytes: ty.bytes(), values, kind })));
        Ok(())
    }

    /// The name of a variable gives a generic address its space.
    pub(super) fn address(
        &mut self,
        mut space: Option<Space>,
        address: &Operand<'a>,
    ) -> Result<(Option<Space>, Address)> {
        let Operand::Address(base, offset) = address else { return self.refuse("expected an address") };
        let base = match self.variable(base) {
            Some((home, address)) => {
                let is_call_parameter = space == Some(Space::Param) && home == Space::Local;
                if space.is_some_and(|space| space != home) && !is_call_parameter {
                    return self.refuse(format!("{base:?} is in {} memory", home.name()));
                }
                space = Some(home);
                self.constant(64, address)
            }
            None if matches!(space, None | Some(Space::Global)) => self.source(base, Type::U64)?,
            None => self.wide_source(base, Type::U32)?,
        };
        Ok((space, Address { base, offset: *offset }))
    }

    pub(super) fn generic_address(&mut self, opcode: &mut Opcode<'_>, operands: &[Operand<'a>]) -> Result<()> {
        let Some(space) = opcode.take(Space::named) else { return opcode.unknown() };
        if opcode.name == "isspacep" {
            let signature = self.signature(operands, Type::PREDICATE, [Type::U64])?;
            self.scalar(signature, move |[address]| (space_of(address) == space).into());
            return Ok(());
        }
        let ty = opcode.ty(|ty| ty == Type::U64)?;
        let shift = if opcode.flag("to") { window(space).wrapping_neg() } else { window(space) };
        let [result, source] = self.exactly(operands)?;
        let source = match self.variable(source) {
            Some((_, address)) => self.constant(64, address),
            None => self.source(source, ty)?,
        };
        let result = self.result(result, ty)?;
        self.raw((result, [source]), move |[address]| address.wrapping_add(shift));
        Ok(())
    }
}

fn update(name: &str, ty: Type) -> Option<Update> {
    let is_untyped = ty.class == Class::Bits;
    let combine: fn(i128, i128, i128) -> i128 = match name {
        "add" if ty.is_float() => {
            return Some(Box::new(move |old, [value, _], space| add(ty, [old, value], space)));
        }
        "cas" if is_untyped => |old, expected, new| if old == expected { new } else { old },
        _ if ty.bits < 32 => return None,
        "add" if ty.is_integer() => |old, value, _| old + value,
        "min" if ty.is_integer() => |old, value, _| old.min(value),
        "max" if ty.is_integer() => |old, value, _| old.max(value),
        "inc" if ty == Type::U32 => |old, limit, _| if old >= limit { 0 } else { old + 1 },
        "dec" if ty == Type::U32 => |old, limit, _| if old == 0 || old > limit { limit } else { old - 1 },
        "and" if is_untyped => |old, value, _| old & value,
        "or" if is_untyped => |old, value, _| old | value,
        "xor" if is_untyped => |old, value, _| old ^ value,
        "exch" if is_untyped => |_, value, _| value,
        _ => return None,
    };
    Some(Box::new(move |old, [first, second], _| combine(ty.value(old), ty.value(first), ty.value(second)) as u64))
}

/// In global memory, an atomic sum of f32 flushes subnormal numbers.
fn add(ty: Type, operands: [u64; 2], space: Space) -> u64 {
    let flush = |bits| if ty == Type::F32 && space == Space::Global { rounding::flush(ty, bits) } else { bits };
    flush(rounding::binary(Operation::Add, ty, NEAREST, operands.map(flush)))
}
