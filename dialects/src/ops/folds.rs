//! Reductions and scans.

use super::definition::prelude::*;
use super::{ReduceOp, ScanOp};
use crate::reference::{DimValues, evaluate, rows};

impl Stored for ReduceOp {
    fn read(op: Reader<'_>) -> Result<Self> {
        Ok(Self { combiner: op.combiner()?, axes: op.axes("axes")? })
    }

    fn write(&self, attributes: &mut Writer<'_>) {
        attributes.text("combiner", &self.combiner).axes("axes", &self.axes);
    }

    fn sizes(&mut self) -> Vec<&mut Expr> {
        Vec::new()
    }
}

impl PureOp for ReduceOp {
    fn flags() -> Flags {
        Flags { role: Role::Reduction, operands: 1..=1, rereads: false }
    }

    fn computes(&self) -> bool {
        true
    }

    fn rule(&self, operands: &[TensorType], _: &Facts) -> Result<Rule> {
        let (input, combiner, folded) = (&operands[0], self.combiner, &self.axes);
        ensure!(folded.is_sorted_by(|a, b| a < b), "needs ascending axes, but has {folded:?}");
        let mark = if combiner == Combiner::Add { "+" } else { "^" };
        let mut axes = Axes::of(input);
        for &axis in folded {
            axes = axes.with(axis, &format!("r{axis}{mark}"))?;
        }
        let kept = Axes(axes.0.iter().filter(|atom| !atom.ends_with(mark)).cloned().collect());
        Ok(Rule::new(folded_element(input, combiner)?, format!("{} -> {}", axes.text(), kept.text())))
    }

    fn evaluate(&self, operands: &[Array], result: Blank) -> Result<Array> {
        let (input, element) = (&operands[0], result.element);
        let kept = (0..input.shape().len()).filter(|axis| !self.axes.contains(axis));
        let folded_last = Kind::Transpose(kept.chain(self.axes.iter().copied()).collect());
        let rows = evaluate(&folded_last, operands, &DimValues::new())?;
        let identity = Number::at(&self.combiner.identity(element), 0);
        result.fill(|output| {
            let length = input.count() / output.count;
            for row in 0..output.count {
                let numbers = (0..length).map(|column| Number::at(&rows, row * length + column));
                output.push(numbers.fold(identity, |total, number| self.combiner.combine(element, total, number)));
            }
        })
    }

    fn cost(&self, operands: &[TensorType], _: &TensorType) -> Cost {
        Cost::of_each(&operands[0])
    }
}

impl Stored for ScanOp {
    fn read(op: Reader<'_>) -> Result<Self> {
        Ok(Self { combiner: op.combiner()? })
    }

    fn write(&self, attributes: &mut Writer<'_>) {
        attributes.text("combiner", &self.combiner);
    }

    fn sizes(&mut self) -> Vec<&mut Expr> {
        Vec::new()
    }
}

impl PureOp for ScanOp {
    fn flags() -> Flags {
        Flags { role: Role::Anchor { has_epilogue: true }, operands: 1..=1, rereads: false }
    }

    fn computes(&self) -> bool {
        true
    }

    fn rule(&self, operands: &[TensorType], _: &Facts) -> Result<Rule> {
        Ok(Rule::new(folded_element(&operands[0], self.combiner)?, "* n^ -> * n^"))
    }

    fn evaluate(&self, operands: &[Array], result: Blank) -> Result<Array> {
        let identity = Number::at(&self.combiner.identity(result.element), 0);
        result.fill(|output| {
            for row in rows(&operands[0]) {
                let mut total = identity;
                for number in row {
                    total = self.combiner.combine(output.element, total, number);
                    output.push(total);
                }
            }
        })
    }

    fn cost(&self, _: &[TensorType], result: &TensorType) -> Cost {
        Cost::of_each(result)
    }
}
