//! Computes 3x3 convolutions by Winograd's F(2x2, 3x3), with 16 products in place of 36.
//!
//! Larger tiles would save more, but they round worse, and let an element affect results whose window it is not in.

use dynopt_dialects::ir::Value;
use dynopt_dialects::{Array, Conv, ConvOperands, Element, Function, Kind, PadOperands, Result, rewrite};

use crate::pack_weights::add_weight;
use crate::patterns::uniform_number;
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
        let plain = Conv { strides: vec![1, 1], dilations: vec![1, 1], groups: 1 };
        if op.kind() != Some(Kind::Conv(plain)) || op.result().element() != Element::F32 {
            return Ok(None);
        }
        let ConvOperands { input, filter } = ConvOperands::of(op.operands());
        let suits = |shape: Vec<usize>| shape[2..] == [3, 3] && shape[0].min(shape[1]) >= FEWEST_CHANNELS;
        let filter = Some(filter).filter(|filter| filter.ty().static_shape().is_some_and(suits));
        let Some(filter) = filter.and_then(|filter| Rearranged::of(filter, &context.weights)) else { return Ok(None) };
        let Some(transformed) = transform(&filter.evaluate(&context.weights)?) else { return Ok(None) };
        let filter = add_weight(builder, &format!("{}.winograd", filter.key), transformed, &mut context.weights)?;
        let (image, padding) = unpadded(input);
        let emit = &mut Simplifier(builder);
        let image = emit.transpose(image, &[0, 2, 3, 1])?;
        let result = emit.build(Kind::Winograd { padding }, &[image, filter])?;
        emit.transpose(result, &[0, 3, 1, 2]).map(Some)
    })?;
    if changed { remove_dead_code(function, context) } else { Ok(()) }
}

/// The image behind any zeros around it, and how many are above, below, to the left and to the right.
fn unpadded(mut image: Value<'_>) -> (Value<'_>, [i64; 4]) {
    let mut padding = [0; 4];
    while let Some((Kind::Pad { axis: axis @ 2..=3, before, after }, operands)) = image.definition()
        && let PadOperands { input, fill } = PadOperands::of(operands)
        && uniform_number(fill) == Some(0.0)
        && let [Some(before), Some(after)] =
            [before, after].map(|size| size.as_int().filter(|size| (0..1 << 30).contains(size)))
    {
        padding[2 * (axis - 2)] += before;
        padding[2 * (axis - 2) + 1] += after;
        image = input;
    }
    (image, padding)
}

/// From `[outputs, inputs, 3, 3]` to `[16, inputs, outputs]`. `None` if a number is not finite, since the transform
/// would turn an infinity into NaN.
fn transform(filter: &Array) -> Option<Array> {
    let (outputs, inputs) = (filter.shape()[0], filter.shape()[1]);
    let spread = |[a, b, c]: [f64; 3]| [a, (a + b + c) / 2.0, (a - b + c) / 2.0, c];
    let (taps, _) = filter.bytes().as_chunks::<4>();
    let mut transformed = vec![[0; 4]; 16 * inputs * outputs];
    // A cache line of outputs at a time, so that neither reading nor writing jumps far.
    for (first, input) in (0..outputs).step_by(16).flat_map(|first| (0..inputs).map(move |input| (first, input))) {
        for output in first..outputs.min(first + 16) {
            let taps = &taps[(output * inputs + input) * 9..][..9];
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
