//! Floating-point arithmetic. Approximate instructions are computed as accurately as the host can.

use rustc_apfloat::Round;

use super::Decoder;
use super::lanewise::Signature;
use super::opcode::Opcode;
use super::rounding::{self, Operation, canonical_nan};
use crate::error::Result;
use crate::machine::Register;
use crate::ptx::{Class, Operand, Type};

pub const NEAREST: Round = Round::NearestTiesToEven;

/// An instruction's type, and the modifiers that act before and after its operation.
#[derive(Clone, Copy)]
pub struct Format {
    pub ty: Type,
    pub flushes: bool,
    pub saturates: bool,
}

#[inline(always)]
pub fn canonical(value: f32) -> f32 {
    if value.is_nan() { f32::from_bits(canonical_nan(32) as u32) } else { value }
}

impl<'a> Decoder<'a> {
    pub(super) fn float(&mut self, opcode: &mut Opcode<'_>, operands: &[Operand<'a>]) -> Result<()> {
        let ty = opcode.ty(Type::is_float)?;
        let name = opcode.name;
        let can_flush = ty != Type::F64 || matches!(name, "rcp" | "rsqrt");
        let can_saturate = matches!(name, "add" | "sub" | "mul" | "fma" | "mad") && ty.class == Class::Float;
        let format = Format {
            ty,
            flushes: can_flush && name != "copysign" && opcode.flag("ftz"),
            saturates: can_saturate && ty != Type::F64 && opcode.flag("sat"),
        };
        let sign = 1 << (ty.bits - 1);
        match name {
            "add" | "sub" | "mul" | "div" => self.arithmetic(opcode, operands, format),
            "fma" | "mad" => self.multiply_add(opcode, operands, format),
            "min" | "max" => self.extremum(opcode, operands, format),
            "neg" => self.formatted(operands, format, |this, signature| this.raw(signature, move |[a]| a ^ sign)),
            "abs" => self.formatted(operands, format, |this, signature| this.raw(signature, move |[a]| a & !sign)),
            "copysign" if ty.bits >= 32 => self.formatted(operands, format, |this, signature| {
                this.raw(signature, move |[sign_of, magnitude]| sign_of & sign | magnitude & !sign);
            }),
            _ => self.function(opcode, operands, format),
        }
    }

    fn arithmetic(&mut self, opcode: &mut Opcode<'_>, operands: &[Operand<'a>], format: Format) -> Result<()> {
        let ty = format.ty.element();
        let operation = match opcode.name {
            "add" => Operation::Add,
            "sub" => Operation::Subtract,
            "mul" => Operation::Multiply,
            _ if ty.bits >= 32 => Operation::Divide,
            _ => return opcode.unknown(),
        };
        let round = match (operation, rounding_mode(opcode, ty)) {
            (_, Some(round)) => round,
            (Operation::Divide, None) if ty != Type::F32 => return opcode.unknown(),
            (Operation::Divide, None) if opcode.require(&["approx", "full"])? == "approx" => {
                return self.formatted(operands, format, |this, signature| this.typed(signature, fast_quotient));
            }
            (_, None) => NEAREST,
        };
        self.formatted(operands, format, |this, signature| match (ty, round, operation) {
            (Type::F32, NEAREST, Operation::Add) => this.typed(signature, |[a, b]: [f32; 2]| canonical(a + b)),
            (Type::F32, NEAREST, Operation::Subtract) => this.typed(signature, |[a, b]: [f32; 2]| canonical(a - b)),
            (Type::F32, NEAREST, Operation::Multiply) => this.typed(signature, |[a, b]: [f32; 2]| canonical(a * b)),
            (Type::F32, NEAREST, Operation::Divide) => this.typed(signature, |[a, b]: [f32; 2]| canonical(a / b)),
            (Type::F64, NEAREST, Operation::Add) => this.typed(signature, |[a, b]: [f64; 2]| a + b),
            (Type::F64, NEAREST, Operation::Subtract) => this.typed(signature, |[a, b]: [f64; 2]| a - b),
            (Type::F64, NEAREST, Operation::Multiply) => this.typed(signature, |[a, b]: [f64; 2]| a * b),
            (Type::F64, NEAREST, Operation::Divide) => this.typed(signature, |[a, b]: [f64; 2]| a / b),
            _ => this.scalar(signature, move |operands| rounding::binary(operation, ty, round, operands)),
        })
    }

    fn multiply_add(&mut self, opcode: &mut Opcode<'_>, operands: &[Operand<'a>], format: Format) -> Result<()> {
        let ty = format.ty.element();
        let Some(round) = rounding_mode(opcode, ty) else { return opcode.unknown() };
        let rectifies = ty.bits == 16 && opcode.flag("relu");
        self.formatted(operands, format, |this, signature| match (ty, round) {
            (Type::F32, NEAREST) => this.typed(signature, |[a, b, c]: [f32; 3]| canonical(a.mul_add(b, c))),
            (Type::F64, NEAREST) => this.typed(signature, |[a, b, c]: [f64; 3]| a.mul_add(b, c)),
            _ => this.scalar(signature, move |operands| {
                let result = rounding::multiply_add(ty, round, operands);
                if rectifies && result >> (ty.bits - 1) != 0 { 0 } else { result }
            }),
        })
    }

    fn extremum(&mut self, opcode: &mut Opcode<'_>, operands: &[Operand<'a>], format: Format) -> Result<()> {
        let ty = format.ty.element();
        let is_max = opcode.name == "max";
        let keeps_nan = ty != Type::F64 && self.module.target >= 80 && opcode.flag("NaN");
        // The total order puts -0 below +0, as PTX does.
        macro_rules! pick {
            ($a:ident, $b:ident) => {
                if $a.is_nan() || $b.is_nan() {
                    if $a.is_nan() == keeps_nan { $a } else { $b }
                } else if $a.total_cmp(&$b).is_gt() == is_max {
                    $a
                } else {
                    $b
                }
            };
        }
        self.formatted(operands, format, |this, signature| match ty {
            Type::F64 => this.typed(signature, move |[a, b]: [f64; 2]| pick!(a, b)),
            _ => this.in_f32(ty, signature, |this, signature| {
                this.typed(signature, move |[a, b]: [f32; 2]| canonical(pick!(a, b)));
            }),
        })
    }

    fn function(&mut self, opcode: &mut Opcode<'_>, operands: &[Operand<'a>], format: Format) -> Result<()> {
        let ty = format.ty.element();
        let (function, precisions): (fn(f64) -> f64, &[&str]) = match (opcode.name, ty.bits) {
            ("sqrt", 32) => (f64::sqrt, &["rn", "approx"]),
            ("sqrt", 64) => (f64::sqrt, &["rn"]),
            ("rcp", 32) => (f64::recip, &["rn", "approx"]),
            ("rcp", 64) => (f64::recip, if format.flushes { &["approx"] } else { &["rn"] }),
            ("rsqrt", 32 | 64) => (|a| a.sqrt().recip(), &["approx"]),
            ("ex2", 16 | 32) => (f64::exp2, &["approx"]),
            ("tanh", 16 | 32) => (f64::tanh, &["approx"]),
            ("lg2", 32) => (f64::log2, &["approx"]),
            ("sin", 32) => (f64::sin, &["approx"]),
            ("cos", 32) => (f64::cos, &["approx"]),
            _ => return opcode.unknown(),
        };
        opcode.require(precisions)?;
        // With .ftz, the f64 approximations read and write only the upper half of a number.
        let kept = if format.flushes { u64::MAX << 32 } else { u64::MAX };
        self.formatted(operands, format, |this, signature| match ty {
            Type::F64 => this.scalar(signature, move |[a]| function(f64::from_bits(a & kept)).to_bits() & kept),
            _ => this.in_f32(ty, signature, |this, signature| {
                this.scalar(signature, move |[a]| {
                    canonical(function(f32::from_bits(a as u32).into()) as f32).to_bits().into()
                });
            }),
        })
    }

    /// As `uniform`, with steps around the operation for .ftz and .sat.
    fn formatted<const N: usize>(
        &mut self,
        operands: &[Operand<'a>],
        format: Format,
        emit: impl Fn(&mut Self, Signature<N>),
    ) -> Result<()> {
        let ty = format.ty.element();
        self.uniform(operands, format.ty, |this, (result, sources)| {
            let sources = sources.map(|source| if format.flushes { this.flushed(source, ty) } else { source });
            emit(this, (result, sources));
            this.finish_float(result, Format { ty, ..format });
        })
    }

    pub(super) fn finish_float(&mut self, result: Register, Format { ty, flushes, saturates }: Format) {
        if flushes {
            self.flush((result, [result]), ty);
        }
        if saturates {
            self.scalar((result, [result]), move |[bits]| match rounding::to_f64(ty, bits) {
                value if value > 0.0 => rounding::from_f64(ty, NEAREST, value.min(1.0)),
                _ => 0,
            });
        }
    }

    pub(super) fn flushed(&mut self, source: Register, ty: Type) -> Register {
        let result = self.new_register(ty.bits);
        self.flush((result, [source]), ty);
        result
    }

    fn flush(&mut self, signature: Signature<1>, ty: Type) {
        self.raw(signature, move |[bits]| rounding::flush(ty, bits));
    }

    /// Carries out an operation on 16-bit floats in f32.
    fn in_f32<const N: usize>(&mut self, ty: Type, signature: Signature<N>, emit: impl Fn(&mut Self, Signature<N>)) {
        if ty == Type::F32 {
            return emit(self, signature);
        }
        let (result, sources) = signature;
        let wide = self.new_register(32);
        let sources = sources.map(|source| self.widened(source, ty));
        emit(self, (wide, sources));
        self.resize_float((result, [wide]), ty, Type::F32, NEAREST);
    }

    /// A register with an f32 or a 16-bit float as an f32.
    pub(super) fn widened(&mut self, source: Register, ty: Type) -> Register {
        if ty == Type::F32 {
            return source;
        }
        let result = self.new_register(32);
        self.resize_float((result, [source]), Type::F32, ty, NEAREST);
        result
    }
}

fn rounding_mode(opcode: &mut Opcode<'_>, ty: Type) -> Option<Round> {
    opcode.take(|word| rounding::mode(word).filter(|&round| ty.bits >= 32 || round == NEAREST))
}

/// `div.approx` multiplies by a reciprocal, which is zero for the largest divisors.
#[inline(always)]
fn fast_quotient([a, b]: [f32; 2]) -> f32 {
    let is_huge = b.abs() > f32::MIN_POSITIVE.recip();
    canonical(if is_huge { a * 0.0_f32.copysign(b) } else { a / b })
}
