//! Makes each convolution channels-last: a `dyn.depthwise_conv`, or else a matrix product whose left operand is a
//! view of the windows (im2col, with no copy). A filter of a few planes stays as it lies, and is a plain sum.

use dynopt_dialects::ir::Value;
use dynopt_dialects::{Combiner, Conv, ConvOperands, Element, Function, Kind, MapFn, PadOperands, Result, rewrite};
use dynopt_shapes::Expr;

use crate::patterns::{is_unit, moving};
use crate::simplify::{Simplifier, simplify};
use crate::{Device, PassContext};

pub fn expand_conv(function: Function<'_>, context: &mut PassContext) -> Result<()> {
    let changed = rewrite(function, &mut |builder, op| {
        let Some(Kind::Conv(conv)) = op.kind() else { return Ok(None) };
        let ConvOperands { input, filter } = ConvOperands::of(op.operands());
        let sizes = Sizes::of(filter, op.result(), &conv);
        expand(&mut Simplifier(builder), input, filter, &conv, &sizes, context.device).map(Some)
    })?;
    if changed { simplify(function, context) } else { Ok(()) }
}

struct Sizes {
    /// The batch, then the result's spatial sizes.
    places: Vec<Expr>,
    kernel: Vec<Expr>,
    groups: Expr,
    group_inputs: Expr,
    group_outputs: Expr,
    outputs: Expr,
}

impl Sizes {
    fn of(filter: Value<'_>, result: Value<'_>, conv: &Conv) -> Self {
        let (filter, mut places) = (filter.shape(), result.shape());
        let outputs = places.remove(1);
        Self {
            places,
            kernel: filter[2..].to_vec(),
            groups: Expr::int(conv.groups),
            group_inputs: filter[1].clone(),
            group_outputs: outputs.floor_div(conv.groups),
            outputs,
        }
    }

    fn places_and(&self, more: &[&Expr]) -> Vec<Expr> {
        self.places.iter().chain(more.iter().copied()).cloned().collect()
    }

    /// Whether whole groups fit in one of a CPU's vectors, where a matrix product would have too few columns.
    fn has_narrow_groups(&self, element: Element, device: Device) -> bool {
        /// The kernel unrolls a row of the filter.
        const MOST_ROW_WEIGHTS: i64 = 64;
        let (Device::Cpu(unit), Some(width @ 2..)) = (device, self.group_inputs.as_int()) else { return false };
        let is_short = |taps: &Expr| taps.as_int().is_some_and(|taps| (1..=MOST_ROW_WEIGHTS / width).contains(&taps));
        element.is_float()
            && self.group_outputs.as_int() == Some(width)
            && (unit.bytes / element.bytes()) as i64 % width == 0
            && self.kernel.len() <= 2
            && self.kernel.iter().all(is_short)
    }

    /// Whether it filters a few planes, as a blur does. Its channels would leave a vector nearly empty, but its rows fill one.
    fn suits_planes(&self, conv: &Conv) -> bool {
        const FEW_CHANNELS: i64 = 3;
        const SHORT_STRIDE: i64 = 4;
        is_unit(&self.group_outputs)
            && self.group_inputs.as_int().is_some_and(|inputs| inputs.saturating_mul(conv.groups) <= FEW_CHANNELS)
            && conv.strides.last().is_some_and(|&stride| stride <= SHORT_STRIDE)
    }

    /// The views that add the filter's axes to an image whose spatial axes start at `first`.
    fn windows(&self, conv: &Conv, first: usize) -> Vec<Kind> {
        let window = |(axis, size): (usize, &Expr)| Kind::Window {
            axis: first + axis,
            size: size.clone(),
            stride: conv.strides[axis],
            dilation: conv.dilations[axis],
        };
        self.kernel.iter().enumerate().map(window).collect()
    }

    fn and_kernel(&self, leading: &[Expr]) -> Vec<Expr> {
        [leading, &self.kernel].concat()
    }
}

fn expand<'c>(
    emit: &mut Simplifier<'_, 'c>,
    input: Value<'c>,
    filter: Value<'c>,
    conv: &Conv,
    sizes: &Sizes,
    device: Device,
) -> Result<Value<'c>> {
    if sizes.suits_planes(conv) {
        return in_planes(emit, input, filter, conv, sizes);
    }
    let rank = input.rank();
    let image = channels_last(emit, input)?;
    let multiplier = sizes.group_outputs.as_int().filter(|&outputs| outputs > 0 && is_unit(&sizes.group_inputs));
    let depthwise = |multiplier| Kind::DepthwiseConv {
        strides: conv.strides.clone(),
        dilations: conv.dilations.clone(),
        multiplier,
    };
    let result = if let Some(multiplier) = multiplier.filter(|_| conv.groups > 1) {
        // Each output channel reads one input channel, so there is nothing for a matrix product to reuse.
        let filter = emit.reshape(filter, &sizes.and_kernel(std::slice::from_ref(&sizes.outputs)))?;
        let filter = emit.transpose(filter, &moving(rank - 1, 0, rank - 2))?;
        emit.build(depthwise(multiplier), &[image, filter])?
    } else if conv.groups > 1 && sizes.has_narrow_groups(input.element(), device) {
        let filter = emit.transpose(filter, &(2..rank).chain([1, 0]).collect::<Vec<_>>())?;
        emit.build(depthwise(1), &[image, filter])?
    } else {
        let windows = emit.view(image, &sizes.windows(conv, 1))?;
        if conv.groups == 1 { dense(emit, windows, filter, sizes)? } else { grouped(emit, windows, filter, sizes)? }
    };
    let result = emit.reshape(result, &sizes.places_and(&[&sizes.outputs]))?;
    emit.transpose(result, &moving(rank, rank - 1, 1))
}

