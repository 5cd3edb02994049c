//! The integer register tile. It sums each block exactly in registers, and adds that, scaled, to f32 sums in memory.
//! A row goes through the same steps in a tile of any height, so its result never depends on the other rows.

use super::CodePanel;
use super::rounding::Entries;
use crate::code::{Num, Reg};
use crate::kernels::cpu::blocks::Prefetching;
use crate::kernels::cpu::tile::{Tile, prefetch_on};

#[derive(Clone, Copy)]
pub(super) struct Int8Tile {
    pub entries: Entries,
    pub rows: usize,
}

#[derive(Clone, Copy)]
pub(super) struct Int8Call<'c> {
    /// The tile's first entry.
    pub left: Reg<'c>,
    pub panel: CodePanel<'c>,
    pub blocks: Reg<'c>,
    pub sums: Reg<'c>,
}

impl Int8Tile {
    /// `number` counts the tiles that share the prefetching.
    pub fn call<'c>(self, call: Int8Call<'c>, prefetching: Prefetching<'c>, number: Reg<'c>) {
        let (format, [codes, scales, zeros]) = (self.entries.format, call.panel.addresses);
        let (ahead, step) = prefetching.share(number, format.line_bytes() / format.prefetches_in_line());
        let arguments = [call.left, codes, scales, zeros, call.blocks, call.sums, ahead, step];
        let name = format!("tile_i8_{}x{}", self.rows, format.name());
        number.code.call_shared(&name, arguments, |[left, codes, scales, zeros, blocks, sums, ahead, step]| {
            let panel = CodePanel { format, addresses: [codes, scales, zeros] };
            self.emit(Int8Call { left, panel, blocks, sums }, ahead, step);
        });
    }

    fn emit<'c>(self, call: Int8Call<'c>, ahead: Reg<'c>, ahead_step: Reg<'c>) {
        let (code, Entries { format, dot }) = (ahead.code, self.entries);
        let tile = Tile { rows: self.rows, ..format.tile };
        let places = tile.places(call.sums);
        places.iter().zip(tile.zeros(code)).for_each(|(place, zero)| place.store(zero, None));
        code.fold(code.int(0)..call.blocks, 1, &[ahead], |number, ahead| {
            let block = call.panel.skipping(number);
            let rows: Vec<_> =
                (0..self.rows as i64).map(|row| self.entries.at(call.left, number, code.int(row))).collect();
            let offset = |sum: usize| self.offset(block, rows[sum / tile.vectors], sum % tile.vectors);
            block.prefetch_scales();

            let mut sums: Vec<_> = (0..places.len()).map(|sum| dot.start(offset(sum))).chain([ahead[0]]).collect();
            // In one loop, LLVM would add the parts' products to each other first, and run out of registers.
            for part in 0..dot.parts(format) {
                sums = code.fold(code.int(0)..code.int(format.lines_in_block()), 1, &sums, |line, state| {
                    let (&ahead, sums) = state.split_last().expect("the state ends with an address");
                    let ahead =
                        if part == 0 { prefetch_on(ahead, ahead_step, format.prefetches_in_line()) } else { ahead };
                    [self.add_line(block, &rows, line, part, sums), vec![ahead]].concat()
                });
            }
            let (ahead, scales) = (sums.split_off(places.len()), block.scales());
            for (number, (sum, place)) in sums.into_iter().zip(&places).enumerate() {
                let whole = dot.finish(sum, || offset(number)).convert("arith.sitofp", Num::F32);
                let of_row = self.entries.scale(rows[number / tile.vectors]).load(Num::F32, 1, None);
                let total = place.load_in_order(Num::F32, tile.lanes);
                place.store(whole.mul_add(scales[number % tile.vectors] * of_row, total), None);
            }
            ahead
        });
    }

    /// What a vector of one row's sums lacks, because a code is not the number that it stands for.
    fn offset<'c>(self, block: CodePanel<'c>, entry: Reg<'c>, vector: usize) -> Reg<'c> {
        let Entries { format, dot } = self.entries;
        let offset = self.entries.offset(entry).load(Num::I32, 1, None).splat(format.tile.lanes);
        if format.has_zeros { offset * (block.zeros()[vector] - dot.bias(format)) } else { offset }
    }

    fn add_line<'c>(
        self,
        block: CodePanel<'c>,
        rows: &[Reg<'c>],
        line: Reg<'c>,
        part: i64,
        sums: &[Reg<'c>],
    ) -> Vec<Reg<'c>> {
        let Entries { format, dot } = self.entries;
        let columns: Vec<_> = block.codes(line).into_iter().map(|codes| dot.part(format, codes, part)).collect();
        let terms =
            rows.iter().map(|entry| entry.get(Num::I32, line * dot.parts(format) + part).splat(format.tile.lanes));
        let pairs = terms.flat_map(|terms| columns.iter().map(move |&codes| (codes, terms)));
        pairs.zip(sums).map(|((codes, terms), &sum)| dot.add(sum, codes, terms)).collect()
    }
}
