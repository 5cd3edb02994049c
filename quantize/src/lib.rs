//! Turns rows of floats into codes of 4 or 8 bits, with a scale for each block of a row, as `dyn.dequantize` reads them.
//!
//! It goes over a whole model several times, so it is a crate of its own, which every profile optimises.

mod fit;

use std::num::NonZeroUsize;
use std::sync::Mutex;
use std::thread;

use half::{bf16, f16};

use fit::Range;

/// This many numbers share a scale.
pub const BLOCK: usize = 32;
/// About how many numbers a thread takes at a time.
const PIECE: usize = 1 << 16;

/// The type of the numbers, which are little-endian.
#[derive(Clone, Copy, Debug)]
pub enum Float {
    F16,
    BF16,
    F32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Bits {
    Four = 4,
    Eight = 8,
}

pub struct Quantized {
    /// Each row is filled up to whole blocks.
    pub codes: Vec<u8>,
    /// One little-endian bf16 for each block.
    pub scales: Vec<u8>,
    /// The root mean square of the errors, over that of the numbers.
    pub error: f64,
}

/// Sums of squares.
#[derive(Clone, Copy, Default)]
struct Squares {
    errors: f64,
    numbers: f64,
}

/// `numbers` holds rows of `depth`, which is not 0. Gives `None` if any is not finite.
pub fn quantize(numbers: &[u8], float: Float, depth: usize, bits: Bits) -> Option<Quantized> {
    let (row_bytes, blocks, piece_rows) = (depth * float.bytes(), depth.div_ceil(BLOCK), PIECE.div_ceil(depth));
    let (rows, block_bytes) = (numbers.len() / row_bytes, BLOCK * bits as usize / 8);
    let (mut codes, mut scales) = (vec![0; rows * blocks * block_bytes], vec![[0; 2]; rows * blocks]);
    let mut squares = vec![Squares::default(); rows.div_ceil(piece_rows)];

    let threads = thread::available_parallelism().map_or(1, NonZeroUsize::get).min(squares.len());
    let results = codes.chunks_mut(piece_rows * blocks * block_bytes).zip(scales.chunks_mut(piece_rows * blocks));
    let pieces = Mutex::new(numbers.chunks(piece_rows * row_bytes).zip(results).zip(&mut squares));
    let next_piece = || pieces.lock().expect("no thread panics").next();
    let work = || {
        while let Some(((numbers, (codes, scales)), squares)) = next_piece() {
            let blocks = numbers.chunks(row_bytes).flat_map(|row| row.chunks(BLOCK * float.bytes()));
            for ((block, codes), scale) in blocks.zip(codes.chunks_mut(block_bytes)).zip(scales) {
                *scale = quantize_block(&float.read(block), bits, codes, squares).to_le_bytes();
            }
        }
    };
    thread::scope(|scope| {
        // The others do the share of a thread that cannot start.
        (1..threads).for_each(|_| drop(thread::Builder::new().spawn_scoped(scope, work)));
        work();
    });

    let errors: f64 = squares.iter().map(|piece| piece.errors).sum();
    let total: f64 = squares.iter().map(|piece| piece.numbers).sum();
    let error = if total == 0.0 { 0.0 } else { (errors / total).sqrt() };
    total.is_finite().then(|| Quantized { codes, scales: scales.into_flattened(), error })
}

fn quantize_block(block: &[f32; BLOCK], bits: Bits, codes: &mut [u8], squares: &mut Squares) -> bf16 {
    let range = Range::of(bits);
    let (scale, error) = range.best_scale(block);
    let chosen = range.codes(block, scale);
    match bits {
        Bits::Eight => codes.copy_from_slice(&chosen),
        Bits::Four => {
            codes.iter_mut().zip(chosen.as_chunks().0).for_each(|(byte, [low, high])| *byte = low | high << 4)
        }
    }
    squares.errors += error;
    squares.numbers += block.iter().map(|&number| f64::from(number).powi(2)).sum::<f64>();
    scale
}

impl Float {
    fn bytes(self) -> usize {
        if matches!(self, Self::F32) { 4 } else { 2 }
    }

