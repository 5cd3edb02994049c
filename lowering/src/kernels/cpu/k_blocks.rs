//! How a product's sum is cut into K blocks. A K block is a part of one run, or a group of whole ones. With a depth of 0
//! there is still one, empty, K block, after which the epilogue runs.

use dynopt_passes::panels::Runs;
use dynopt_shapes::Expr;

use super::blocks::K_BLOCKS_IN_F32;
use super::tile::Tile;
use crate::code::{Num, Reg};
use crate::kernels::Kernel;
use crate::kernels::loops::SUM_BLOCK;

/// The most of a panel that is read before the next tile starts.
const MOST_BYTES: i64 = 128 << 10;
/// The most steps in a K block, which bounds the rounding error of its sums. A long sum takes fewer.
pub(super) const MOST_STEPS: i64 = 512;
const LONG_SUM: i64 = 1 << 16;
/// Short runs, such as the rows of a window with few channels, share a K block.
pub(super) const MOST_RUNS: i64 = 16;

#[derive(Clone, Copy)]
pub(super) struct KBlocks<'c> {
    pub count: Reg<'c>,
    pub is_one: bool,
    /// They are so few that their sums need no f64 totals.
    pub are_few: bool,
    runs: Reg<'c>,
    run_steps: Reg<'c>,
    /// The runs in a K block, the K blocks in a run, and the most steps that one takes of a run.
    group: Reg<'c>,
    cuts: Reg<'c>,
    longest: Reg<'c>,
}

/// What one K block covers: the same steps of some runs.
pub(super) struct Span<'c> {
    pub first_run: Reg<'c>,
    pub runs: Reg<'c>,
    /// Its first step within a run, and within the whole sum.
    pub start: Reg<'c>,
    pub first_step: Reg<'c>,
    pub depth: Reg<'c>,
}

impl<'c> KBlocks<'c> {
    /// A run is cut only at multiples of `unit` steps.
    pub fn of(kernel: &Kernel<'c>, tile: Tile, Runs { count, length }: &Runs, unit: Option<i64>) -> Self {
        let simple = |size: Expr| kernel.facts.simplify(&size);
        let (steps, depth) = (simple(length.floor_div(tile.terms_per_line())), simple(count * length));
        let mut most_steps = Expr::int(MOST_STEPS.min(MOST_BYTES / tile.line_bytes()));
        if !kernel.is_at_most(&depth, LONG_SUM) {
            let shorter = (Expr::int(LONG_SUM + MOST_STEPS) - depth).maximum(SUM_BLOCK / tile.terms_per_line());
            most_steps = most_steps.minimum(shorter);
        }
        let simple = |size: Expr| if most_steps.as_int().is_some() { simple(size) } else { size };
        let cuts = simple(steps.ceil_div(&most_steps).maximum(1));
        let group = simple(most_steps.floor_div(steps.maximum(1)).minimum(MOST_RUNS).minimum(count).maximum(1));
        let all = simple(&cuts * count.ceil_div(&group).maximum(1));
        let longest = unit.map_or_else(|| steps.ceil_div(&cuts), |unit| steps.ceil_div(&cuts * unit) * unit);
        Self {
            count: kernel.size(&all),
            is_one: all.as_int() == Some(1),
            are_few: tile.num != Num::F32
                || (most_steps.as_int().is_some() && kernel.is_at_most(&all, K_BLOCKS_IN_F32)),
            runs: kernel.size(count),
            run_steps: kernel.size(&steps),
            group: kernel.size(&group),
            cuts: kernel.size(&cuts),
            longest: kernel.size(&longest),
        }
    }

    /// For a sum of one run: where `holds`, it has fewer K blocks, of this many steps.
    pub fn longer_where(self, holds: Reg<'c>, steps: i64) -> Self {
        let fewer = (self.run_steps + (steps - 1)).div_rem(steps).0.max(1);
        let [count, cuts] = [self.count, self.cuts].map(|usual| usual.unless(holds, fewer));
        Self { count, cuts, longest: self.longest.unless(holds, steps), ..self }
    }

    pub fn span(self, number: Reg<'c>) -> Span<'c> {
        let (group, cut) = number.div_rem(self.cuts);
        let (first_run, start) = (group * self.group, cut * self.longest);
        Span {
            first_run,
            runs: (self.runs - first_run).min(self.group),
            start,
            first_step: first_run * self.run_steps + start,
            depth: (self.run_steps - start).min(self.longest).max(0),
        }
    }
}
