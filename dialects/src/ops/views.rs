//! Views, whose every result element is an element of their operand. A kernel reads through them and copies nothing.

use dynopt_shapes::Truth;

use super::definition::prelude::*;
use super::splits::{Splitting, broadcast_like, factored_reshape};
use super::{BroadcastOp, ReshapeOp, SliceOp, TransposeOp, WindowOp};
use crate::reference::{copy_strided, strides_of};

impl Stored for BroadcastOp {
    fn read(op: Reader<'_>) -> Result<Self> {
        Ok(Self { shape: op.result_shape()? })
    }

    fn write(&self, _: &mut Writer<'_>) {}

    fn sizes(&mut self) -> Vec<&mut Expr> {
        self.shape.iter_mut().collect()
    }
}

impl PureOp for BroadcastOp {
    fn flags() -> Flags {
        Flags { role: Role::View, operands: 1..=1, rereads: true }
    }

    fn computes(&self) -> bool {
        false
    }

    fn rule(&self, operands: &[TensorType], facts: &Facts) -> Result<Rule> {
        let (input, shape) = (&operands[0], &self.shape);
        ensure!(input.shape.len() <= shape.len(), "cannot drop axes");
        let mut rule = Rule::sized(input.element, &Axes::of(input).all_marked("^").text(), shape);
        for (from, to) in input.shape.iter().rev().zip(shape.iter().rev()) {
            if from != to && from.as_int() != Some(1) {
                let possible: Vec<_> = [from.equals(to), from.equals(1)]
                    .into_iter()
                    .filter(|claim| facts.prove(claim) != Truth::False)
                    .collect();
                let claim = if possible.len() == 1 {
                    possible[0].clone()
                } else {
                    Claim::Or(vec![from.equals(to), from.equals(1)])
                };
                rule = rule.needs(claim, "can only stretch an axis of size 1");
            }
        }
        Ok(rule)
    }

    fn splitting(&self, operands: &[TensorType], _: &Facts) -> Result<Splitting> {
        Ok(broadcast_like(&operands[0].shape, &self.shape))
    }

    fn evaluate(&self, operands: &[Array], result: Blank) -> Result<Array> {
        let input = &operands[0];
        result.fill(|output| {
            let kept = strides_of(input)
                .into_iter()
                .zip(input.shape())
                .map(|(stride, &size)| if size == 1 { 0 } else { stride });
            let strides: Vec<_> =
                std::iter::repeat_n(0, output.shape.len() - input.shape().len()).chain(kept).collect();
            copy_strided(input, 0, &strides, output);
        })
    }

    fn cost(&self, _: &[TensorType], _: &TensorType) -> Cost {
        Cost::Free
    }
}

impl Stored for ReshapeOp {
    fn read(op: Reader<'_>) -> Result<Self> {
        Ok(Self { shape: op.result_shape()? })
    }

    fn write(&self, _: &mut Writer<'_>) {}

    fn sizes(&mut self) -> Vec<&mut Expr> {
        self.shape.iter_mut().collect()
    }
}

impl PureOp for ReshapeOp {
    fn flags() -> Flags {
        Flags { role: Role::View, operands: 1..=1, rereads: false }
    }

    fn computes(&self) -> bool {
        false
    }

    /// A size that merges axes is written as their product, which needs no proof that it is not negative.
    fn rule(&self, operands: &[TensorType], facts: &Facts) -> Result<Rule> {
        let (input, shape) = (&operands[0], &self.shape);
        let count = |shape: &[Expr]| facts.simplify(&Expr::product(shape));
        let (axes, rank) = (Axes::of(input).all_marked("^"), input.shape.len());
        let (mut rule, mut result) = (Rule::new(input.element, ""), Axes(Vec::new()));
        for (axis, size) in shape.iter().enumerate() {
            let mut runs = (0..rank).flat_map(|first| (first + 2..=rank).map(move |end| first..end));
            let is_simple = size.as_int().is_some() || size.as_dim().is_some();
            if let Some(run) = runs.find(|run| !is_simple && count(&input.shape[run.clone()]) == *size) {
                result.0.push(format!("({})", axes.0[run].join(" ")));
            } else {
                result.0.push(format!("{{size{axis}}}"));
                rule = rule.with(&format!("size{axis}"), size).needs(size.at_least(0), "cannot give a negative size");
            }
        }
        rule.annotation = format!("{} -> {}", axes.text(), result.text());
        Ok(rule.needs(count(&input.shape).equals(count(shape)), "must keep the number of elements"))
    }

    fn splitting(&self, operands: &[TensorType], facts: &Facts) -> Result<Splitting> {
        Ok(factored_reshape(&operands[0].shape, &self.shape, facts))
    }

    fn evaluate(&self, operands: &[Array], result: Blank) -> Result<Array> {
        Ok(operands[0].reshaped(result.shape).expect("the rule compares the counts"))
    }

    fn cost(&self, _: &[TensorType], _: &TensorType) -> Cost {
        Cost::Free
    }
}

impl Stored for TransposeOp {
    fn read(op: Reader<'_>) -> Result<Self> {
        Ok(Self { order: op.axes("order")? })
    }

    fn write(&self, attributes: &mut Writer<'_>) {
        attributes.axes("order", &self.order);
    }

