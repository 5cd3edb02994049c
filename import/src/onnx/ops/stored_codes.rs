//! Products and convolutions whose weight is stored as codes. It becomes a `dyn.dequantize`, and so stays small. If
//! the other operand is quantised too, the codes themselves are multiplied, which the 8-bit kernels do exactly.

use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::ops::Range;

use dynopt_dialects::{Array, DimValues, Kind, evaluate};

use super::prelude::*;
use super::quantization::dequantized;
use super::windows::windows;
use crate::onnx::node::{Codes, Grouping, Quantized};

/// A smaller matrix does not fill the kernels' registers.
const LEAST_DEPTH: usize = 32;
const FEWEST_COLUMNS: usize = 16;
/// The blocks that `dyn.dequantize` has.
const BLOCKS: [usize; 5] = [16, 32, 64, 128, 256];
/// The magnitudes in a column may add up to this much, and its product with bytes is still exact in f32.
const HEAVIEST_COLUMN: u32 = (1 << 24) / 128;

/// A stored weight as the right operand of a product.
pub struct Columns<'n, 'e> {
    node: &'n Node<'e>,
    key: String,
    /// Column after column, and moved up to be unsigned.
    codes: Vec<u8>,
    depth: usize,
    width: usize,
    bits: usize,
    block: usize,
    /// For each block of each column, moved up like the codes.
    zeros: Vec<u8>,
    /// The most that the magnitudes in a column may add up to, for one kernel to multiply it.
    heaviest: u32,
}

impl<'n, 'e> Columns<'n, 'e> {
    /// For a matrix of bytes, with one zero point or one for each column.
    pub fn of_matrix(node: &'n Node<'e>, codes: Tensor<'e>, zero: Option<Tensor<'e>>) -> Option<Self> {
        Self::of(node, Codes::along(1, codes, zero), &[1, 0])
    }

    /// For a convolution's filter. The channels vary fastest, as they do in [`Self::convolve`].
    pub fn of_filter(node: &'n Node<'e>, filter: Codes<'e>) -> Option<Self> {
        let order: Vec<_> = [0].into_iter().chain(2..filter.values.rank()).chain([1]).collect();
        let is_dense = node.or("group", 1).is_ok_and(|groups: i64| groups == 1);
        Self::of(node, filter, &order).filter(|_| is_dense && order.len() > 2)
    }

    /// `order` puts the axis of the columns first.
    fn of(node: &'n Node<'e>, weight: Codes<'e>, order: &[usize]) -> Option<Self> {
        let (Kind::Weight { key, .. }, _) = weight.values.value.definition()? else { return None };
        let stored = permuted(&node.stored.contents(weight.values)?, order)?;
        let (width, bits) = (stored.shape()[0], weight.bits);
        let depth =
            stored.count().checked_div(width).filter(|&depth| depth >= LEAST_DEPTH && width >= FEWEST_COLUMNS)?;
        let shift: i64 = match stored.element() {
            Element::U8 => 0,
            Element::I8 => 1 << (bits - 1),
            _ => return None,
        };
        let block = match weight.grouping {
            Grouping::Blocks { axis, length } if order[1..] == [axis] && BLOCKS.contains(&length) => length,
            Grouping::Blocks { .. } => return None,
            Grouping::Along(_) => [128, 64].into_iter().find(|&block| depth.is_multiple_of(block)).unwrap_or(32),
        };
        let codes = stored.bytes().iter().map(|byte| byte.wrapping_add(shift as u8)).collect();
        let mut columns =
            Self { node, key, codes, depth, width, bits, block, zeros: Vec::new(), heaviest: HEAVIEST_COLUMN };
        let zeros = match weight.zero {
            Some(zero) if zero.element() == stored.element() => columns.for_each_block(zero, weight.grouping, order)?,
            Some(_) => return None,
            None => vec![0.0; width * columns.blocks()],
        };
        columns.zeros = zeros.into_iter().map(|zero| (zero as i64 + shift) as u8).collect();
        // A zero point of another type than the codes may be out of their range.
        columns.zeros.iter().all(|&zero| u32::from(zero) >> bits == 0).then_some(columns)
    }

    /// For sums that become floats. They may then be rounded as f32 is, and need only fit in i32.
    pub fn inexact(self) -> Self {
        Self { heaviest: (1 << 31) / 256, ..self }
    }

    fn blocks(&self) -> usize {
        self.depth.div_ceil(self.block)
    }

    /// Stored scales or zero points, if no block needs more than one.
    fn for_each_block(&self, parameter: Tensor<'e>, grouping: Grouping, order: &[usize]) -> Option<Vec<f64>> {
        let (stored, blocks) = (self.node.stored.contents(parameter)?, self.blocks());
        let (stored, run) = match grouping {
            _ if stored.count() == 1 => (stored, self.width * blocks),
            Grouping::Along(axis) if axis == order[0] && stored.shape() == [self.width] => (stored, blocks),
            Grouping::Along(_) => return None,
            Grouping::Blocks { .. } => (permuted(&stored, order).filter(|all| all.shape() == [self.width, blocks])?, 1),
        };
        Some((0..self.width * blocks).map(|position| stored.f64_at(position / run)).collect())
    }

