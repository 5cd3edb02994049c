//! The tensor cores' instructions: `mma` and `ldmatrix`.
//!
//! Lane `4g + t` of a warp holds word `t` of row `g` of an 8 x 4 block of 32-bit words. A fragment is several such
//! blocks, one in each register, whatever the elements in a word.

use std::array;

use half::f16;

use super::Decoder;
use super::lanewise::compile;
use super::opcode::Opcode;
use crate::error::Result;
use crate::machine::{Register, Registers, WARP};
use crate::program::{AccessKind, Action, Condition};
use crate::ptx::{Class, Operand, Space, Type};

const B32: Type = Type::new(Class::Bits, 32);

/// The sums of a 16 x 8 tile, by row.
type Tile = [[f64; 8]; 16];

impl<'a> Decoder<'a> {
    pub(super) fn multiply_matrices(&mut self, opcode: &mut Opcode<'_>, operands: &[Operand<'a>]) -> Result<()> {
        self.require_target(80, "mma")?;
        let saturates = opcode.flag("satfinite");
        let form = opcode.take_rest();
        let [results, left, right, sums] = self.exactly(operands)?;
        let results = self.fragment::<4>(results, Self::result)?;
        let (left, right) = (self.fragment(left, Self::source)?, self.fragment(right, Self::source)?);
        let sums = self.fragment::<4>(sums, Self::source)?;
        macro_rules! multiply {
            ($elements:expr, $sum:expr, $result:expr) => {
                compile(
                    #[inline(always)]
                    move |registers, mask| {
                        let tile = product(registers, left, right, $elements);
                        let old = sums.map(|sum| registers.read::<u32>(sum));
                        for (number, result) in results.into_iter().enumerate() {
                            let values: [u32; WARP] = array::from_fn(|lane| {
                                let added = tile[lane / 4 + number / 2 * 8][lane % 4 * 2 + number % 2];
                                $result($sum(old[number][lane]) + added)
                            });
                            registers.write(result, mask, &values);
                        }
                    },
                )
            };
        }
        let step = match form.strip_prefix("sync.aligned.") {
            Some("m16n8k16.row.col.f32.bf16.bf16.f32") if !saturates => {
                multiply!(|word| [word << 16, word & !0xFFFF].map(float), float, towards_zero)
            }
            Some("m16n8k16.row.col.f32.f16.f16.f32") if !saturates => {
                let half = |bits: u32| f16::from_bits(bits as u16).to_f64();
                multiply!(|word| [word, word >> 16].map(half), float, towards_zero)
            }
            // The 13 bits that tf32 lacks are ignored, not rounded.
            Some("m16n8k8.row.col.f32.tf32.tf32.f32") if !saturates => {
                multiply!(|word| [float(word & !0x1FFF)], float, towards_zero)
            }
            Some("m16n8k32.row.col.s32.s8.s8.s32") => multiply!(
                |word| word.to_le_bytes().map(|byte| (byte as i8).into()),
                |bits: u32| f64::from(bits as i32),
                |sum: f64| if saturates { sum as i32 as u32 } else { sum as i64 as u32 }
            ),
            _ => return opcode.unknown(),
        };
        self.emit(Action::WholeWarp);
        self.emit(Action::Compute(step));
        Ok(())
    }

    /// Each group of eight lanes loads the rows of one matrix, and the warp then deals them out.
    pub(super) fn load_matrices(&mut self, opcode: &mut Opcode<'_>, operands: &[Operand<'a>]) -> Result<()> {
        self.require_target(75, "ldmatrix")?;
        ["sync", "aligned", "m8n8", "b16"].iter().try_for_each(|word| opcode.require(&[word]).map(drop))?;
        opcode.require(&["shared", "shared::cta"])?;
        let transposes = opcode.flag("trans");
        let [results, address] = self.exactly(operands)?;
        let results = match opcode.require(&["x1", "x2", "x4"])? {
            "x1" => self.fragment::<1>(results, Self::result)?.to_vec(),
            "x2" => self.fragment::<2>(results, Self::result)?.to_vec(),
            _ => self.fragment::<4>(results, Self::result)?.to_vec(),
        };
        self.emit(Action::WholeWarp);

        let (guard, loads) = (self.guard.take(), self.new_register(1));
        let (lane, rows) = (self.source(&Operand::Name("%laneid"), B32)?, 8 * results.len() as u64);
        self.raw((loads, []), |[]| 0);
        self.guard = guard;
        self.raw((loads, [lane]), move |[lane]| (lane < rows).into());
        self.guard = Some(Condition { predicate: loads, negated: false });
        let words: [Register; 4] = array::from_fn(|_| self.new_register(32));
        let kind = AccessKind::Load { signed: false, non_coherent: false, is_atomic: false };
        self.access(Some(Space::Shared), address, B32, words.to_vec(), kind)?;

        self.guard = guard;
        self.emit(Action::Compute(compile(move |registers, mask| {
            let words = words.map(|word| registers.read::<u32>(word));
            for (matrix, &result) in results.iter().enumerate() {
                let half =
                    |row: usize, column: usize| words[column / 2][8 * matrix + row] >> (column % 2 * 16) & 0xFFFF;
                let values: [u32; WARP] = array::from_fn(|lane| match (lane / 4, lane % 4) {
                    (column, pair) if transposes => half(2 * pair, column) | half(2 * pair + 1, column) << 16,
                    (row, word) => words[word][8 * matrix + row],
                });
                registers.write(result, mask, &values);
            }
        })));
        Ok(())
    }

    fn fragment<const N: usize>(
        &mut self,
        operand: &Operand<'a>,
        register: fn(&mut Self, &Operand<'a>, Type) -> Result<Register>,
    ) -> Result<[Register; N]> {
        let Operand::Vector(parts) = operand else { return self.refuse("expected registers in braces") };
        let registers = parts.iter().map(|part| register(self, part, B32)).collect::<Result<Vec<_>>>()?;
        registers.try_into().or_else(|_| self.refuse(format!("expected {N} registers in braces")))
    }
}

/// `elements` gives the numbers in a word, in the order of the sum.
#[inline(always)]
fn product<const N: usize>(
    registers: &Registers,
    left: [Register; 4],
    right: [Register; 2],
    elements: impl Fn(u32) -> [f64; N],
) -> Tile {
    let mut tile = [[0.0; 8]; 16];
    for half in 0..2 {
        let mut lines = [[[0.0; 8]; N]; 4];
        for (lane, word) in registers.read::<u32>(right[half]).into_iter().enumerate() {
            for (line, element) in lines[lane % 4].iter_mut().zip(elements(word)) {
                line[lane / 4] = element;
            }
        }
        for (rows, &block) in tile.chunks_mut(8).zip(&left[2 * half..]) {
            for (sums, words) in rows.iter_mut().zip(registers.read::<u32>(block).chunks(4)) {
                for (&word, lines) in words.iter().zip(&lines) {
                    for (factor, line) in elements(word).into_iter().zip(lines) {
                        sums.iter_mut().zip(line).for_each(|(sum, term)| *sum += factor * term);
                    }
                }
            }
        }
    }
    tile
}

#[inline(always)]
fn float(bits: u32) -> f64 {
    f32::from_bits(bits).into()
}

/// PTX leaves the rounding of the sums open. This is the one whose errors add up fastest.
#[inline(always)]
pub(crate) fn towards_zero(sum: f64) -> u32 {
    let nearest = super::float::canonical(sum as f32);
    nearest.to_bits() - u32::from(nearest.is_finite() && f64::from(nearest).abs() > sum.abs())
}