    fn sizes(&mut self) -> Vec<&mut Expr> {
        Vec::new()
    }
}

impl PureOp for TransposeOp {
    fn flags() -> Flags {
        Flags { role: Role::View, operands: 1..=1, rereads: false }
    }

    fn computes(&self) -> bool {
        false
    }

    fn rule(&self, operands: &[TensorType], _: &Facts) -> Result<Rule> {
        let (input, order) = (&operands[0], &self.order);
        let axes = Axes::of(input);
        let is_permutation = order.len() == axes.0.len() && (0..order.len()).all(|axis| order.contains(&axis));
        ensure!(is_permutation, "must list each of {} axes once, but has {order:?}", axes.0.len());
        let result = Axes(order.iter().map(|&axis| axes.0[axis].clone()).collect());
        Ok(Rule::new(input.element, format!("{} -> {}", axes.text(), result.text())))
    }

    fn evaluate(&self, operands: &[Array], result: Blank) -> Result<Array> {
        let (input, strides) = (&operands[0], strides_of(&operands[0]));
        let strides: Vec<_> = self.order.iter().map(|&axis| strides[axis]).collect();
        result.fill(|output| copy_strided(input, 0, &strides, output))
    }

    fn cost(&self, _: &[TensorType], _: &TensorType) -> Cost {
        Cost::Free
    }
}

impl Stored for SliceOp {
    fn read(op: Reader<'_>) -> Result<Self> {
        let axis = op.axis()?;
        Ok(Self { axis, start: op.parsed("start")?, size: op.result_size(axis)?, step: op.get("step")? })
    }

    fn write(&self, attributes: &mut Writer<'_>) {
        attributes.axis(self.axis).text("start", &self.start).set("step", &self.step);
    }

    fn sizes(&mut self) -> Vec<&mut Expr> {
        vec![&mut self.start, &mut self.size]
    }
}

impl PureOp for SliceOp {
    fn flags() -> Flags {
        Flags { role: Role::View, operands: 1..=1, rereads: false }
    }

    fn computes(&self) -> bool {
        false
    }

    fn rule(&self, operands: &[TensorType], _: &Facts) -> Result<Rule> {
        let (input, &Self { axis, ref start, ref size, step }) = (&operands[0], self);
        ensure!(step != 0, "cannot have step 0");
        let rule = Rule::resizing(input, axis, "", "{size}")?.with("size", size);
        let last = start + (size - 1) * step;
        let (low, high) = if step > 0 { (start, &last) } else { (&last, start) };
        let unless_empty = |claim| Claim::Or(vec![claim, size.equals(0)]);
        Ok(rule
            .needs(size.at_least(0), "cannot give a negative size")
            .needs(unless_empty(low.at_least(0)), "must not reach before the start of its axis")
            .needs(unless_empty(high.below(&input.shape[axis])), "must not reach past the end of its axis"))
    }

    fn evaluate(&self, operands: &[Array], result: Blank) -> Result<Array> {
        result.fill(|output| {
            let mut strides = strides_of(&operands[0]);
            let first = known(&self.start) as isize * strides[self.axis];
            // A stride can overflow only on an axis of size 1, where it is never used.
            strides[self.axis] = strides[self.axis].wrapping_mul(self.step as isize);
            copy_strided(&operands[0], first, &strides, output);
        })
    }

    fn cost(&self, _: &[TensorType], _: &TensorType) -> Cost {
        Cost::Free
    }
}

impl Stored for WindowOp {
    fn read(op: Reader<'_>) -> Result<Self> {
        Ok(Self {
            axis: op.axis()?,
            size: op.parsed("size")?,
            stride: op.get("stride")?,
            dilation: op.get("dilation")?,
        })
    }

    fn write(&self, attributes: &mut Writer<'_>) {
        attributes.axis(self.axis).text("size", &self.size).set("stride", &self.stride).set("dilation", &self.dilation);
    }

    fn sizes(&mut self) -> Vec<&mut Expr> {
        vec![&mut self.size]
    }
}

impl PureOp for WindowOp {
    fn flags() -> Flags {
        Flags { role: Role::View, operands: 1..=1, rereads: true }
    }

    fn computes(&self) -> bool {
        false
    }

    fn rule(&self, operands: &[TensorType], _: &Facts) -> Result<Rule> {
        let (input, &Self { axis, ref size, stride, dilation }) = (&operands[0], self);
        ensure!(stride > 0 && dilation > 0, "needs a positive stride and dilation");
        let mut rule = Rule::resizing(input, axis, "", "{(n - dilation*(size - 1) - 1)//stride + 1}")?;
        rule.annotation += " {size}";
        Ok(rule
            .with("size", size)
            .with("stride", stride)
            .with("dilation", dilation)
            .needs(size.at_least(0), "cannot give a negative size")
            .needs(input.shape[axis].above((size - 1) * dilation), "needs an axis at least as long as its window"))
    }

    fn evaluate(&self, operands: &[Array], result: Blank) -> Result<Array> {
        let mut strides = strides_of(&operands[0]);
        strides.push(strides[self.axis].wrapping_mul(self.dilation as isize));
        strides[self.axis] = strides[self.axis].wrapping_mul(self.stride as isize);
        result.fill(|output| copy_strided(&operands[0], 0, &strides, output))
    }

    fn cost(&self, _: &[TensorType], _: &TensorType) -> Cost {
        Cost::Free
    }
}
