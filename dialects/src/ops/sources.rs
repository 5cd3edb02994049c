//! Ops with no operands.

use melior::ir::attribute::DenseElementsAttribute;

use super::definition::prelude::*;
use super::{ConstantOp, IotaOp, SizeOp, WeightOp};
use crate::ir::Attr;

impl Stored for ConstantOp {
    fn read(op: Reader<'_>) -> Result<Self> {
        Ok(Self { shape: op.result_shape()?, value: op.get("value")? })
    }

    fn write(&self, attributes: &mut Writer<'_>) {
        let (ty, written) =
            (TensorType::new(self.value.element(), self.shape.clone()), self.value.write(attributes.context));
        if TensorType::of_array(&self.value) == ty {
            attributes.set("value", &written);
            return;
        }
        let one = DenseElementsAttribute::try_from(written).expect("arrays are written as dense attributes");
        let splat = DenseElementsAttribute::splat(ty.to_mlir(attributes.context), one.splat_value());
        attributes.set("value", &melior::ir::Attribute::from(splat));
    }

    fn sizes(&mut self) -> Vec<&mut Expr> {
        Vec::new()
    }
}

impl PureOp for ConstantOp {
    fn flags() -> Flags {
        Flags { role: Role::Source, operands: 0..=0, rereads: false }
    }

    fn computes(&self) -> bool {
        false
    }

    fn rule(&self, _: &[TensorType], _: &Facts) -> Result<Rule> {
        stored_data(self.value.element(), &self.shape)
    }

    fn evaluate(&self, _: &[Array], result: Blank) -> Result<Array> {
        if self.value.count() != 1 {
            return Ok(self.value.clone());
        }
        result.fill(|output| output.repeat(self.value.bytes(), output.count))
    }

    fn cost(&self, _: &[TensorType], _: &TensorType) -> Cost {
        Cost::Free
    }
}

impl Stored for WeightOp {
    fn read(op: Reader<'_>) -> Result<Self> {
        Ok(Self { key: op.get("key")?, element: op.result_element()?, shape: op.result_shape()? })
    }

    fn write(&self, attributes: &mut Writer<'_>) {
        attributes.text("key", &self.key);
    }

    fn sizes(&mut self) -> Vec<&mut Expr> {
        Vec::new()
    }
}

impl PureOp for WeightOp {
    fn flags() -> Flags {
        Flags { role: Role::Source, operands: 0..=0, rereads: false }
    }

    fn computes(&self) -> bool {
        false
    }

    fn rule(&self, _: &[TensorType], _: &Facts) -> Result<Rule> {
        stored_data(self.element, &self.shape)
    }

    fn evaluate(&self, _: &[Array], _: Blank) -> Result<Array> {
        Err(Diagnostic::error("dyn.weight cannot be evaluated alone"))
    }

    fn cost(&self, _: &[TensorType], _: &TensorType) -> Cost {
        Cost::Free
    }
}

impl Stored for SizeOp {
    fn read(op: Reader<'_>) -> Result<Self> {
        Ok(Self { value: op.parsed("value")? })
    }

    fn write(&self, attributes: &mut Writer<'_>) {
        attributes.text("value", &self.value);
    }

    fn sizes(&mut self) -> Vec<&mut Expr> {
        vec![&mut self.value]
    }
}

impl PureOp for SizeOp {
    fn flags() -> Flags {
        Flags { role: Role::Source, operands: 0..=0, rereads: false }
    }

    fn computes(&self) -> bool {
        false
    }

    fn rule(&self, _: &[TensorType], _: &Facts) -> Result<Rule> {
        Ok(Rule::new(Element::I64, "-> 1"))
    }

    fn evaluate(&self, _: &[Array], result: Blank) -> Result<Array> {
        result.fill(|output| output.push(Number::Integer(known(&self.value))))
    }

    fn cost(&self, _: &[TensorType], _: &TensorType) -> Cost {
        Cost::Free
    }
}

impl Stored for IotaOp {
    fn read(op: Reader<'_>) -> Result<Self> {
        Ok(Self { size: op.result_size(0)? })
    }

    fn write(&self, _: &mut Writer<'_>) {}

    fn sizes(&mut self) -> Vec<&mut Expr> {
        vec![&mut self.size]
    }
}

impl PureOp for IotaOp {
    fn flags() -> Flags {
        Flags { role: Role::Source, operands: 0..=0, rereads: false }
    }

    fn computes(&self) -> bool {
        false
    }

    fn rule(&self, _: &[TensorType], _: &Facts) -> Result<Rule> {
        Ok(Rule::sized(Element::I64, "", std::slice::from_ref(&self.size)))
    }

    fn evaluate(&self, _: &[Array], result: Blank) -> Result<Array> {
        result.fill(|output| (0..known(&self.size)).for_each(|position| output.push(Number::Integer(position))))
    }

    fn cost(&self, _: &[TensorType], _: &TensorType) -> Cost {
        Cost::Free
    }
}

fn stored_data(element: Element, shape: &[Expr]) -> Result<Rule> {
    ensure!(shape.iter().all(|size| size.as_int().is_some()), "must have a static shape");
    Ok(Rule::sized(element, "", shape))
}
