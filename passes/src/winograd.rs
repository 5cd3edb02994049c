//! Computes 3x3 convolutions by Winograd's F(2x2, 3x3), with 16 products in place of 36. A filter of a volume
//! becomes one of images first.
//!
//! Larger tiles would save more, but they round worse, and let an element affect results whose window it is not in.

use dynopt_dialects::ir::Value;
use dynopt_dialects::{Array, Conv, ConvOperands, Element, Function, Kind, PadOperands, Result, rewrite};

use crate::pack_weights::add_weight;
use crate::patterns::{moving, permuted, uniform_number};
use crate::rearranged::Rearranged;
use crate::simplify::Simplifier;
use crate::{PassContext, Products, remove_dead_code};

/// With fewer channels on either side, the transforms cost more than the products that they save.
const FEWEST_CHANNELS: usize = 32;

pub fn use_winograd(function: Function<'_>, context: &mut PassContext) -> Result<()> {
    let is_fastest = match context.products {
        Products::Bf16 => !context.device.has_bf16_products(),
        other => other == Products::Fastest,
    };
    if context.device.is_gpu() || !is_fastest || context.weight_bits().is_some() {
        return Ok(());
    }
    let changed = rewrite(function, &mut |builder, op| {
        let Some(Kind::Conv(conv)) = op.kind() else { return Ok(None) };
        let ConvOperands { input, filter } = ConvOperands::of(op.operands());
        let filter = Some(filter).filter(|&filter| suits(&conv, filter));
        let Some(filter) = filter.and_then(|filter| Rearranged::of(filter, &context.weights)) else { return Ok(None) };
        let taps = filter.evaluate(&context.weights)?;
        let Some(transformed) = transform(&taps) else { return Ok(None) };
        let filter = add_weight(builder, &format!("{}.winograd", filter.key), transformed, &mut context.weights)?;
        let ((image, padding), rank) = (unpadded(input), input.rank());
        let emit = &mut Simplifier(builder);
        let mut image = emit.transpose(image, &moving(rank, 1, rank - 1))?;
        if let [_, _, depth, _, _] = *taps.shape() {
            image = with_depth_as_channels(emit, image, depth, &conv)?;
        }
        let (result, shape) = (emit.build(Kind::Winograd { padding }, &[image, filter])?, op.result().shape());
        let result = emit.reshape(result, &permuted(&shape, &moving(rank, 1, rank - 1)))?;
        emit.transpose(result, &moving(rank, rank - 1, 1)).map(Some)
    })?;
    if changed { remove_dead_code(function, context) } else { Ok(()) }
}

fn suits(conv: &Conv, filter: Value<'_>) -> bool {
    let Some(shape) = filter.ty().static_shape() else { return false };
    let ([outputs, inputs @ ..], is_plain) = (&shape[..], |steps: &[i64]| steps.ends_with(&[1, 1])) else {
        return false;
    };
    matches!(inputs, [_, 3, 3] | [_, _, 3, 3])
        && filter.element() == Element::F32
        && conv.groups == 1
        && is_plain(&conv.strides)
        && is_plain(&conv.dilations)
        && inputs[..inputs.len() - 2].iter().product::<usize>().min(*outputs) >= FEWEST_CHANNELS
}

/// An image for each result's slice of a volume, whose channels are those of all the slices that the filter reads.
fn with_depth_as_channels<'c>(
    emit: &mut Simplifier<'_, 'c>,
    volume: Value<'c>,
    depth: usize,
    conv: &Conv,
) -> Result<Value<'c>> {
    let window =
        Kind::Window { axis: 1, size: (depth as i64).into(), stride: conv.strides[0], dilation: conv.dilations[0] };
    let slices = emit.view(volume, &[window, Kind::Transpose(moving(6, 5, 4))])?;
    let shape = slices.shape();
    emit.reshape(slices, &[&shape[0] * &shape[1], shape[2].clone(), shape[3].clone(), &shape[4] * &shape[5]])
}

/// The image behind any zeros around it, and how many are above, below, to the left and to the right.
fn unpadded(mut image: Value<'_>) -> (Value<'_>, [i64; 4]) {
    let (mut padding, rows) = ([0; 4], image.rank() - 2);
    while let Some((Kind::Pad { axis, before, after }, operands)) = image.definition()
        && axis >= rows
        && let PadOperands { input, fill } = PadOperands::of(operands)
        && uniform_number(fill) == Some(0.0)
        && let [Some(before), Some(after)] =
            [before, after].map(|size| size.as_int().filter(|size| (0..1 << 30).contains(size)))
    {
        padding[2 * (axis - rows)] += before;
        padding[2 * (axis - rows) + 1] += after;
        image = input;
    }
    (image, padding)
}

/// From `[outputs, channels, depth, 3, 3]`, where the depth may be absent, to `[16, depth * channels, outputs]`. `None` if a number is not finite, since the transform
/// would turn an infinity into NaN.
fn transform(filter: &Array) -> Option<Array> {
    let (outputs, channels) = (filter.shape()[0], filter.shape()[1]);
    let depth = if filter.shape().len() > 4 { filter.shape()[2] } else { 1 };
    let inputs = depth * channels;
    let spread = |[a, b, c]: [f64; 3]| [a, (a + b + c) / 2.0, (a - b + c) / 2.0, c];
    let (taps, _) = filter.bytes().as_chunks::<4>();
    let mut transformed = vec![[0; 4]; 16 * inputs * outputs];
    // A cache line of outputs at a time, so that neither reading nor writing jumps far.
    for (first, input) in (0..outputs).step_by(16).flat_map(|first| (0..inputs).map(move |input| (first, input))) {
        for output in first..outputs.min(first + 16) {
            let taps = &taps[(output * inputs + input % channels * depth + input / channels) * 9..][..9];
            let rows =
                [0, 3, 6].map(|row| spread([0, 1, 2].map(|column| f32::from_le_bytes(taps[row + column]).into())));
            for column in 0..4 {
                for (row, number) in spread(rows.map(|row| row[column])).into_iter().enumerate() {
                    let number = Some(number as f32).filter(|number| number.is_finite())?;
                    transformed[((4 * row + column) * inputs + input) * outputs + output] = number.to_le_bytes();
                }
            }
        }
    }
    Some(Array::new(Element::F32, vec![16, inputs, outputs], transformed.into_flattened()))
}
