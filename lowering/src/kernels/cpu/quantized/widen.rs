//! Codes as f32: in scratch where many rows will use them, and in registers for a few.

use super::CodePanel;
use crate::code::{Num, Reg};
use crate::kernels::cpu::blocks::STREAM_DISTANCE;
use crate::kernels::cpu::tile::{CACHE_LINE, KBlock, Tile, prefetch_on};

type Step<'s, 'c> = &'s dyn Fn(Reg<'c>, Vec<Reg<'c>>, Vec<Reg<'c>>) -> Vec<Reg<'c>>;

impl<'c> CodePanel<'c> {
    /// The most rows for [`Self::multiply_few_rows`].
    pub const FEW_ROWS: i64 = 4;

    /// Writes the rows `first..first + count` to scratch as a panel of f32, and gives the address of the first. It
    /// writes whole blocks, and so needs room for two more.
    pub fn widen(self, first: Reg<'c>, count: Reg<'c>, scratch: Reg<'c>) -> Reg<'c> {
        let (format, Tile { lanes, .. }) = (self.format, self.format.tile);
        let (skipped, within) = first.div_rem(format.block);
        let blocks = (within + count + (format.block - 1)).div_rem(format.block).0.unless(count.eq(0), 0);
        let [codes, scales, zeros] = self.skipping(skipped).addresses;
        let name = format!("widen_{}", format.name());
        first.code.call_shared(
            &name,
            [codes, scales, zeros, blocks, scratch],
            |[codes, scales, zeros, blocks, scratch]| {
                CodePanel { format, addresses: [codes, scales, zeros] }.fold_rows(blocks, &[], &|k, row, nothing| {
                    let line = scratch.offset(Num::F32, k * format.tile.width());
                    (0..).step_by(lanes).zip(row).for_each(|(column, vector): (i64, _)| line.set(column, vector));
                    nothing
                });
            },
        );
        scratch.offset(Num::F32, within * format.tile.width())
    }

    /// Does what a [`Tile`] of this many rows would, for a K block that is one run of whole blocks.
    pub(in crate::kernels::cpu) fn multiply_few_rows(self, rows: usize, k_block: KBlock<'c>, sums: Reg<'c>) {
        let (format, tile) = (self.format, Tile { rows, ..self.format.tile });
        let (KBlock { row_offsets, resumes, .. }, [codes, scales, zeros]) = (k_block, self.addresses);
        let left = k_block.left.offset(Num::F32, k_block.run_offsets.get(Num::I64, 0));
        let arguments = [codes, scales, zeros, k_block.depth.div_rem(format.block).0, left, row_offsets, resumes, sums];
        sums.code.call_shared(&format!("tile_f32_{rows}x{}", format.name()), arguments, |parameters| {
            let [codes, scales, zeros, blocks, left, row_offsets, resumes, sums] = parameters;
            let starts: Vec<_> =
                (0..rows as i64).map(|row| left.offset(Num::F32, row_offsets.get(Num::I64, row))).collect();
            let panel = CodePanel { format, addresses: [codes, scales, zeros] };
            let totals = panel.fold_rows(blocks, &tile.zeros(sums.code), &|k, columns, totals| {
                let factors = starts.iter().map(|start| start.get(Num::F32, k).splat(tile.lanes));
                let pairs = factors.flat_map(|factor| columns.iter().map(move |&column| (factor, column)));
                pairs.zip(totals).map(|((factor, column), total)| factor.mul_add(column, total)).collect()
            });
            tile.store(&totals, sums, resumes);
        });
    }

    /// Gives `step` the number and the vectors of each row of some blocks, and what it returned for the last.
    fn fold_rows(self, blocks: Reg<'c>, initial: &[Reg<'c>], step: Step<'_, 'c>) -> Vec<Reg<'c>> {
        let (code, format) = (blocks.code, self.format);
        code.fold(code.int(0)..blocks, 1, initial, |number, state| {
            let block = self.skipping(number);
            let (scales, zeros) = (block.scales(), block.zeros());
            block.prefetch_scales();
            code.fold(code.int(0)..code.int(format.lines_in_block()), 1, state, |line, state| {
                let ahead = block.line(line).offset(Num::I8, STREAM_DISTANCE);
                prefetch_on(ahead, code.int(CACHE_LINE), format.prefetches_in_line());
                let (first, codes) = (number * format.block + line * format.codes_in_lane(), block.codes(line));
                (0..format.codes_in_lane()).fold(state.to_vec(), |state, within| {
                    let widened = |vector: usize| {
                        let field = (codes[vector] >> (within * format.bits)) & ((1 << format.bits) - 1);
                        (field - zeros[vector]).convert("arith.sitofp", Num::F32) * scales[vector]
                    };
                    step(first + within, (0..codes.len()).map(widened).collect(), state)
                })
            })
        })
    }
}
