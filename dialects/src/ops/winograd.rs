//! A 3x3 convolution by Winograd's F(2x2, 3x3).

use super::definition::prelude::*;
use super::{ConvOperands, WinogradOp};
use crate::reference::Output;

/// The weight of each of a tile's four pixels in each of its four points.
const TO_POINTS: [[f64; 4]; 4] =
    [[1.0, 0.0, -1.0, 0.0], [0.0, 1.0, 1.0, 0.0], [0.0, -1.0, 1.0, 0.0], [0.0, 1.0, 0.0, -1.0]];
/// The weight of each point in each of the tile's two results.
const TO_RESULTS: [[f64; 4]; 2] = [[1.0, 1.0, 1.0, 0.0], [0.0, 1.0, -1.0, -1.0]];

impl Stored for WinogradOp {
    fn read(op: Reader<'_>) -> Result<Self> {
        let padding = op.numbers("padding")?.try_into();
        Ok(Self { padding: padding.map_err(|_| Diagnostic::error("dyn.winograd has four amounts of padding"))? })
    }

    fn write(&self, attributes: &mut Writer<'_>) {
        attributes.numbers("padding", &self.padding);
    }

    fn sizes(&mut self) -> Vec<&mut Expr> {
        Vec::new()
    }
}

impl PureOp for WinogradOp {
    fn flags() -> Flags {
        Flags { role: Role::Product, operands: 2..=2, rereads: true }
    }

    fn computes(&self) -> bool {
        true
    }

    fn rule(&self, operands: &[TensorType], _: &Facts) -> Result<Rule> {
        let (input, padding @ [top, bottom, left, right]) = (ConvOperands::of(operands).input, self.padding);
        ensure!(common_element(operands)? == Element::F32, "works on f32, not {}", input.element);
        ensure!(padding.iter().all(|amount| (0..1 << 40).contains(amount)), "cannot pad by {padding:?}");
        let annotation = "n h^ w^ c+, 16 c+ o -> n {h + rows - 2} {w + columns - 2} o";
        let rule = Rule::new(Element::F32, annotation).with("rows", top + bottom).with("columns", left + right);
        let padded = input.shape.iter().skip(1).zip([top + bottom, left + right]);
        Ok(padded.fold(rule, |rule, (size, added)| {
            rule.needs((size + added).above(2), "needs an input at least as large as its kernel")
        }))
    }

    fn evaluate(&self, operands: &[Array], result: Blank) -> Result<Array> {
        let ConvOperands { input, filter } = ConvOperands::of(operands);
        result.fill(|output| convolve(input, filter, self.padding, output))
    }

    fn cost(&self, operands: &[TensorType], result: &TensorType) -> Cost {
        // Four results share 16 products for each channel.
        let channels = ConvOperands::of(operands).input.shape.last();
        Cost::MultiplyAdds(result.shape.iter().chain(channels).cloned().chain([4.into()]).collect())
    }
}

/// The sum over a square of 4 by 4, by rows and by columns. A term with no weight is left out, even if it is NaN.
fn weighted(rows: &[f64; 4], columns: &[f64; 4], term: impl Fn(usize, usize) -> f64) -> f64 {
    let places =
        (0..16).map(|place| (place / 4, place % 4)).filter(|&(row, column)| rows[row] * columns[column] != 0.0);
    places.map(|(row, column)| rows[row] * columns[column] * term(row, column)).sum()
}

fn convolve(image: &Array, filter: &Array, padding: [i64; 4], output: &mut Output) {
    let &[_, height, width, channels] = image.shape() else { unreachable!("the op's rule asks for four axes") };
    let outputs = filter.shape()[2];
    let inside = |place: usize, before: i64, size| place.checked_sub(before as usize).filter(|&place| place < size);
    for position in 0..output.count {
        let [number, y, x, out] = coordinates(position, &output.shape)[..] else { unreachable!("it has four axes") };
        let pixel = |row, column, channel| {
            let place = inside(y / 2 * 2 + row, padding[0], height).zip(inside(x / 2 * 2 + column, padding[2], width));
            place.map_or(0.0, |(y, x)| image.f64_at(((number * height + y) * width + x) * channels + channel))
        };
        let point = |row: usize, column: usize| {
            let product = |channel| {
                let seen = weighted(&TO_POINTS[row], &TO_POINTS[column], |y, x| pixel(y, x, channel));
                seen * filter.f64_at(((4 * row + column) * channels + channel) * outputs + out)
            };
            (0..channels).map(product).sum()
        };
        output.push(Number::Float(weighted(&TO_RESULTS[y % 2], &TO_RESULTS[x % 2], point)));
    }
}
