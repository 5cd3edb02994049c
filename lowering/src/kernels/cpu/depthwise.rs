//! Depthwise convolutions of one or two axes. A register tile holds a vector of channels for each of a few neighbouring
//! pixels, which share their loads. The zeros around the image are never stored. Where channels come in groups, a shuffle
//! spreads each member of a group over that group's lanes in turn.
//!
//! All convolutions of a module that have one geometry share the tile's function, so each adds only its epilogue.

use std::collections::BTreeMap;

use dynopt_dialects::ir::{Op, Value};
use dynopt_dialects::{ConvOperands, Kind, PadOperands};
use dynopt_passes::memory::buffer_of;
use dynopt_passes::pads_depthwise_input;
use dynopt_shapes::Expr;

use crate::code::{Num, Reg};
use crate::kernels::{Kernel, Schedule};

const TILE_PIXELS: i64 = 8;
/// The channels of a tile whose sums are kept in scratch at once.
const BLOCK: i64 = 512;
/// A little more, so that the pixels' sums do not all fall in the same sets of the cache.
const SUMS_PITCH: i64 = BLOCK + 16;
/// The taps of a row are unrolled. All of a pixel's taps are one running sum.
const MOST_ROW_TAPS: i64 = 64;
const MOST_TAPS: i64 = 1024;

/// How the filter slides along one axis.
#[derive(Clone)]
struct Axis {
    size: Expr,
    padding: Expr,
    taps: i64,
    stride: i64,
    dilation: i64,
}

pub(super) struct Depthwise<'c> {
    op: Op<'c>,
    image: Reg<'c>,
    filter: Reg<'c>,
    /// With one axis, there is a single row.
    axes: [Axis; 2],
    /// The channels in a group.
    members: i64,
}

