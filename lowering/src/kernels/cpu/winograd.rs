//! A 3x3 convolution by Winograd's F(2x2, 3x3). A *patch* is 4x4 pixels, which give 2x2 results.
//!
//! A task is one block of patches and one panel of the filter. For a stretch of channels at a time, it turns each
//! patch into 16 *points*, and multiplies the block's points by the filter's, as 16 small matrix products. All of
//! that stays in scratch, which fits in the second-level cache.

use dynopt_dialects::Result;
use dynopt_dialects::ir::Op;
use dynopt_passes::index::Index;
use dynopt_passes::panels::{TILE_ROWS, panels_of};
use dynopt_shapes::Expr;

use super::blocks::{Stretch, block_size};
use super::tile::Tile;
use crate::code::{Num, Reg};
use crate::kernels::{Kernel, Schedule, unsuitable};

const POINTS: i64 = 16;
const BLOCK_PATCHES: i64 = 36;
const LEAST_BLOCK_PATCHES: i64 = 18;
const STRETCH_CHANNELS: i64 = 128;
/// Between one point's numbers and the next's, so that they do not all fall in the same sets of the cache.
const GAP: i64 = 16;

struct Block<'k, 'c> {
    kernel: &'k Kernel<'c>,
    op: Op<'c>,
    padding: [i64; 4],
    tile: Tile,
    /// Images, and rows and columns of patches.
    grid: [Expr; 3],
    first_patch: Reg<'c>,
    patches: Reg<'c>,
    first_column: Reg<'c>,
    stretch: i64,
    /// Scratch: what is read outside the image, each patch's offset in `points`, and the points before and after.
    zeros: Reg<'c>,
    offsets: Reg<'c>,
    points: Reg<'c>,
    sums: Reg<'c>,
}

pub(super) fn emit<'c>(kernel: &Kernel<'c>, op: Op<'c>, padding: [i64; 4]) -> Result<Schedule> {
    let panels = panels_of(op.operand(1), kernel.unit, kernel.facts);
    let panels =
        panels.filter(|panels| [panels, &op.operand(0)].iter().all(|value| kernel.operands.contains_key(value)));
    let (panels, shape) = (panels.ok_or_else(|| unsuitable(op))?, op.result().shape());
    let [_, panel_count, channels, width] = &panels.shape()[..] else {
        unreachable!("a batch of panels has four axes")
    };
    let (num, width) = (Num::of(panels.element()), width.as_int().expect("panels have a static width"));
    let lanes = kernel.lanes_of(num);
    let stretch = channels.as_int().map_or(STRETCH_CHANNELS, |all| even_stretch(all, lanes as i64));

    let grid = [shape[0].clone(), shape[1].ceil_div(2), shape[2].ceil_div(2)].map(|size| kernel.facts.simplify(&size));
    let patches = kernel.product(&grid);
    let block_patches = block_size(&patches, panel_count, LEAST_BLOCK_PATCHES, BLOCK_PATCHES);
    let tasks = [patches.ceil_div(&block_patches), panel_count.clone()];
    let digits = kernel.digits(kernel.task(), &tasks);
    let first_patch = digits[0] * kernel.size(&block_patches);

    let parts = [stretch, BLOCK_PATCHES * 4, POINTS * point_stride(stretch), POINTS * point_stride(width)];
    let [zeros, offsets, points, sums] =
        [0, 1, 2, 3].map(|part| kernel.scratch().offset(num, parts[..part].iter().sum::<i64>()));
    let block = Block {
        kernel,
        op,
        padding,
        tile: Tile::new(num, lanes, width),
        grid,
        first_patch,
        patches: (kernel.size(&patches) - first_patch).min(kernel.size(&block_patches)),
        first_column: digits[1] * width,
        stretch,
        zeros,
        offsets,
        points,
        sums,
    };
    let panel_size = kernel.size(channels) * width;
    block.multiply(
        kernel.operands[&panels].offset(num, digits[1] * panel_size),
        kernel.size(channels),
        panel_size * kernel.size(panel_count),
    );
    block.finish();
    let resources = Expr::int(parts.iter().sum::<i64>() * num.bytes());
    Ok(Schedule { elements: kernel.product(&shape), tasks: Expr::product(&tasks), resources })
}

/// The channels in equal stretches of whole vectors.
fn even_stretch(channels: i64, lanes: i64) -> i64 {
    let stretches = (channels + STRETCH_CHANNELS - 1) / STRETCH_CHANNELS;
    ((channels - 1) / stretches.max(1) / lanes + 1) * lanes
}

fn point_stride(row: i64) -> i64 {
    BLOCK_PATCHES * row + GAP
}

