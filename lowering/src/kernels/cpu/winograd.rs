//! A 3x3 convolution by Winograd's F(2x2, 3x3). A task is one block of patches and one group of panels of the filter.

use dynopt_dialects::ir::Op;
use dynopt_dialects::{ConvOperands, Result};
use dynopt_passes::panels::Packed;
use dynopt_shapes::Expr;

use super::blocks::block_size;
use super::loops::next_position;
use super::patches::{BLOCK_PATCHES, PatchCall, Patches};
use super::tile::Tile;
use crate::code::Num;
use crate::kernels::{Kernel, Schedule, unsuitable};

const LEAST_BLOCK_PATCHES: i64 = 18;

pub fn emit<'c>(kernel: &Kernel<'c>, op: Op<'c>, padding: [i64; 4]) -> Result<Schedule> {
    let (code, image, shape) = (kernel.code, ConvOperands::of(op.operands()).input, op.result().shape());
    let is_stored =
        |packed: &Packed<'c>| [packed.panels, image].iter().all(|value| kernel.operands.contains_key(value));
    let Packed { panels, format } = Packed::of(op, kernel.device).filter(is_stored).ok_or_else(|| unsuitable(op))?;
    let [_, panel_count, channels, _] = &panels.shape()[..] else { unreachable!("a batch of panels has four axes") };
    let (num, width) = (Num::of(format.element), format.width as i64);
    let tile = Tile::new(num, kernel.lanes_of(num), format);
    let patches = Patches::new(tile, channels.as_int(), kernel.is_multiple(channels, tile.lanes));

    let grid = [shape[0].clone(), shape[1].ceil_div(2), shape[2].ceil_div(2)].map(|size| kernel.facts.simplify(&size));
    let all = kernel.product(&grid);
    let groups = panel_count.ceil_div(patches.group());
    let block = block_size(&all, &groups, LEAST_BLOCK_PATCHES, BLOCK_PATCHES);
    let tasks = [all.ceil_div(&block), groups];
    let digits = kernel.digits(kernel.task(), &tasks);
    let (first, first_panel) = (digits[0] * kernel.size(&block), digits[1] * patches.group());
    let panel_size = kernel.size(channels) * width;
    let own_panels = (kernel.size(panel_count) - first_panel).min(patches.group());
    let (count, start) = ((kernel.size(&all) - first).min(kernel.size(&block)), kernel.digits(first, &grid));
    patches.call(PatchCall {
        image: kernel.operands[&image],
        sizes: [1, 2, 3].map(|axis| kernel.size(&image.shape()[axis])),
        padding: [padding[0], padding[2]].map(|amount| code.int(amount)),
        grid: [1, 2].map(|axis| kernel.size(&grid[axis])),
        start: [start[0], start[1], start[2]],
        count,
        filter: kernel.operands[&panels].offset(num, first_panel * panel_size),
        panels: own_panels,
        point_size: panel_size * kernel.size(panel_count),
        scratch: kernel.scratch(),
    });

    code.fold(code.int(0)..count, 1, &start, |patch, digits| {
        code.repeat(code.int(4), |result| {
            let (row, column) = (digits[1] * 2 + (result >> 1), digits[2] * 2 + (result & 1));
            code.when(row.lt(kernel.size(&shape[1])) & column.lt(kernel.size(&shape[2])), || {
                let pixel = kernel.bind_all(&[digits[0], row, column], &shape[..3]);
                code.repeat(own_panels, |panel| {
                    let sums = patches.sums(kernel.scratch(), panel, result, patch);
                    kernel.finish_row(op.result(), tile, &pixel, (first_panel + panel) * width, sums);
                });
            });
        });
        next_position(digits, &grid.each_ref().map(|size| kernel.size(size)))
    });
    let resources = Expr::int(patches.scratch_bytes());
    Ok(Schedule { elements: kernel.product(&shape), tasks: Expr::product(&tasks), resources })
}
