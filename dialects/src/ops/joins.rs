//! Ops that make one axis longer.

use super::definition::prelude::*;
use super::{ConcatOp, PadOp};
use crate::reference::block;

named_operands!(PadOperands { input, fill });

impl Stored for PadOp {
    fn read(op: Reader<'_>) -> Result<Self> {
        Ok(Self { axis: op.axis()?, before: op.parsed("before")?, after: op.parsed("after")? })
    }

    fn write(&self, attributes: &mut Writer<'_>) {
        attributes.axis(self.axis).text("before", &self.before).text("after", &self.after);
    }

    fn sizes(&mut self) -> Vec<&mut Expr> {
        vec![&mut self.before, &mut self.after]
    }
}

impl PureOp for PadOp {
    fn flags() -> Flags {
        Flags { role: Role::Selection, operands: 2..=2, rereads: false }
    }

    fn computes(&self) -> bool {
        false
    }

    fn rule(&self, operands: &[TensorType], _: &Facts) -> Result<Rule> {
        let PadOperands { input, fill } = PadOperands::of(operands);
        common_element(operands)?;
        ensure!(fill.shape.is_empty(), "fills with a scalar, not {fill}");
        Ok(Rule::resizing(input, self.axis, ", 1", "{before + n + after}")?
            .with("before", &self.before)
            .with("after", &self.after)
            .needs(self.before.at_least(0), "cannot add a negative amount")
            .needs(self.after.at_least(0), "cannot add a negative amount"))
    }

    fn evaluate(&self, operands: &[Array], result: Blank) -> Result<Array> {
        let PadOperands { input, fill } = PadOperands::of(operands);
        result.fill(|output| {
            let inner: usize = output.shape[self.axis + 1..].iter().product();
            for outer in 0..output.shape[..self.axis].iter().product() {
                output.repeat(fill.bytes(), known(&self.before) as usize * inner);
                output.bytes.extend_from_slice(block(input, self.axis, outer));
                output.repeat(fill.bytes(), known(&self.after) as usize * inner);
            }
        })
    }

    fn cost(&self, _: &[TensorType], result: &TensorType) -> Cost {
        Cost::of_each(result)
    }
}

impl Stored for ConcatOp {
    fn read(op: Reader<'_>) -> Result<Self> {
        Ok(Self { axis: op.axis()? })
    }

    fn write(&self, attributes: &mut Writer<'_>) {
        attributes.axis(self.axis);
    }

    fn sizes(&mut self) -> Vec<&mut Expr> {
        Vec::new()
    }
}

impl PureOp for ConcatOp {
    fn flags() -> Flags {
        Flags { role: Role::Selection, operands: 1..=usize::MAX, rereads: false }
    }

    fn computes(&self) -> bool {
        false
    }

    fn rule(&self, operands: &[TensorType], _: &Facts) -> Result<Rule> {
        let axis = self.axis;
        let axes = Axes::of(&operands[0]);
        let inputs: Result<Vec<_>> =
            (0..operands.len()).map(|part| Ok(axes.with(axis, &format!("n{part}^"))?.text())).collect();
        let total = Expr::sum(operands.iter().filter_map(|ty| ty.shape.get(axis)));
        let annotation = format!("{} -> {}", inputs?.join(", "), axes.with(axis, "{total}")?.text());
        Ok(Rule::new(common_element(operands)?, annotation).with("total", total))
    }

    fn evaluate(&self, operands: &[Array], result: Blank) -> Result<Array> {
        result.fill(|output| {
            for outer in 0..output.shape[..self.axis].iter().product() {
                operands.iter().for_each(|part| output.bytes.extend_from_slice(block(part, self.axis, outer)));
            }
        })
    }

    fn cost(&self, _: &[TensorType], result: &TensorType) -> Cost {
        Cost::of_each(result)
    }
}