/// A sum over `[batch, groups, inputs, places, kernel]`, with the channels where they are.
fn in_planes<'c>(
    emit: &mut Simplifier<'_, 'c>,
    input: Value<'c>,
    filter: Value<'c>,
    conv: &Conv,
    sizes: &Sizes,
) -> Result<Value<'c>> {
    let (channels, rank) = ([sizes.groups.clone(), sizes.group_inputs.clone()], sizes.kernel.len());
    let planes = emit.reshape(input, &[&sizes.places[..1], &channels, &input.shape()[2..]].concat())?;
    let windows = emit.view(planes, &sizes.windows(conv, 3))?;
    let taps = sizes.and_kernel(&[&channels[..], &vec![Expr::int(1); rank]].concat());
    let weights = emit.view(filter, &[Kind::Reshape(taps), Kind::Broadcast(windows.shape())])?;
    let terms = emit.map(MapFn::Mul, &[windows, weights])?;
    let axes = [2].into_iter().chain(3 + rank..terms.rank()).collect();
    emit.build(Kind::Reduce { combiner: Combiner::Add, axes }, &[terms])
}

/// Any padding stays last, where a depthwise convolution need not store it.
fn channels_last<'c>(emit: &mut Simplifier<'_, 'c>, mut image: Value<'c>) -> Result<Value<'c>> {
    let mut pads = Vec::new();
    while let Some((Kind::Pad { axis: axis @ 2.., before, after }, operands)) = image.definition()
        && image.users().len() == 1
    {
        let PadOperands { input, fill } = PadOperands::of(operands);
        pads.push((Kind::Pad { axis: axis - 1, before, after }, fill));
        image = input;
    }
    let turned = emit.transpose(image, &moving(image.rank(), 1, image.rank() - 1))?;
    pads.into_iter().try_rfold(turned, |image, (pad, fill)| emit.build(pad, &[image, fill]))
}

/// `[places, kernel x channels]` times `[kernel x channels, outputs]`.
fn dense<'c>(emit: &mut Simplifier<'_, 'c>, windows: Value<'c>, filter: Value<'c>, sizes: &Sizes) -> Result<Value<'c>> {
    let depth = Expr::product(&sizes.kernel) * &sizes.group_inputs;
    let order = moving(windows.rank(), sizes.places.len(), windows.rank() - 1);
    let rows = Kind::Reshape(vec![Expr::product(&sizes.places), depth.clone()]);
    let lhs = emit.view(windows, &[Kind::Transpose(order), rows])?;
    let kernel_first = Kind::Transpose((2..filter.rank()).chain([1, 0]).collect());
    let rhs = emit.view(filter, &[kernel_first, Kind::Reshape(vec![depth, sizes.outputs.clone()])])?;
    emit.build(Kind::Matmul, &[lhs, rhs])
}

/// As [`dense`], with the groups as the batch of the product.
fn grouped<'c>(
    emit: &mut Simplifier<'_, 'c>,
    windows: Value<'c>,
    filter: Value<'c>,
    sizes: &Sizes,
) -> Result<Value<'c>> {
    let Sizes { places, groups, group_inputs, group_outputs, .. } = sizes;
    let depth = Expr::product(&sizes.kernel) * group_inputs;
    let (group_axis, split_rank) = (places.len(), windows.rank() + 1);
    let order = [group_axis].into_iter().chain(0..group_axis).chain(group_axis + 2..split_rank).chain([group_axis + 1]);
    let to_rows = [
        Kind::Reshape(sizes.and_kernel(&sizes.places_and(&[groups, group_inputs]))),
        Kind::Transpose(order.collect()),
        Kind::Reshape(vec![groups.clone(), Expr::product(places), depth.clone()]),
    ];
    let to_columns = [
        Kind::Reshape(sizes.and_kernel(&[groups.clone(), group_outputs.clone(), group_inputs.clone()])),
        Kind::Transpose([0].into_iter().chain(3..=filter.rank()).chain([2, 1]).collect()),
        Kind::Reshape(vec![groups.clone(), depth, group_outputs.clone()]),
    ];
    let operands = [emit.view(windows, &to_rows)?, emit.view(filter, &to_columns)?];
    let product = emit.build(Kind::Matmul, &operands)?;
    emit.transpose(product, &[1, 0, 2])
}