    /// The rows of some blocks, as a matrix of floats. `scales` has one for each of those blocks in each column.
    fn matrix(&self, blocks: Range<usize>, element: Element, scales: Vec<u8>) -> Result<Tensor<'e>> {
        let rows = self.rows(&blocks);
        let mut codes = Vec::with_capacity(self.width * blocks.len() * self.block);
        for column in self.codes.chunks(self.depth) {
            codes.extend_from_slice(&column[rows.clone()]);
            codes.resize(codes.len().next_multiple_of(self.block), 0);
        }
        if self.bits == 4 {
            codes = codes.chunks(2).map(|pair| pair[0] | pair[1] << 4).collect();
        }
        let mut operands = vec![self.weight("codes", Element::U8, codes)?, self.weight("scales", element, scales)?];
        if self.zeros.iter().any(|&zero| zero != 1 << (self.bits - 1)) {
            let zeros = self.zeros.chunks(self.blocks()).flat_map(|column| &column[blocks.clone()]);
            operands.push(self.weight("zeros", Element::U8, zeros.copied().collect())?);
        }
        let kind = Kind::Dequantize { bits: self.bits, block: self.block, depth: (rows.len() as i64).into() };
        self.node.emit.build(kind, &operands)?.transpose_matrices()
    }

    fn rows(&self, blocks: &Range<usize>) -> Range<usize> {
        blocks.start * self.block..self.depth.min(blocks.end * self.block)
    }

    /// A weight with a row for each column. A graph may be translated more than once, so its contents name it.
    fn weight(&self, part: &str, element: Element, bytes: Vec<u8>) -> Result<Tensor<'e>> {
        let shape = vec![self.width, bytes.len() / element.bytes() / self.width];
        let digest = BuildHasherDefault::<DefaultHasher>::new().hash_one((element, &shape, &bytes));
        let name = format!("{}.{part}", self.key);
        self.node.stored.weight(self.node.emit, digest as usize, &name, || Ok(Array::new(element, shape, bytes)))
    }

    /// For each column, the sum of `term` over the codes of some blocks, less their zero points.
    fn sums(&self, blocks: &Range<usize>, term: fn(i32) -> i32) -> impl Iterator<Item = i32> {
        let (rows, count) = (self.rows(blocks), self.blocks());
        self.codes.chunks(self.depth).zip(self.zeros.chunks(count)).map(move |(codes, zeros)| {
            let terms = codes[rows.clone()].iter().map(|&code| term(i32::from(code) - i32::from(zeros[0])));
            terms.fold(0, i32::wrapping_add)
        })
    }

    /// The exact i32 product of bytes and these codes, each less its zero point.
    pub fn multiply(&self, bytes: Tensor<'e>, zero: Option<Tensor<'e>>) -> Result<Tensor<'e>> {
        self.multiply_signed(signed(bytes)?.cast(Element::F32), signed_zero(bytes, zero)?)
    }

    fn multiply_signed(&self, rows: Tensor<'e>, zero: Tensor<'e>) -> Result<Tensor<'e>> {
        let (emit, all, depth) = (self.node.emit, 0..self.blocks(), rows.size(rows.axis(-1)?));
        emit.assert(&depth.equals(self.depth as i64), "the rows of the left operand must be as long as the columns")?;
        let sums = self.sums(&all, |code| code).flat_map(i32::to_le_bytes).collect();
        let sums = self.weight("sums", Element::I32, sums)?.flatten()?;
        Ok(self.part_of_product(rows, all)? - zero.cast(Element::I32) * sums)
    }

    /// A sum that might be too large is cut in two.
    fn part_of_product(&self, rows: Tensor<'e>, blocks: Range<usize>) -> Result<Tensor<'e>> {
        let span = self.rows(&blocks);
        let may_wrap = span.len() > 1 << 23;
        if may_wrap || self.sums(&blocks, i32::abs).any(|weight| weight.unsigned_abs() > self.heaviest) {
            let middle = blocks.start.midpoint(blocks.end);
            let first = self.part_of_product(rows, blocks.start..middle)?;
            return Ok(first + self.part_of_product(rows, middle..blocks.end)?);
        }
        let ones = Array::from_f64(Element::BF16, 1.0).bytes().repeat(self.width * blocks.len());
        let rows = rows.narrow(rows.rank() - 1, span.start as i64, span.len() as i64)?;
        Ok(rows.matmul(self.matrix(blocks, Element::BF16, ones)?)?.cast(Element::I32))
    }

    /// As [`Self::multiply`], for the convolution that the node describes.
    pub fn convolve(&self, bytes: Tensor<'e>, zero: Option<Tensor<'e>>, filter: Tensor<'e>) -> Result<Tensor<'e>> {
        let (slides, last) = (windows(self.node, bytes, &filter.shape()[2..])?, filter.rank() - 1);
        let (mut image, zero) = (signed(bytes)?.move_axis(1, last)?, signed_zero(bytes, zero)?.reshape(&[])?);
        for (axis, slide) in (1..).zip(&slides) {
            image = image.pad(axis, &slide.padding[0], &slide.padding[1], zero)?;
        }
        let mut patches = image.cast(Element::F32);
        for (axis, slide) in (1..).zip(&slides) {
            patches = patches.windows(axis, &slide.size, slide.stride, slide.dilation)?;
        }
        let rows = patches.move_axis(last, patches.rank() - 1)?.merge_axes(last..patches.rank())?;
        self.multiply_signed(rows, zero)?.move_axis(last, 1)
    }
}

fn permuted(array: &Array, order: &[usize]) -> Option<Array> {
    evaluate(&Kind::Transpose(order.to_vec()), std::slice::from_ref(array), &DimValues::new()).ok()
}

/// Unsigned bytes are moved down by 128.
fn signed(bytes: Tensor<'_>) -> Result<Tensor<'_>> {
    match bytes.element() {
        Element::I8 => Ok(bytes),
        Element::U8 => (bytes ^ 128).reinterpret(Element::I8),
        other => bail!("the codes must be bytes, not {other}"),
    }
}

fn signed_zero<'e>(bytes: Tensor<'e>, zero: Option<Tensor<'e>>) -> Result<Tensor<'e>> {
    let zero = zero.unwrap_or(bytes.emit.tensor(0, bytes.element()));
    ensure!(zero.element() == bytes.element(), "a zero point must have the type of its codes");
    signed(zero)
}

/// What `x` was dequantised from, if that has one scale and one zero point.
fn activations<'e>(node: &Node<'e>, x: Tensor<'e>) -> Result<Option<Quantized<'e>>> {
    let is_single = |parameter: Tensor<'e>| parameter.count().as_int() == Some(1);
    let found =
        node.known.source_of(x).filter(|found| is_single(found.scale) && found.codes.zero.is_none_or(is_single));
    let with_scalars = |found: Quantized<'e>| {
        let zero = found.codes.zero.map(|zero| zero.reshape(&[])).transpose()?;
        Ok(Quantized { scale: found.scale.reshape(&[])?, codes: Codes { zero, ..found.codes } })
    };
    found.map(with_scalars).transpose()
}

/// The scales of a weight, if each column has only one.
fn column_scales<'e>(weight: Quantized<'e>, axis: usize) -> Option<Tensor<'e>> {
    let is_single = weight.scale.count().as_int() == Some(1);
    let Grouping::Along(own) = weight.codes.grouping else { return None };
    (is_single || own == axis).then(|| weight.scale.flatten().ok())?
}