fn to_points([a, b, c, d]: [Reg<'_>; 4]) -> [Reg<'_>; 4] {
    [a - c, b + c, c - b, b - d]
}

fn to_results([a, b, c, d]: [Reg<'_>; 4]) -> [Reg<'_>; 2] {
    [a + b + c, b - c - d]
}

/// Applies a transform along both axes of a square.
fn on_both_axes<'c, const N: usize>(
    square: [[Reg<'c>; 4]; 4],
    transform: fn([Reg<'c>; 4]) -> [Reg<'c>; N],
) -> [[Reg<'c>; N]; N] {
    let columns = [0, 1, 2, 3].map(|column| transform(square.map(|row| row[column])));
    std::array::from_fn(|row| transform(columns.map(|column| column[row])))
}

impl<'c> Block<'_, 'c> {
    /// Visits the block's patches, each with its number in the block, its image, and its first row and column.
    fn each_patch(&self, body: impl FnOnce(Reg<'c>, [Reg<'c>; 3])) {
        let first = self.kernel.digits(self.first_patch, &self.grid);
        self.kernel.code.fold(self.kernel.code.int(0)..self.patches, 1, &first, |patch, digits| {
            body(patch, [digits[0], digits[1] * 2, digits[2] * 2]);
            self.kernel.next_position(digits, &self.grid)
        });
    }

    /// `filter` is the task's panel of the first point, and the next point's is `point_size` elements on.
    fn multiply(&self, filter: Reg<'c>, channels: Reg<'c>, point_size: Reg<'c>) {
        let (code, Tile { num, lanes, .. }, width) = (self.kernel.code, self.tile, self.tile.width());
        code.each(code.int(0)..code.int(self.stretch), lanes as i64, |at| {
            self.zeros.set(at, code.number(num, 0.0).splat(lanes))
        });
        code.repeat(self.patches, |patch| self.offsets.set(patch, patch * self.stretch));
        // With no channels there is still one, empty, stretch, which clears the sums.
        code.each(code.int(0)..channels.max(1), self.stretch, |start| {
            let depth = (channels - start).min(self.stretch);
            self.each_patch(|patch, corner| self.transform(patch, corner, start, depth));
            let panel = |point: Reg<'c>, start: Reg<'c>| filter.offset(num, point * point_size + start * width);
            code.repeat(code.int(POINTS), |point| {
                let is_last = point.eq(POINTS - 1);
                // After the last stretch, this runs on into the next task's panel.
                let next = panel((point + 1).unless(is_last, 0), (start + depth).when_or(is_last, start));
                let stretch = Stretch {
                    left: self.points.offset(num, point * point_stride(self.stretch)),
                    row_offsets: self.offsets,
                    panel: panel(point, start),
                    depth,
                    resumes: start.ne(0),
                    next,
                };
                let sums = |first: Reg<'c>| self.sums.offset(num, point * point_stride(width) + first * width);
                self.kernel.multiply_rows(
                    self.tile,
                    self.patches,
                    &self.kernel.product(&self.grid),
                    stretch,
                    sums,
                    |_, _| {},
                );
            });
        });
    }

    fn transform(&self, patch: Reg<'c>, [image, top, left]: [Reg<'c>; 3], start: Reg<'c>, depth: Reg<'c>) {
        let (kernel, Tile { num, lanes, .. }, shape) = (self.kernel, self.tile, self.op.operand(0).shape());
        let [height, width, channels] = [1, 2, 3].map(|axis| kernel.size(&shape[axis]));
        let (top, left) = (top - self.padding[0], left - self.padding[2]);
        let corner = kernel.operands[&self.op.operand(0)]
            .offset(num, ((image * height + top) * width + left) * channels + start);
        let pixels = [0, 1, 2, 3].map(|row: i64| {
            [0, 1, 2, 3].map(|column: i64| {
                let is_inside = (top + row).unsigned_lt(height) & (left + column).unsigned_lt(width);
                corner.offset(num, (width * row + column) * channels).when_or(is_inside, self.zeros)
            })
        });
        let points = self.points.offset(num, patch * self.stretch);
        kernel.code.each(kernel.code.int(0)..depth, lanes as i64, |channel| {
            let mask = (!kernel.is_multiple(&shape[3], lanes)).then(|| kernel.code.first_lanes(depth - channel, lanes));
            let square = pixels.map(|row| row.map(|pixel| pixel.offset(num, channel).load(num, lanes, mask)));
            for (point, &vector) in (0..).zip(on_both_axes(square, to_points).as_flattened()) {
                points.set(channel + point_stride(self.stretch) * point, vector);
            }
        });
    }

    /// Turns each patch's sums into its results, in the place of its first four points, and runs the epilogue on them.
    fn finish(&self) {
        let (kernel, code, shape) = (self.kernel, self.kernel.code, self.op.result().shape());
        let (Tile { num, lanes, .. }, width) = (self.tile, self.tile.width());
        self.each_patch(|patch, [image, top, left]| {
            let sums = self.sums.offset(num, patch * width);
            code.each(code.int(0)..code.int(width), lanes as i64, |column| {
                let place = |point: i64| sums.offset(num, column + point * point_stride(width));
                let square =
                    [0, 4, 8, 12].map(|row| [0, 1, 2, 3].map(|point| place(row + point).load(num, lanes, None)));
                (0..)
                    .zip(on_both_axes(square, to_results).as_flattened())
                    .for_each(|(point, &result)| place(point).store(result, None));
            });
            code.repeat(code.int(4), |point| {
                let (row, column) = (top + (point >> 1), left + (point & 1));
                code.when(row.lt(kernel.size(&shape[1])) & column.lt(kernel.size(&shape[2])), || {
                    let pixel: Vec<Index> = kernel.bind_all(&[image, row, column], &shape[..3]);
                    kernel.finish_row(
                        self.op.result(),
                        self.tile,
                        &pixel,
                        self.first_column,
                        sums.offset(num, point * point_stride(width)),
                    );
                });
            });
        });
    }
}

const _: () = assert!(BLOCK_PATCHES % TILE_ROWS as i64 == 0);
