//! The core of a Winograd convolution, which all those of a module share. A *patch* is 4x4 pixels, and gives 2x2
//! results.
//!
//! For a K block of channels at a time, it turns each patch of a block into 16 *points*, and multiplies the block's
//! points by the filter's, as 16 small matrix products. All of that stays in scratch, which fits in the second-level
//! cache.

use melior::ir::Location;

use super::blocks::{K_BLOCKS_IN_F32, Tiling, carry_sums};
use super::loops::next_position;
use super::tile::{KBlock, Tile};
use crate::code::{Code, Num, Reg};

pub(super) const BLOCK_PATCHES: i64 = 36;
const POINTS: i64 = 16;
const K_BLOCK_CHANNELS: i64 = 128;
/// Narrow panels are taken several at a time, up to this width, so that they share the transform of the image.
const GROUP_BYTES: i64 = 256;
/// Between one point's numbers and the next's, so that they do not all fall in the same sets of the cache.
const GAP: i64 = 16;

#[derive(Clone, Copy)]
pub(super) struct Patches {
    tile: Tile,
    /// The channels in a K block.
    k_block: i64,
    has_whole_vectors: bool,
    has_long_sums: bool,
}

#[derive(Clone, Copy)]
pub(super) struct PatchCall<'c> {
    pub image: Reg<'c>,
    /// The height, width and channels of an image.
    pub sizes: [Reg<'c>; 3],
    /// Above it, and to its left.
    pub padding: [Reg<'c>; 2],
    /// Its rows and columns of patches.
    pub grid: [Reg<'c>; 2],
    /// The image, row and column of the block's first patch.
    pub start: [Reg<'c>; 3],
    pub count: Reg<'c>,
    /// The first of `panels` panels of the filter's first point. The next point's are `point_size` elements on.
    pub filter: Reg<'c>,
    pub panels: Reg<'c>,
    pub point_size: Reg<'c>,
    pub scratch: Reg<'c>,
}

/// The parts of scratch, in order.
#[derive(Clone, Copy)]
enum Part {
    Sums,
    Points,
    /// What is read outside the image.
    Zeros,
    /// Each patch's offset among the points.
    Offsets,
    /// The f64 totals of long sums.
    Totals,
    End,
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

impl Patches {
    /// A known number of channels is cut into equal K blocks of whole vectors.
    pub fn new(tile: Tile, channels: Option<i64>, has_whole_vectors: bool) -> Self {
        let lanes = tile.lanes as i64;
        let even = |all: i64| ((all - 1) / ((all - 1) / K_BLOCK_CHANNELS + 1) / lanes + 1) * lanes;
        let has_long_sums = channels.is_none_or(|all| all > K_BLOCK_CHANNELS * K_BLOCKS_IN_F32);
        Self { tile, k_block: channels.map_or(K_BLOCK_CHANNELS, even), has_whole_vectors, has_long_sums }
    }

    /// The most panels in a call.
    pub fn group(self) -> i64 {
        (GROUP_BYTES / self.tile.line_bytes()).max(1)
    }

    fn sum_count(self) -> i64 {
        self.group() * POINTS * point_stride(self.tile.width())
    }

    fn offset_of(self, part: Part) -> i64 {
        let totals = if self.has_long_sums { self.sum_count() * Num::F64.bytes() } else { 0 };
        let numbers = [self.sum_count(), POINTS * point_stride(self.k_block), self.k_block];
        let [sums, points, zeros] = numbers.map(|count| count * self.tile.num.bytes());
        [sums, points, zeros, BLOCK_PATCHES * Num::I64.bytes(), totals][..part as usize].iter().sum()
    }

    fn part(self, scratch: Reg<'_>, part: Part) -> Reg<'_> {
        scratch.offset(Num::I8, self.offset_of(part))
    }

    pub fn scratch_bytes(self) -> i64 {
        self.offset_of(Part::End)
    }

    /// A panel's width of sums. After a call, the first four points of a patch hold its results.
    pub fn sums<'c>(self, scratch: Reg<'c>, panel: Reg<'c>, point: Reg<'c>, patch: Reg<'c>) -> Reg<'c> {
        let (width, point) = (self.tile.width(), panel * POINTS + point);
        self.part(scratch, Part::Sums).offset(self.tile.num, point * point_stride(width) + patch * width)
    }

    pub fn call(self, call: PatchCall<'_>) {
        let PatchCall { image, sizes, padding, grid, start, count, filter, panels, point_size, scratch } = call;
        let (code, tail) = (image.code, if self.has_whole_vectors { "" } else { "_masked" });
        let long = if self.has_long_sums { "_long" } else { "" };
        let name = format!("patches_{}x{}{tail}{long}", self.k_block, self.tile.width());
        let singles = [image, count, filter, panels, point_size, scratch];
        let arguments = [&singles[..], &sizes, &padding, &grid, &start].concat();
        if !code.knows(&name) {
            let nums: Vec<_> = arguments.iter().map(|argument| argument.num).collect();
            let function =
                Code::function(code.module(), &name, &nums, None, Location::unknown(code.module().context()));
            let [image, count, filter, panels, point_size, scratch, geometry @ ..] = function.parameters::<16>();
            let [height, width, channels, top, left, rows, columns, start @ ..] = geometry;
            let (sizes, padding, grid) = ([height, width, channels], [top, left], [rows, columns]);
            let call = PatchCall { image, sizes, padding, grid, start, count, filter, panels, point_size, scratch };
            self.multiply(call);
            function.repeat(panels, |panel| self.finish(call, panel));
            function.finish(None);
        }
        code.call(&name, &arguments, None);
    }

    fn multiply<'c>(self, call: PatchCall<'c>) {
        let (code, Tile { num, lanes, .. }, channels) = (call.image.code, self.tile, call.sizes[2]);
        let [points, zeros, row_offsets] =
            [Part::Points, Part::Zeros, Part::Offsets].map(|part| self.part(call.scratch, part));
        code.each(code.int(0)..code.int(self.k_block), lanes as i64, |at| {
            zeros.set(at, code.number(num, 0.0).splat(lanes))
        });
        code.repeat(call.count, |patch| row_offsets.set(patch, patch * self.k_block));
        // With no channels there is still one, empty, K block, which clears the sums.
        code.each(code.int(0)..channels.max(1), self.k_block, |start| {
            let depth = (channels - start).min(self.k_block);
            if self.has_long_sums {
                let numbers = [start, channels + (self.k_block - 1)].map(|channel| channel.div_rem(self.k_block).0);
                let places = [Part::Sums, Part::Totals].map(|part| self.part(call.scratch, part));
                carry_sums(self.tile, places, code.int(self.sum_count()), numbers);
            }
            code.fold(code.int(0)..call.count, 1, &call.start, |patch, position| {
                self.transform(call, patch, position, start, depth);
                next_position(position, &[code.int(0), call.grid[0], call.grid[1]])
            });
            let lines = |point: Reg<'c>, panel: Reg<'c>, start: Reg<'c>| {
                call.filter.offset(num, point * call.point_size + (panel * channels + start) * self.tile.width())
            };
            let (order, first) = ([code.int(POINTS), call.panels], [code.int(0); 2]);
            code.fold(code.int(0)..call.panels * POINTS, 1, &first, |number, digits| {
                let ([point, panel], following) = ([digits[0], digits[1]], next_position(digits, &order));
                let is_last = (number + 1).eq(call.panels * POINTS);
                // After the last K block, this runs on into the next panel.
                let next = lines(following[0], following[1], (start + depth).when_or(is_last, start));
                let k_block = KBlock {
                    left: points.offset(num, point * point_stride(self.k_block)),
                    row_offsets,
                    // The one run starts where its row does, and the first row's offset is that 0.
                    run_offsets: row_offsets,
                    runs: code.int(1),
                    depth,
                    panel: lines(point, panel, start),
                    resumes: start.ne(0),
                };
                let sums = |first| self.sums(call.scratch, panel, point, first);
                Tiling::any_height(self.tile).multiply_rows(call.count, k_block, next, sums, |_, _| {});
                following
            });
        });
    }

    fn transform<'c>(self, call: PatchCall<'c>, patch: Reg<'c>, position: &[Reg<'c>], start: Reg<'c>, depth: Reg<'c>) {
        let (code, Tile { num, lanes, .. }, [height, width, channels]) = (call.image.code, self.tile, call.sizes);
        let (top, left) = (position[1] * 2 - call.padding[0], position[2] * 2 - call.padding[1]);
        let corner = call.image.offset(num, ((position[0] * height + top) * width + left) * channels + start);
        let pixels = [0, 1, 2, 3].map(|row: i64| {
            [0, 1, 2, 3].map(|column: i64| {
                let is_inside = (top + row).unsigned_lt(height) & (left + column).unsigned_lt(width);
                corner
                    .offset(num, (width * row + column) * channels)
                    .when_or(is_inside, self.part(call.scratch, Part::Zeros))
            })
        });
        let points = self.part(call.scratch, Part::Points).offset(num, patch * self.k_block);
        code.each(code.int(0)..depth, lanes as i64, |channel| {
            let mask = (!self.has_whole_vectors).then(|| code.first_lanes(depth - channel, lanes));
            let square = pixels.map(|row| row.map(|pixel| pixel.offset(num, channel).load(num, lanes, mask)));
            for (point, &vector) in (0..).zip(on_both_axes(square, to_points).as_flattened()) {
                points.set(channel + point_stride(self.k_block) * point, vector);
            }
        });
    }

    fn finish<'c>(self, call: PatchCall<'c>, panel: Reg<'c>) {
        let (code, Tile { num, lanes, .. }) = (call.image.code, self.tile);
        // A point's sums for all patches are one run.
        code.each(code.int(0)..call.count * self.tile.width(), lanes as i64, |at| {
            let place = |point: i64| self.sums(call.scratch, panel, code.int(point), code.int(0)).offset(num, at);
            let square = [0, 4, 8, 12].map(|row| [0, 1, 2, 3].map(|point| place(row + point).load(num, lanes, None)));
            for (point, &result) in (0..).zip(on_both_axes(square, to_results).as_flattened()) {
                place(point).store(result, None);
            }
        });
    }
}
