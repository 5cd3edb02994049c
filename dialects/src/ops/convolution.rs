//! Convolutions, with no padding.

use super::definition::prelude::*;
use super::{ConvOp, DepthwiseConvOp};
use crate::reference::dot;

named_operands!(ConvOperands { input, filter });

#[derive(Clone, Debug, PartialEq)]
pub struct Conv {
    pub strides: Vec<i64>,
    pub dilations: Vec<i64>,
    pub groups: i64,
}

impl Stored for ConvOp {
    fn read(op: Reader<'_>) -> Result<Self> {
        let (strides, dilations) = (op.numbers("strides")?, op.numbers("dilations")?);
        Ok(Self { options: Conv { strides, dilations, groups: op.get("groups")? } })
    }

    fn write(&self, attributes: &mut Writer<'_>) {
        let Conv { strides, dilations, groups } = &self.options;
        attributes.numbers("strides", strides).numbers("dilations", dilations).set("groups", groups);
    }

    fn sizes(&mut self) -> Vec<&mut Expr> {
        Vec::new()
    }
}

impl PureOp for ConvOp {
    fn flags() -> Flags {
        Flags { role: Role::Composite, operands: 2..=2, rereads: true }
    }

    fn computes(&self) -> bool {
        true
    }

    fn rule(&self, operands: &[TensorType], _: &Facts) -> Result<Rule> {
        let (ConvOperands { input, filter }, Conv { strides, dilations, groups }) =
            (ConvOperands::of(operands), &self.options);
        let sliding = Sliding { strides, dilations };
        sliding.check_ranks(input.shape.len().checked_sub(2), filter.shape.len().checked_sub(2))?;
        ensure!(sliding.is_positive() && *groups > 0, "needs positive strides, dilations and groups");
        let [image, kernel, sizes] = sliding.axes();
        let annotation = match groups {
            1 => format!("n c+ {image}, o c+ {kernel} -> n o {sizes}"),
            _ => format!("n (groups^ c^) {image}, (groups^ o^) c^ {kernel} -> n (groups^ o^) {sizes}"),
        };
        let rule = Rule::new(number_element(operands)?, annotation).with("groups", *groups);
        Ok(sliding.complete(rule, &input.shape[2..], &filter.shape[2..]))
    }

    fn evaluate(&self, operands: &[Array], result: Blank) -> Result<Array> {
        let (ConvOperands { input, filter }, conv) = (ConvOperands::of(operands), &self.options);
        result.fill(|output| {
            let (filters, one_filter) = (filter.shape()[0], &filter.shape()[1..]);
            let filters_per_group = filters / conv.groups as usize;
            let taps: Vec<_> = (0..filter.count() / filters).map(|tap| coordinates(tap, one_filter)).collect();
            for position in 0..output.count {
                let index = coordinates(position, &output.shape);
                let (image, out_channel, place) = (index[0], index[1], &index[2..]);
                let first_channel = out_channel / filters_per_group * one_filter[0];
                let pairs = taps.iter().enumerate().map(|(number, tap)| {
                    let mut in_input = image * input.shape()[1] + first_channel + tap[0];
                    for (axis, size) in input.shape()[2..].iter().enumerate() {
                        let (stride, dilation) = (conv.strides[axis] as usize, conv.dilations[axis] as usize);
                        in_input = in_input * size + place[axis] * stride + tap[axis + 1] * dilation;
                    }
                    (in_input, out_channel * taps.len() + number)
                });
                output.push(dot(input, filter, pairs));
            }
        })
    }

    fn cost(&self, operands: &[TensorType], result: &TensorType) -> Cost {
        Cost::MultiplyAdds([&result.shape, &ConvOperands::of(operands).filter.shape[1..]].concat())
    }
}

impl Stored for DepthwiseConvOp {
    fn read(op: Reader<'_>) -> Result<Self> {
        Ok(Self {
            strides: op.numbers("strides")?,
            dilations: op.numbers("dilations")?,
            multiplier: op.get("multiplier")?,
        })
    }

    fn write(&self, attributes: &mut Writer<'_>) {
        attributes
            .numbers("strides", &self.strides)
            .numbers("dilations", &self.dilations)
            .set("multiplier", &self.multiplier);
    }

    fn sizes(&mut self) -> Vec<&mut Expr> {
        Vec::new()
    }
}

impl PureOp for DepthwiseConvOp {
    fn flags() -> Flags {
        Flags { role: Role::Reduction, operands: 2..=2, rereads: true }
    }

    fn computes(&self) -> bool {
        true
    }

