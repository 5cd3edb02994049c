//! Finds the scale with which a block has the least squared error.

use half::bf16;

use crate::{BLOCK, Bits};

type Block = [f32; BLOCK];

/// With 4 bits, the codes to which a block's largest number is tried out. Past -8, it is clipped for the others' sake.
const PEAK_CODES: [f32; 7] = [-8.0, -7.0, -7.5, -8.5, -9.0, -6.5, 7.0];
/// With 8 bits, the neighbours of the plain scale that are tried. Rounding errors differ among them by luck.
const NEIGHBOURS: [i16; 8] = [0, -1, 1, 2, 3, 4, 5, 6];
/// Adding this and taking it away again rounds a small number to a whole one.
const ROUNDER: f32 = 12_582_912.0;
/// Sums are kept in this many parts, so that the compiler can use vectors.
const LANES: usize = 8;

/// The codes stand for the whole numbers from `-zero` to `zero - 1`.
#[derive(Clone, Copy)]
pub struct Range {
    bits: Bits,
    zero: f32,
}

impl Range {
    pub fn of(bits: Bits) -> Self {
        Self { bits, zero: f32::from(1_u8 << (bits as u8 - 1)) }
    }

    /// Also gives the squared error. A scale may be negative, so that the largest number can have the spare code.
    pub fn best_scale(self, block: &Block) -> (bf16, f64) {
        let peak = block.iter().fold(0.0_f32, |peak, &number| if number.abs() > peak.abs() { number } else { peak });
        let mut best = (self.usable(0.0), f64::INFINITY);
        let mut consider = |scale: bf16| {
            let error = self.squared_error(block, scale);
            if error < best.1 {
                best = (scale, error);
            }
        };
        match self.bits {
            _ if peak == 0.0 => return (bf16::ZERO, 0.0),
            Bits::Four => {
                PEAK_CODES.iter().for_each(|code| consider(self.least_squares(block, self.usable(peak / code))));
            }
            Bits::Eight => {
                let plain = self.usable(peak / -self.zero).to_bits();
                for step in NEIGHBOURS {
                    consider(self.usable(bf16::from_bits(plain.wrapping_add_signed(step)).to_f32()));
                }
            }
        }
        best
    }

    pub fn codes(self, block: &Block, scale: bf16) -> [u8; BLOCK] {
        let inverse = if scale == bf16::ZERO { 0.0 } else { scale.to_f32().recip() };
        block.map(|number| (self.nearest(number * inverse) + self.zero + ROUNDER).to_bits() as u8)
    }

    /// The nearest scale that has a finite reciprocal, and makes no code infinite.
    fn usable(self, scale: f32) -> bf16 {
        bf16::from_f32(scale.abs().clamp(f32::MIN_POSITIVE, bf16::MAX.to_f32() / self.zero).copysign(scale))
    }

    fn nearest(self, steps: f32) -> f32 {
        steps.clamp(-self.zero, self.zero - 1.0) + ROUNDER - ROUNDER
    }

    /// The best scale for the codes that this one gives.
    fn least_squares(self, block: &Block, scale: bf16) -> bf16 {
        let agreement = self.sum(block, scale, |steps, whole| steps * whole);
        let norm = self.sum(block, scale, |_, whole| whole * whole);
        self.usable(scale.to_f32() * (agreement / norm.max(1.0)))
    }

    fn squared_error(self, block: &Block, scale: bf16) -> f64 {
        let in_steps = self.sum(block, scale, |steps, whole| (steps - whole) * (steps - whole));
        f64::from(in_steps) * f64::from(scale.to_f32()).powi(2)
    }

    /// Adds up a function of each number, measured in scales, and of the whole number that stands for it.
    fn sum(self, block: &Block, scale: bf16, term: impl Fn(f32, f32) -> f32) -> f32 {
        let (inverse, mut sums) = (scale.to_f32().recip(), [0.0; LANES]);
        for numbers in block.as_chunks::<LANES>().0 {
            for (sum, number) in sums.iter_mut().zip(numbers) {
                *sum += term(number * inverse, self.nearest(number * inverse));
            }
        }
        sums.iter().sum()
    }
}
