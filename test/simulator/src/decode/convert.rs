//! The `cvt` instruction.

use half::{bf16, f16};
use rustc_apfloat::Round;

use super::Decoder;
use super::float::{Format, NEAREST, canonical};
use super::integer::{extend, sign_bit};
use super::lanewise::Signature;
use super::opcode::Opcode;
use super::rounding::{self, canonical_nan};
use crate::error::Result;
use crate::ptx::{Operand, Type};

impl<'a> Decoder<'a> {
    pub(super) fn convert(&mut self, opcode: &mut Opcode<'_>, operands: &[Operand<'a>]) -> Result<()> {
        if opcode.flag("tf32") {
            return self.round_to_tf32(opcode, operands);
        }
        let to = opcode.ty(|ty| ty.is_float() || (ty.is_integer() && !ty.is_pair))?;
        let from = opcode.ty(|ty| (ty.is_float() || ty.is_integer()) && !ty.is_pair)?;
        if to.is_pair {
            return self.convert_pair(opcode, operands, to, from);
        }
        let [result, source] = self.exactly(operands)?;
        let result = if to.is_float() { self.result(result, to)? } else { self.wide_result(result, to)? };
        let mut source = if from.is_float() { self.source(source, from)? } else { self.wide_source(source, from)? };
        let saturates = opcode.flag("sat");
        let flushes = (to == Type::F32 || from == Type::F32) && opcode.flag("ftz");
        if flushes && from == Type::F32 {
            source = self.flushed(source, from);
        }
        let signature = (result, [source]);
        match (to.is_float(), from.is_float()) {
            (false, false) => self.resize_integer(signature, to, from, saturates),
            (false, true) => {
                let Some(round) = opcode.take(integer_rounding) else { return opcode.unknown() };
                self.scalar(signature, move |[bits]| to_integer(round(rounding::to_f64(from, bits)), to, from));
            }
            (true, false) => {
                let Some(round) = opcode.take(rounding::mode) else { return opcode.unknown() };
                self.integer_to_float(signature, to, from, round);
            }
            (true, true) => self.float_to_float(opcode, signature, to, from)?,
        }
        if to.is_float() {
            self.finish_float(result, Format { ty: to, flushes: flushes && to == Type::F32, saturates });
        }
        Ok(())
    }

    fn round_to_tf32(&mut self, opcode: &mut Opcode<'_>, operands: &[Operand<'a>]) -> Result<()> {
        self.require_target(80, "tf32")?;
        opcode.require(&["rna"])?;
        let signature = self.signature(operands, Type::U32, [opcode.ty(|ty| ty == Type::F32)?])?;
        self.typed(signature, |[value]: [f32; 1]| match value.is_nan() {
            true => canonical_nan(32) as u32,
            false => (value.to_bits() + 0x1000) & !0x1FFF,
        });
        Ok(())
    }

    fn convert_pair(&mut self, opcode: &mut Opcode<'_>, operands: &[Operand<'a>], to: Type, from: Type) -> Result<()> {
        let Some(round) = opcode.take(rounding::mode).filter(|_| from == Type::F32) else {
            return opcode.unknown();
        };
        let (result, [high, low]) = self.signature(operands, to, [from; 2])?;
        let halves = [low, high].map(|source| {
            let half = self.new_register(to.bits);
            self.resize_float((half, [source]), to.element(), from, round);
            half
        });
        self.pack(result, halves);
        Ok(())
    }

    fn resize_integer(&mut self, signature: Signature<1>, to: Type, from: Type, saturates: bool) {
        if saturates {
            return self.scalar(signature, move |[value]| to.saturate(from.value(value)) as u64);
        }
        let [from, to] = [from, to].map(|ty| (u64::MAX >> (64 - ty.bits), sign_bit(ty)));
        self.raw(signature, move |[value]| {
            [from, to].iter().fold(value, |value, &(mask, sign)| extend(value & mask, sign))
        });
    }

    fn integer_to_float(&mut self, signature: Signature<1>, to: Type, from: Type, round: Round) {
        let is_native = round == NEAREST && to.bits >= 32;
        self.scalar(signature, move |[raw]| {
            let value = from.value(raw);
            match i64::try_from(value) {
                Ok(value) if is_native && to == Type::F32 => (value as f32).to_bits().into(),
                Ok(value) if is_native => (value as f64).to_bits(),
                _ => rounding::from_integer(to, round, value),
            }
        });
    }

    fn float_to_float(&mut self, opcode: &mut Opcode<'_>, signature: Signature<1>, to: Type, from: Type) -> Result<()> {
        if to == from
            && let Some(round) = opcode.take(integer_rounding)
        {
            self.scalar(signature, move |[bits]| nearest(to, round(rounding::to_f64(from, bits))));
            return Ok(());
        }
        let round = match (to.bits < from.bits, to.bits == from.bits && to != from) {
            (true, _) => opcode.take(rounding::mode),
            (_, true) => opcode.take(rounding::mode).or(Some(NEAREST)),
            _ => Some(NEAREST),
        };
        let Some(round) = round else { return opcode.unknown() };
        self.resize_float(signature, to, from, round);
        Ok(())
    }

    pub(super) fn resize_float(&mut self, signature: Signature<1>, to: Type, from: Type, round: Round) {
        let narrow: fn(f32) -> u16 = match (to, from, round) {
            (Type::F16, Type::F32, NEAREST) => |value| f16::from_f32(value).to_bits(),
            (Type::BF16, Type::F32, NEAREST) => |value| bf16::from_f32(value).to_bits(),
            (_, _, NEAREST) => {
                return self.scalar(signature, move |[bits]| nearest(to, rounding::to_f64(from, bits)));
            }
            _ => {
                let convert = move |[bits]: [u64; 1]| rounding::from_f64(to, round, rounding::to_f64(from, bits));
                return self.scalar(signature, convert);
            }
        };
        self.scalar(signature, move |[bits]| match f32::from_bits(bits as u32) {
            value if value.is_nan() => canonical_nan(16),
            value => narrow(value).into(),
        });
    }
}

fn nearest(ty: Type, value: f64) -> u64 {
    match ty {
        Type::F64 => value.to_bits(),
        Type::F32 => canonical(value as f32).to_bits().into(),
        _ => rounding::from_f64(ty, NEAREST, value),
    }
}

fn integer_rounding(name: &str) -> Option<fn(f64) -> f64> {
    match name {
        "rni" => Some(f64::round_ties_even),
        "rzi" => Some(f64::trunc),
        "rmi" => Some(f64::floor),
        "rpi" => Some(f64::ceil),
        _ => None,
    }
}

/// Saturates. A NaN gives zero, unless one of the types has 64 bits.
fn to_integer(value: f64, to: Type, from: Type) -> u64 {
    if value.is_nan() && (to.bits == 64 || from.bits == 64) {
        return to.value(1 << (to.bits - 1)) as u64;
    }
    to.saturate(if to.is_signed() { (value as i64).into() } else { (value as u64).into() }) as u64
}