    /// A short block is filled up with zeros.
    fn read(self, bytes: &[u8]) -> [f32; BLOCK] {
        fn fill<const N: usize>(bytes: &[u8], read: impl Fn([u8; N]) -> f32) -> [f32; BLOCK] {
            let mut block = [0.0; BLOCK];
            block.iter_mut().zip(bytes.as_chunks().0).for_each(|(number, &bytes)| *number = read(bytes));
            block
        }
        match self {
            Self::F16 => fill(bytes, |bytes| f16::from_le_bytes(bytes).to_f32()),
            Self::BF16 => fill(bytes, |bytes| bf16::from_le_bytes(bytes).to_f32()),
            Self::F32 => fill(bytes, f32::from_le_bytes),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The numbers that one row comes back as, and the error that is reported.
    fn restored(row: &[f32], bits: Bits) -> Option<(Vec<f32>, f64)> {
        let bytes: Vec<_> = row.iter().flat_map(|number| number.to_le_bytes()).collect();
        let Quantized { codes, scales, error } = quantize(&bytes, Float::F32, row.len(), bits)?;
        let number = |at: usize| {
            let code = match bits {
                Bits::Eight => f32::from(codes[at]) - 128.0,
                Bits::Four => f32::from(codes[at / 2] >> (4 * (at % 2)) & 15) - 8.0,
            };
            code * bf16::from_le_bytes(scales.as_chunks().0[at / BLOCK]).to_f32()
        };
        Some(((0..row.len()).map(number).collect(), error))
    }

    fn relative_error(row: &[f32], found: &[f32]) -> f64 {
        let errors = row.iter().zip(found).map(|(&a, &b)| (f64::from(a) - f64::from(b)).powi(2));
        (errors.sum::<f64>() / row.iter().map(|&number| f64::from(number).powi(2)).sum::<f64>()).sqrt()
    }

    fn bell_shaped(count: usize) -> Vec<f32> {
        (0..count).map(|at| [1.7, 12.9, 78.2].map(|step| (at as f32 * step).sin()).iter().sum()).collect()
    }

    #[test]
    fn the_search_beats_scaling_by_the_largest_number() {
        let row = bell_shaped(5001);
        for (bits, top) in [(Bits::Eight, 127.0), (Bits::Four, 7.0)] {
            let plainly = |block: &[f32]| {
                let scale = block.iter().fold(0.0_f32, |most, number| most.max(number.abs())) / top;
                block.iter().map(|number| (number / scale).round() * scale).collect::<Vec<_>>()
            };
            let plain: Vec<_> = row.chunks(BLOCK).flat_map(plainly).collect();
            let (found, error) = restored(&row, bits).unwrap();
            assert!((error / relative_error(&row, &found) - 1.0).abs() < 1e-3);
            assert!(error < 0.92 * relative_error(&row, &plain), "{bits:?}: {error}");
        }
    }

    #[test]
    fn whole_numbers_that_fill_the_range_are_exact() {
        for (bits, least, most) in [(Bits::Eight, -128, 127), (Bits::Eight, -127, 127), (Bits::Four, -8, 7)] {
            let row: Vec<_> = [least, most, 0, 1, -3, 5].map(|number| number as f32).repeat(5);
            assert_eq!(restored(&row, bits), Some((row, 0.0)));
        }
    }

    #[test]
    fn extremes_stay_finite() {
        for bits in [Bits::Eight, Bits::Four] {
            assert_eq!(restored(&[0.0; 40], bits), Some((vec![0.0; 40], 0.0)));
            for size in [f32::MAX, -f32::MAX, 1e-30] {
                let row = [size, size / 2.0, 0.0];
                assert!(relative_error(&row, &restored(&row, bits).unwrap().0) < 0.01, "{bits:?}: {size}");
            }
            assert_eq!(restored(&[1e-44, -1e-44], bits).unwrap().0, [0.0, 0.0]);
            assert_eq!(restored(&[1.0, f32::NAN], bits), None);
            assert_eq!(restored(&[1.0, f32::NEG_INFINITY], bits), None);
        }
    }
}