    fn rule(&self, operands: &[TensorType], _: &Facts) -> Result<Rule> {
        let ConvOperands { input, filter } = ConvOperands::of(operands);
        let sliding = Sliding { strides: &self.strides, dilations: &self.dilations };
        let has_groups = filter.shape.len() == self.strides.len() + 2;
        let filter_rank = filter.shape.len().checked_sub(1 + usize::from(has_groups));
        sliding.check_ranks(input.shape.len().checked_sub(2), filter_rank)?;
        ensure!(sliding.is_positive() && self.multiplier > 0, "needs positive strides, dilations and multiplier");
        let width = if has_groups { filter.shape[self.strides.len()].as_int() } else { Some(1) };
        let Some((width, outputs)) = width.and_then(|width| Some((width, width.checked_mul(self.multiplier)?))) else {
            return Err(Diagnostic::error("needs groups of a fixed width"));
        };
        ensure!(width > 0, "needs groups of at least one channel");
        let [image, kernel, sizes] = sliding.axes();
        let annotation = match (has_groups, self.multiplier) {
            (true, _) => format!("n {image} (c w^), {kernel} w^ (c m^) -> n {sizes} (c m^)"),
            (false, 1) => format!("n {image} c, {kernel} c -> n {sizes} c"),
            (false, _) => format!("n {image} c, {kernel} (c m^) -> n {sizes} (c m^)"),
        };
        let rule = Rule::new(number_element(operands)?, annotation).with("m", outputs).with("w", width);
        Ok(sliding.complete(rule, &input.shape[1..], &filter.shape))
    }

    fn evaluate(&self, operands: &[Array], result: Blank) -> Result<Array> {
        let ConvOperands { input, filter } = ConvOperands::of(operands);
        let (&outputs, kernel) = filter.shape().split_last().expect("the rule asks for channels");
        let (rank, width) = (self.strides.len(), kernel.get(self.strides.len()).copied().unwrap_or(1));
        result.fill(|output| {
            let taps: Vec<_> = (0..filter.count() / outputs).map(|tap| coordinates(tap, kernel)).collect();
            for position in 0..output.count {
                let (index, channel) = (coordinates(position, &output.shape), position % outputs);
                let pairs = taps.iter().enumerate().map(|(number, tap)| {
                    let along = |axis: usize| {
                        index[axis + 1] * self.strides[axis] as usize + tap[axis] * self.dilations[axis] as usize
                    };
                    let pixel = (0..rank).fold(index[0], |pixel, axis| pixel * input.shape()[axis + 1] + along(axis));
                    let read = channel / (width * self.multiplier as usize) * width + number % width;
                    (pixel * input.shape()[rank + 1] + read, number * outputs + channel)
                });
                output.push(dot(input, filter, pairs));
            }
        })
    }

    fn cost(&self, operands: &[TensorType], result: &TensorType) -> Cost {
        // Each element is read from memory for one multiply-add, as in an elementwise op.
        let filter = &ConvOperands::of(operands).filter.shape;
        Cost::Elements([&result.shape, &filter[..filter.len() - 1]].concat())
    }
}

/// How a kernel moves over the spatial axes.
struct Sliding<'a> {
    strides: &'a [i64],
    dilations: &'a [i64],
}

impl Sliding<'_> {
    /// Takes the number of spatial axes of each operand.
    fn check_ranks(&self, input: Option<usize>, filter: Option<usize>) -> Result<()> {
        let rank = self.strides.len();
        let fits = rank > 0 && [Some(self.dilations.len()), input, filter] == [Some(rank); 3];
        ensure!(fits, "needs a stride and a dilation for each spatial axis of its input and filter");
        Ok(())
    }

    fn is_positive(&self) -> bool {
        self.strides.iter().chain(self.dilations).all(|&step| step > 0)
    }

    /// The spatial axes of the input, the filter and the result, for an annotation.
    fn axes(&self) -> [String; 3] {
        let rank = self.strides.len();
        let sizes = (0..rank).map(|a| format!("{{(i{a} - dilation{a}*(k{a} - 1) - 1)//stride{a} + 1}}"));
        let [image, kernel] = ["i", "k"].map(|prefix| Axes::named(prefix, rank).all_marked("^").text());
        [image, kernel, Axes(sizes.collect()).text()]
    }

    /// Adds what [`Self::axes`] names and needs. Both shapes start with the spatial axes.
    fn complete(&self, rule: Rule, image: &[Expr], kernel: &[Expr]) -> Rule {
        (0..self.strides.len()).fold(rule, |rule, axis| {
            let reach = (&kernel[axis] - 1) * self.dilations[axis];
            rule.with(&format!("stride{axis}"), self.strides[axis])
                .with(&format!("dilation{axis}"), self.dilations[axis])
                .needs(image[axis].above(reach), "needs an input at least as large as its kernel")
        })
    }
}
