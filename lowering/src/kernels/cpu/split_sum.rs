//! Products with a long sum, and too few results for the threads to share. They share the K blocks instead, in [`Parts`].
//!
//! In the first launch each task leaves its sums in shared memory. In the second, the first part's tasks add those up,
//! and go on as after a last, empty, K block.

use std::ops::Range;

use dynopt_dialects::ir::Op;

use super::parts::Parts;
use super::product_task::Task;
use super::tile::Tile;
use crate::code::Reg;
use crate::kernels::{Kernel, last_size};

/// The fewest terms in a part. Handing its sums on then costs next to nothing, and no K block is longer.
const LEAST_TERMS: i64 = 4096;

pub(super) fn parts_for<'c>(kernel: &Kernel<'c>, op: Op<'c>, tile: Tile, most_rows: i64) -> Parts {
    let shape = op.result().shape();
    let (batch, [rows, columns]) = shape.split_last_chunk().expect("a product has two axes");
    let tasks = kernel.product(&[batch, &[rows.ceil_div(most_rows), columns.ceil_div(tile.width())]].concat());
    Parts::new(kernel, &tasks, &kernel.facts.simplify(&last_size(op.operand(0)).floor_div(LEAST_TERMS)), 1)
}

/// What a task does of its sum in this launch.
pub(super) struct Share<'c> {
    pub k_blocks: Range<Reg<'c>>,
    /// Its one K block is empty, and resumes from the total of all the parts.
    pub merges: Reg<'c>,
    /// It runs the epilogue.
    pub finishes: Reg<'c>,
}

impl<'c> Share<'c> {
    /// `multiply` adds the share to the block's `sums`.
    pub fn run(task: &Task<'_, 'c>, parts: &Parts, k_blocks: Reg<'c>, sums: Reg<'c>, multiply: impl FnOnce(Self)) {
        let (&Task { kernel, tile, rows, part, .. }, code) = (task, sums.code);
        if !parts.may_be_several() {
            return multiply(Self {
                k_blocks: code.int(0)..k_blocks,
                merges: code.flag(false),
                finishes: code.flag(true),
            });
        }
        let (count, [computes, finishes]) = (kernel.size(&parts.count), parts.step(kernel, 0));
        let (each_part, start) = task.place_among_sums();
        let shared = parts.shared(kernel, &(&parts.count * &each_part * tile.num.bytes()));
        let of_part = |part: Reg<'c>, at| shared.offset(tile.num, part * kernel.size(&each_part) + start + at);
        let each_vector = |body: &dyn Fn(Reg<'c>)| code.each(code.int(0)..rows * tile.width(), tile.lanes as i64, body);
        let load = |place: Reg<'c>| place.load(tile.num, tile.lanes, None);
        code.when(computes | part.eq(0), || {
            code.when(!computes, || {
                each_vector(&|at| {
                    let add = |part, total: &[Reg<'c>]| vec![total[0] + load(of_part(part, at))];
                    sums.set(at, code.fold(code.int(1)..count, 1, &[load(of_part(code.int(0), at))], add)[0]);
                });
            });
            let [first, end] = [part, part + 1].map(|part| (part * k_blocks).div_rem(count).0);
            multiply(Self { k_blocks: first..end.when_or(computes, 1), merges: !computes, finishes });
            code.when(!finishes, || each_vector(&|at| of_part(part, at).store(load(sums.offset(tile.num, at)), None)));
        });
    }
}
