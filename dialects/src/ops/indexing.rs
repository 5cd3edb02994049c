//! Gather and scatter. Their indices are checked even if the result is empty.

use std::collections::BTreeMap;

use super::definition::prelude::*;
use super::{GatherOp, ScatterOp};
use crate::reference::block;

named_operands!(GatherOperands { source; rest indices });
named_operands!(ScatterOperands { updates, base; rest indices });

impl Stored for GatherOp {
    fn read(op: Reader<'_>) -> Result<Self> {
        Ok(Self { wrap: op.has("wrap") })
    }

    fn write(&self, attributes: &mut Writer<'_>) {
        attributes.flag("wrap", self.wrap);
    }

    fn sizes(&mut self) -> Vec<&mut Expr> {
        Vec::new()
    }
}

impl PureOp for GatherOp {
    fn flags() -> Flags {
        Flags { role: Role::Selection, operands: 2..=usize::MAX, rereads: true }
    }

    fn computes(&self) -> bool {
        false
    }

    fn rule(&self, operands: &[TensorType], _: &Facts) -> Result<Rule> {
        let GatherOperands { source, indices } = GatherOperands::of(operands);
        let (whole, indices, picked) = indexing(source, &indices, "")?;
        Ok(Rule::new(source.element, format!("{whole}, {indices} -> {picked}")))
    }

    fn evaluate(&self, operands: &[Array], result: Blank) -> Result<Array> {
        let (GatherOperands { source, indices }, mut output) = (GatherOperands::of(operands), result.start()?);
        for element in 0..indices[0].count() {
            output.bytes.extend_from_slice(block(source, indices.len(), picked(source, &indices, element, self.wrap)?));
        }
        Ok(output.finish())
    }

    fn cost(&self, _: &[TensorType], result: &TensorType) -> Cost {
        Cost::of_each(result)
    }
}

impl Stored for ScatterOp {
    fn read(op: Reader<'_>) -> Result<Self> {
        Ok(Self { combiner: op.has("combiner").then(|| op.combiner()).transpose()?, wrap: op.has("wrap") })
    }

    fn write(&self, attributes: &mut Writer<'_>) {
        attributes.optional_text("combiner", self.combiner.as_ref()).flag("wrap", self.wrap);
    }

    fn sizes(&mut self) -> Vec<&mut Expr> {
        Vec::new()
    }
}

impl PureOp for ScatterOp {
    fn flags() -> Flags {
        Flags { role: Role::Anchor { has_epilogue: false }, operands: 3..=usize::MAX, rereads: false }
    }

    fn computes(&self) -> bool {
        self.combiner.is_some()
    }

    fn rule(&self, operands: &[TensorType], _: &Facts) -> Result<Rule> {
        let ScatterOperands { updates, base, indices } = ScatterOperands::of(operands);
        let element = common_element([updates, base])?;
        self.combiner.map(|combiner| folded_element(updates, combiner)).transpose()?;
        let (whole, indices, picked) = indexing(base, &indices, "^")?;
        Ok(Rule::new(element, format!("{picked}, {whole}, {indices} -> {whole}")))
    }

    fn evaluate(&self, operands: &[Array], result: Blank) -> Result<Array> {
        let (ScatterOperands { updates, base, indices }, mut output) = (ScatterOperands::of(operands), result.start()?);
        let (element, width) = (base.element(), base.element().bytes());
        let length: usize = base.shape()[indices.len()..].iter().product();
        output.bytes.extend_from_slice(base.bytes());
        // Totals stay unrounded until the last update, as in any fold.
        let mut totals = BTreeMap::new();
        for update in 0..indices[0].count() {
            let first = picked(base, &indices, update, self.wrap)? * length;
            let Some(combiner) = self.combiner else {
                let bytes = block(updates, indices[0].shape().len(), update);
                output.bytes[first * width..][..bytes.len()].copy_from_slice(bytes);
                continue;
            };
            for offset in 0..length {
                let total = totals.entry(first + offset).or_insert_with(|| Number::at(base, first + offset));
                *total = combiner.combine(element, *total, Number::at(updates, update * length + offset));
            }
        }
        for (position, total) in totals {
            output.bytes[position * width..][..width].copy_from_slice(&total.to_bits(element).to_le_bytes()[..width]);
        }
        Ok(output.finish())
    }

    fn cost(&self, operands: &[TensorType], result: &TensorType) -> Cost {
        Cost::Elements(vec![result.count().maximum(ScatterOperands::of(operands).updates.count())])
    }
}

/// The annotation operands for an indexed tensor, its indices, and the elements that they pick. `mark` is for
/// the axes of the indices.
fn indexing(indexed: &TensorType, indices: &[&TensorType], mark: &str) -> Result<(String, String, String)> {
    ensure!(indices.iter().all(|ty| ty.element == Element::I64), "needs i64 indices");
    let rank = indexed.shape.len();
    ensure!(indices.len() <= rank, "has {} indices for {rank} axes", indices.len());
    let rest = Axes::named("a", rank - indices.len()).0;
    let positions = Axes::named("p", indices[0].shape.len()).all_marked(mark);
    let whole = Axes([Axes::named("n", indices.len()).all_marked("^").0, rest.clone()].concat());
    let each = vec![positions.text(); indices.len()].join(", ");
    Ok((whole.text(), each, Axes([positions.0, rest].concat()).text()))
}

/// The row-major position, among the leading axes of `indexed`, that the indices name at one of their elements.
fn picked(indexed: &Array, indices: &[&Array], element: usize, wrap: bool) -> Result<usize> {
    indices.iter().zip(indexed.shape()).try_fold(0, |position, (indices, &size)| {
        let index = indices.i64_at(element);
        let from_start = if wrap && index < 0 { index + size as i64 } else { index };
        match usize::try_from(from_start) {
            Ok(index) if index < size => Ok(position * size + index),
            _ => Err(Diagnostic::error(format!("index {index} is out of range for an axis of size {size}"))),
        }
    })
}
