//! Products of two quantised operands. The codes of each block of the sum are multiplied as 8-bit integers, and their
//! sums are then scaled and added up in f32.

use dynopt_dialects::ir::{Op, Value};
use dynopt_dialects::{DequantizeOperands, Element};
use dynopt_passes::Codes;
use dynopt_passes::tensor_cores::{codes_of, has_chunks};
use dynopt_shapes::Facts;

use super::operand::{Operand, SIDE, STEP_BYTES};
use super::slice::Slice;
use super::sums::Place;
use crate::code::{Factors, Num, Reg};
use crate::kernels::elements::Given;
use crate::kernels::positions::Lanes;
use crate::kernels::{Kernel, last_two};
use crate::math;

/// Flipping these bits takes 128 from each unsigned byte of a word, which leaves a signed one.
const TOP_BITS: i64 = 0x8080_8080;
const HIGH_HALVES: i64 = 0xF0F0_F0F0;
const ONES: i64 = 0x0101_0101;

/// The codes of both operands, each with a row of the result, or a column, in each of its rows.
pub(super) fn operands_of<'c>(op: Op<'c>, facts: &Facts) -> Option<Vec<Operand<'c>>> {
    let operand = |side: &Codes<'c>| {
        let (chain, terms) = (vec![side.operands.codes], 8 / side.bits as i64);
        let is_stored = chain[0].producer().is_none() && has_chunks(&chain, 1, facts);
        is_stored.then_some(Operand { chain, along: 1, factors: Factors::I8, terms })
    };
    codes_of(op, facts)?.iter().map(operand).collect()
}

pub(super) fn add_slice<'c>(kernel: &Kernel<'c>, slice: &Slice<'_, 'c>, sums: &[Reg<'c>]) -> Vec<Reg<'c>> {
    let sides = codes_of(kernel.op(), kernel.facts).expect("they are quantised");
    let run = (sides[0].block as i64).min(slice.depth);
    (0..slice.depth).step_by(run as usize).fold(sums.to_vec(), |sums, first| {
        let add = || add_run(kernel, slice, &sides, first..first + run, &sums);
        kernel.code.branch((slice.start + first).lt(slice.block.terms.end), &sums, add, || sums.clone())
    })
}

/// Adds terms of a slice that share their scales.
fn add_run<'c>(
    kernel: &Kernel<'c>,
    slice: &Slice<'_, 'c>,
    [left, right]: &[Codes<'c>; 2],
    terms: std::ops::Range<i64>,
    sums: &[Reg<'c>],
) -> Vec<Reg<'c>> {
    let (tile, [first_row, first_column]) = (slice.tile, slice.tile.thread_corner(kernel));
    let number = (slice.start + terms.start).div_rem(left.block as i64).0;
    // A row or column outside the result reads the last one's.
    let of_block = |value: Value<'c>, line: Reg<'c>| {
        let [lines, blocks] = last_two(value);
        let place = [kernel.bind(line.min(kernel.size(&lines) - 1), &lines), kernel.bind(number, &blocks)];
        kernel.element(value, &[&slice.block.batch[..], &place].concat(), Lanes::ONE, &Given::new())
    };
    let scale = |scales: Value<'c>, line| math::cast(of_block(scales, line), scales.element(), Element::F32);
    let DequantizeOperands { scales, zeros, .. } = right.operands;
    let (products, row_sums) = multiply_codes(kernel, slice, right.bits, zeros.is_some(), terms);
    // A 4-bit code has been moved to the top of its byte.
    let unit = 1 << (8 - right.bits);
    let add = |((Place { row, column }, &sum), mut product): ((Place, &Reg<'c>), Reg<'c>)| {
        let column = slice.block.corner[1] + first_column + column;
        if let Some(zeros) = zeros {
            product = product - (of_block(zeros, column).resize(Num::I32, true) * unit - 128) * row_sums[2 * row];
        }
        let row_scale = scale(left.operands.scales, slice.block.corner[0] + first_row + 8 * row as i64);
        (product.convert("arith.sitofp", Num::F32) * (row_scale * (1.0 / unit as f64)))
            .mul_add(scale(scales, column), sum)
    };
    tile.places().zip(sums).zip(products).map(add).collect()
}

/// The integer sums, and on request those of the left operand's rows, each twice. Within a step a thread takes eight
/// neighbouring terms of both operands, which is not the tensor core's own order but gives the same sum.
fn multiply_codes<'c>(
    kernel: &Kernel<'c>,
    slice: &Slice<'_, 'c>,
    bits: usize,
    sums_rows: bool,
    terms: std::ops::Range<i64>,
) -> (Vec<Reg<'c>>, Vec<Reg<'c>>) {
    let (code, tile) = (kernel.code, slice.tile);
    let ([first_row, first_column], zero) = (tile.warp_corner(kernel), code.integer(Num::I32, 0));
    let (mut products, mut row_sums) = (vec![zero; tile.places().count()], vec![zero; 2 * tile.thread_rows()]);
    for step in terms.start / STEP_BYTES..terms.end / STEP_BYTES {
        let left = |row| {
            let [upper, lower] = [row, row + 8].map(|row| slice.left.own_words(first_row, row, step));
            [upper[0], lower[0], upper[1], lower[1]].map(|word| word ^ TOP_BITS)
        };
        let right = |column| {
            let words = slice.right.own_words(first_column, column, step);
            if bits == 4 { in_top_halves(words[0]) } else { [words[0], words[1]] }.map(|word| word ^ TOP_BITS)
        };
        let lefts: Vec<_> = (0..tile.warp_rows()).step_by(SIDE as usize).map(left).collect();
        let rights: Vec<_> = (0..tile.warp_columns()).step_by(8).map(right).collect();
        let pairs = lefts.iter().flat_map(|left| rights.iter().map(move |right| (left, right)));
        for ((left, right), sums) in pairs.zip(products.chunks_mut(4)) {
            sums.copy_from_slice(&code.multiply_fragments(Factors::I8, left, right, sums));
        }
        for (left, sums) in lefts.iter().zip(row_sums.chunks_mut(4)).filter(|_| sums_rows) {
            sums.copy_from_slice(&code.multiply_fragments(Factors::I8, left, &[zero + ONES; 2], sums));
        }
    }
    (products, row_sums)
}

/// Eight 4-bit codes, each in the top half of a byte of two words.
fn in_top_halves(word: Reg<'_>) -> [Reg<'_>; 2] {
    let (even, odd) = ((word << 4) & HIGH_HALVES, word & HIGH_HALVES);
    [even.pick_bytes(odd, [0, 4, 1, 5]), even.pick_bytes(odd, [2, 6, 3, 7])]
}