#[derive(Clone, Copy)]
struct TileCall<'c> {
    /// The block's first channel, in the image's first pixel and in the filter's first tap.
    image: Reg<'c>,
    filter: Reg<'c>,
    /// The height, width and channels of the image.
    sizes: [Reg<'c>; 3],
    /// The row and column that the first tap of the tile's first pixel reads.
    corner: [Reg<'c>; 2],
    channels: Reg<'c>,
    /// [`SUMS_PITCH`] for each pixel, and then room for a vector of zeros.
    sums: Reg<'c>,
}

impl<'c> Depthwise<'c> {
    /// `None` unless the group is such a convolution of stored operands, and its epilogue.
    pub fn of(kernel: &Kernel<'c>) -> Option<Self> {
        let reductions: Vec<_> = kernel.group.blocks()[0].ops().into_iter().filter(|op| op.is_reduction()).collect();
        let [op] = reductions[..] else { return None };
        let Kind::DepthwiseConv { strides, dilations, multiplier: 1 } = op.kind()? else { return None };
        let ConvOperands { mut input, filter } = ConvOperands::of(op.operands());
        let mut padding = vec![Expr::int(0); input.rank()];
        while let Some(pad) = input.producer().filter(|&pad| pads_depthwise_input(pad)) {
            let Kind::Pad { axis, before, .. } = pad.kind()? else { return None };
            padding[axis] = &padding[axis] + before;
            input = PadOperands::of(pad.operands()).input;
        }
        let axis = |number: usize| {
            let (size, padding) = (input.shape().swap_remove(number + 1), padding[number + 1].clone());
            let (taps, stride, dilation) = (filter.shape()[number].as_int()?, strides[number], dilations[number]);
            let is_modest = (1..=MOST_TAPS).contains(&taps) && stride.max(dilation) <= i32::MAX.into();
            is_modest.then_some(Axis { size, padding, taps, stride, dilation })
        };
        let single = Axis { size: Expr::int(1), padding: Expr::int(0), taps: 1, stride: 1, dilation: 1 };
        let axes = match strides.len() {
            1 => [single, axis(0)?],
            2 => [axis(0)?, axis(1)?],
            _ => return None,
        };
        let stored = |value: Value<'c>| kernel.operands.get(&buffer_of(value)).copied();
        let members = if filter.rank() == input.rank() { filter.shape()[strides.len()].as_int()? } else { 1 };
        let suits = op.result().element().is_float()
            && kernel.lanes_of(Num::of(op.result().element())) as i64 % members == 0
            && axes[1].taps * members <= MOST_ROW_TAPS
            && axes[0].taps * axes[1].taps * members <= MOST_TAPS;
        suits.then_some(Self { op, image: stored(input)?, filter: stored(filter)?, axes, members })
    }

    pub fn emit(&self, kernel: &Kernel<'c>) -> Schedule {
        let (code, result, [rows, columns]) = (kernel.code, self.op.result(), &self.axes);
        let (shape, num) = (result.shape(), Num::of(result.element()));
        let (outer, [width, channels]) = shape.split_last_chunk().expect("an image has pixels and channels");
        let lanes = kernel.lanes_of(num);
        let sizes = [&rows.size, &columns.size, channels].map(|size| kernel.size(size));
        let grid = [outer, &[width.ceil_div(TILE_PIXELS), kernel.facts.simplify(&channels.ceil_div(BLOCK))]].concat();
        let tasks = kernel.share(&grid, &kernel.work(), &|digits| {
            let (row, first) =
                (if outer.len() > 1 { digits[1] } else { code.int(0) }, digits[outer.len()] * TILE_PIXELS);
            let start = if kernel.is_at_most(channels, BLOCK) { code.int(0) } else { digits[outer.len() + 1] * BLOCK };
            let block = start..(start + BLOCK).min(sizes[2]);
            let call = TileCall {
                image: self.image.offset(num, digits[0] * sizes[0] * sizes[1] * sizes[2] + start),
                filter: self.filter.offset(num, start),
                sizes,
                corner: [(row, rows), (first, columns)].map(|(at, axis)| at * axis.stride - kernel.size(&axis.padding)),
                channels: block.end - start,
                sums: kernel.scratch(),
            };
            let has_tail = !kernel.is_multiple(channels, lanes);
            Tile { num, lanes, has_tail, columns, members: self.members }.call(call, rows);
            let leading = kernel.bind_all(digits, outer);
            code.each(first..(first + TILE_PIXELS).min(kernel.size(width)), 1, |column| {
                kernel.each_vector(channels, block.clone(), lanes, &|channel, lanes| {
                    let at = (column - first) * SUMS_PITCH + (kernel.first_lane(channel) - start);
                    let position = [&leading[..], &[kernel.bind(column, width), channel.clone()]].concat();
                    kernel.write_epilogue(
                        result,
                        &position,
                        call.sums.offset(num, at).load(num, lanes.count, None),
                        lanes,
                    );
                });
            });
        });
        let resources = Expr::int((TILE_PIXELS * SUMS_PITCH + lanes as i64) * num.bytes());
        Schedule { elements: kernel.most_elements(), tasks, resources }
    }
}

struct Tile<'a> {
    num: Num,
    lanes: usize,
    /// The channels may end inside a vector.
    has_tail: bool,
    columns: &'a Axis,
    members: i64,
}

