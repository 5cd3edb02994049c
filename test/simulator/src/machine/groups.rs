//! Products by groups of four warps. Each warp computes its own 16 rows as it starts one. A GPU may read the operands
//! at any time up to the wait, so they count as read at both.

use std::array;

use half::{bf16, f16};

use super::access::Memories;
use super::registers::{Mask, Registers, WARP};
use crate::decode::towards_zero;
use crate::error::{Outcome, Status, fault};
use crate::program::{AccessKind, GroupProduct, GroupStep};

const LOAD: AccessKind = AccessKind::Load { signed: false, non_coherent: false, is_atomic: false };
const CHUNK_BYTES: usize = 16;
const LINE_BYTES: u64 = 128;
const TERMS: usize = 16;
const WARP_ROWS: usize = 16;
/// A descriptor has room for this much of an address.
const ADDRESS_BITS: u64 = (1 << 18) - 1;

/// The chunks of shared memory that a warp's unfinished products read, with the number of each one's group.
#[derive(Default)]
pub struct Products {
    reading: Vec<(u64, [usize; WARP])>,
    committed: u64,
}

impl Products {
    pub fn execute(&mut self, step: &GroupStep, registers: &mut Registers, memories: &mut Memories) -> Outcome {
        match step {
            GroupStep::Start(product) => self.start(product, registers, memories)?,
            GroupStep::Commit => self.committed += 1,
            GroupStep::Wait { newest } => {
                let committed = self.committed;
                for (_, chunks) in self.reading.extract_if(.., |(group, _)| committed - *group > *newest) {
                    memories.shared.record(&LOAD, Mask::MAX, &chunks, CHUNK_BYTES, *memories.clock)?;
                }
            }
        }
        Ok(())
    }

    fn start(&mut self, product: &GroupProduct, registers: &mut Registers, memories: &mut Memories) -> Outcome {
        let first_row = registers.read::<u32>(product.thread)[0] as usize / WARP % 4 * WARP_ROWS;
        let rows = self.read(product, 0, first_row..first_row + WARP_ROWS, registers, memories)?;
        let columns = self.read(product, 1, 0..2 * product.sums.len(), registers, memories)?;
        for (number, &register) in product.sums.iter().enumerate() {
            let old = registers.read::<u32>(register);
            let new: [u32; WARP] = array::from_fn(|lane| {
                let (row, column) = (lane / 4 + number / 2 % 2 * 8, number / 4 * 8 + lane % 4 * 2 + number % 2);
                let added: f64 = rows[row].iter().zip(&columns[column]).map(|(a, b)| a * b).sum();
                towards_zero(f64::from(f32::from_bits(old[lane])) + added)
            });
            registers.write(register, Mask::MAX, &new);
        }
        Ok(())
    }

    /// The terms of some rows of the left operand, or columns of the right one.
    fn read(
        &mut self,
        product: &GroupProduct,
        side: usize,
        range: std::ops::Range<usize>,
        registers: &Registers,
        memories: &mut Memories,
    ) -> Outcome<Vec<[f64; TERMS]>> {
        let (descriptors, transposes) = (registers.read_raw(product.descriptors[side]), product.transposes[side]);
        if descriptors.iter().any(|&each| each != descriptors[0] || each >> 46 != 1 << 16) {
            let message = "a wgmma needs one descriptor in all lanes, of lines of 128 bytes with no base offset";
            return fault(Status::IllegalInstruction, 0, message);
        }
        let [start, strip, eight_lines] = [0, 16, 32].map(|bit| descriptors[0] >> bit << 4 & ADDRESS_BITS);
        let (mut numbers, mut chunks) = (vec![[0.0; TERMS]; range.len()], Vec::new());
        for (at, terms) in range.zip(&mut numbers) {
            for (term, number) in terms.iter_mut().enumerate() {
                let (line, place) = if transposes { (term as u64, at as u64) } else { (at as u64, term as u64) };
                let plain =
                    start + line / 8 * eight_lines + line % 8 * LINE_BYTES + place / 64 * strip + place % 64 * 2;
                let Some(offset) = memories.shared.layout.in_first(plain ^ (plain >> 3 & 0x70), ADDRESS_BITS) else {
                    return fault(Status::IllegalAddress, 0, "a wgmma reads outside the first shared variable");
                };
                let bits = u16::from_le_bytes([memories.shared.data[offset], memories.shared.data[offset + 1]]);
                *number = if product.is_bf16 { bf16::from_bits(bits).to_f64() } else { f16::from_bits(bits).to_f64() };
                chunks.extend((place % 8 == 0).then_some(offset));
            }
        }
        for some in chunks.chunks(WARP) {
            let chunks = array::from_fn(|lane| some[lane % some.len()]);
            memories.shared.record(&LOAD, Mask::MAX, &chunks, CHUNK_BYTES, *memories.clock)?;
            self.reading.push((self.committed, chunks));
        }
        Ok(numbers)
    }
}