/// `a` times `b`, if `b` is a dequantised weight that the kernels can read.
pub fn product<'e>(node: &Node<'e>, a: Tensor<'e>, b: Tensor<'e>) -> Result<Option<Tensor<'e>>> {
    let (matrix, order) = match b.value.definition() {
        Some((Kind::Transpose(order), operands)) if order == [1, 0] => (node.emit.wrap(operands[0]), [0, 1]),
        _ => (b, [1, 0]),
    };
    let Some(weight) = node.known.source_of(matrix) else { return Ok(None) };
    let Some(columns) = Columns::of(node, weight.codes, &order) else { return Ok(None) };
    if let Some((rows, scales)) = activations(node, a)?.zip(column_scales(weight, order[0])) {
        return Ok(Some(dequantized(
            columns.inexact().multiply(rows.codes.values, rows.codes.zero)?,
            rows.scale * scales,
            None,
        )));
    }
    let Some(scales) = columns.for_each_block(weight.scale, weight.codes.grouping, &order) else { return Ok(None) };
    let scales = scales.into_iter().flat_map(|scale| (scale as f32).to_le_bytes()).collect();
    a.matmul(columns.matrix(0..columns.blocks(), Element::F32, scales)?).map(Some)
}

/// The node's convolution, without a bias, if both operands are dequantised.
pub fn convolution<'e>(node: &Node<'e>, x: Tensor<'e>, filter: Tensor<'e>) -> Result<Option<Tensor<'e>>> {
    let Some((image, weight)) = activations(node, x)?.zip(node.known.source_of(filter)) else { return Ok(None) };
    let Some((scales, columns)) = column_scales(weight, 0).zip(Columns::of_filter(node, weight.codes)) else {
        return Ok(None);
    };
    let sums = columns.inexact().convolve(image.codes.values, image.codes.zero, filter)?;
    Ok(Some(dequantized(sums, (image.scale * scales).along(1, sums.rank())?, None)))
}