impl Tile<'_> {
    fn call(&self, call: TileCall<'_>, rows: &Axis) {
        let (Self { num, has_tail, columns, .. }, TileCall { image, filter, sizes, corner, channels, sums }) =
            (self, call);
        let tail = if *has_tail { "_masked" } else { "" };
        let groups = if self.members == 1 { String::new() } else { format!("_groups_of{}", self.members) };
        let name =
            format!("depthwise_{num:?}_{}_by{}_apart{}{groups}{tail}", columns.taps, columns.stride, columns.dilation);
        let [row_taps, row_dilation] = [rows.taps, rows.dilation].map(|number| image.code.int(number));
        let ([top, left], [height, width, pitch]) = (corner, sizes);
        let arguments = [image, filter, channels, sums, row_taps, row_dilation, top, left, height, width, pitch];
        image.code.call_shared(&name.to_lowercase(), arguments, |arguments| {
            let [image, filter, channels, sums, row_taps, row_dilation, top, left, sizes @ ..] = arguments;
            self.emit(TileCall { image, filter, sizes, corner: [top, left], channels, sums }, row_taps, row_dilation);
        });
    }

    /// For each column that the tile reads, counted from its first, the pixels and taps that read it.
    fn readers(&self) -> BTreeMap<i64, Vec<(usize, usize)>> {
        let mut readers = BTreeMap::<_, Vec<_>>::new();
        for (pixel, tap) in (0..TILE_PIXELS).flat_map(|pixel| (0..self.columns.taps).map(move |tap| (pixel, tap))) {
            let column = pixel * self.columns.stride + tap * self.columns.dilation;
            readers.entry(column).or_default().push((pixel as usize, tap as usize));
        }
        readers
    }

    /// In each lane, the channel that is this member of the lane's group.
    fn spread<'c>(&self, pixel: Reg<'c>, member: i64, mask: Option<Reg<'c>>) -> Reg<'c> {
        let (&Self { num, lanes, .. }, members) = (self, self.members as usize);
        if members == lanes {
            return pixel.get(num, member).splat(lanes);
        }
        let all = pixel.load(num, lanes, mask);
        if members == 1 {
            all
        } else {
            all.shuffle(all, (0..lanes).map(|lane| lane - lane % members + member as usize))
        }
    }

    fn emit<'c>(&self, call: TileCall<'c>, row_taps: Reg<'c>, row_dilation: Reg<'c>) {
        let (&Self { num, lanes, has_tail, columns, members }, code, readers) = (self, call.image.code, self.readers());
        let ([height, width, pitch], [top, left]) = (call.sizes, call.corner);
        let (zero, zeros) = (code.number(num, 0.0).splat(lanes), call.sums.offset(num, TILE_PIXELS * SUMS_PITCH));
        zeros.store(zero, None);
        let reach = readers.keys().next_back().copied().unwrap_or(0);
        let is_interior = left.ge(0) & (left + reach).lt(width);
        code.each(code.int(0)..call.channels, lanes as i64, |channel| {
            let mask = has_tail.then(|| code.first_lanes(call.channels - channel, lanes));
            let sums = code.fold(code.int(0)..row_taps, 1, &[zero; TILE_PIXELS as usize], |tap, sums| {
                let row = top + tap * row_dilation;
                // The maximum changes nothing. It keeps LLVM from making a counter of every address, for which it has
                // too few registers.
                let start =
                    |array: Reg<'c>, pixel: Reg<'c>| array.offset(num, (pixel * pitch + channel).max(-i64::MAX));
                let filter = start(call.filter, tap * (columns.taps * members));
                let first = start(call.image, row * width + left);
                let add_row = |place: &dyn Fn(i64, Reg<'c>) -> Reg<'c>| {
                    let mut sums = sums.to_vec();
                    for member in 0..members {
                        let weight = |tap| filter.offset(num, pitch * (tap * members + member)).load(num, lanes, mask);
                        let weights: Vec<_> = (0..columns.taps).map(weight).collect();
                        for (&column, readers) in &readers {
                            let pixel = self.spread(place(column, first.offset(num, pitch * column)), member, mask);
                            readers.iter().for_each(|&(sum, tap)| sums[sum] = pixel.mul_add(weights[tap], sums[sum]));
                        }
                    }
                    sums
                };
                let (has_row, inside) = (row.unsigned_lt(height), || add_row(&|_, address| address));
                let width = width.when_or(has_row, 0);
                let at_border =
                    || add_row(&|column, address| address.when_or((left + column).unsigned_lt(width), zeros));
                // A group's members share the work of finding the border.
                if members > 1 { at_border() } else { code.branch(is_interior & has_row, sums, inside, at_border) }
            });
            (0..).zip(sums).for_each(|(pixel, sum): (i64, _)| call.sums.set(channel + pixel * SUMS_PITCH, sum));
        });
    }
}
