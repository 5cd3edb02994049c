//! Ops that work on each element alone. `map_fn.rs` has the functions.

use half::bf16;

use super::definition::prelude::*;
use super::map_fn::apply;
use super::{BitcastOp, CastOp, MapOp};

impl Stored for MapOp {
    fn read(op: Reader<'_>) -> Result<Self> {
        let unknown = |_| Diagnostic::error(format!("{} is not an elementwise function", op.0.name()));
        Ok(Self { function: op.0.mnemonic().parse().map_err(unknown)? })
    }

    fn write(&self, _: &mut Writer<'_>) {}

    fn sizes(&mut self) -> Vec<&mut Expr> {
        Vec::new()
    }
}

impl PureOp for MapOp {
    fn flags() -> Flags {
        Flags { role: Role::Elementwise, operands: 1..=usize::MAX, rereads: false }
    }

    fn computes(&self) -> bool {
        self.function != MapFn::Select
    }

    fn rule(&self, operands: &[TensorType], _: &Facts) -> Result<Rule> {
        let function = self.function;
        ensure!(operands.len() == function.arity(), "cannot take {} operands", operands.len());
        let is_select = function == MapFn::Select;
        ensure!(
            !is_select || operands[0].element == Element::Bool,
            "needs an i1 condition, not {}",
            operands[0].element
        );
        let element = common_element(&operands[usize::from(is_select)..])?;
        ensure!(function.accepts(element), "does not work on {element}");
        let result = if function.is_comparison() { Element::Bool } else { element };
        Ok(Rule::new(result, format!("{} -> *", vec!["*"; operands.len()].join(", "))))
    }

    fn evaluate(&self, operands: &[Array], result: Blank) -> Result<Array> {
        let function = self.function;
        result.fill(|output| {
            let (first, last) = (&operands[0], &operands[operands.len() - 1]);
            // Whole weights take these when a norm is folded into them.
            match (first.element(), function) {
                (Element::F32, MapFn::Mul) => return zip_floats(first, last, &mut output.bytes, |a, b| a * b),
                (Element::F32, MapFn::Div) => return zip_floats(first, last, &mut output.bytes, |a, b| a / b),
                _ => {}
            }
            let width = output.element.bytes();
            for position in 0..output.count {
                if function == MapFn::Select {
                    let chosen = if first.bits_at(position) != 0 { &operands[1] } else { last };
                    output.bytes.extend_from_slice(&chosen.bytes()[position * width..][..width]);
                } else {
                    output.push(apply(
                        function,
                        first.element(),
                        Number::at(first, position),
                        Number::at(last, position),
                    ));
                }
            }
        })
    }

    fn cost(&self, _: &[TensorType], result: &TensorType) -> Cost {
        Cost::of_each(result)
    }
}

fn zip_floats(a: &Array, b: &Array, results: &mut Vec<u8>, function: impl Fn(f32, f32) -> f32) {
    let pairs = a.bytes().as_chunks().0.iter().zip(b.bytes().as_chunks().0);
    results.extend(pairs.flat_map(|(&a, &b)| function(f32::from_le_bytes(a), f32::from_le_bytes(b)).to_le_bytes()));
}

impl Stored for CastOp {
    fn read(op: Reader<'_>) -> Result<Self> {
        Ok(Self { element: op.result_element()? })
    }

    fn write(&self, _: &mut Writer<'_>) {}

    fn sizes(&mut self) -> Vec<&mut Expr> {
        Vec::new()
    }
}

impl PureOp for CastOp {
    fn flags() -> Flags {
        Flags { role: Role::Elementwise, operands: 1..=1, rereads: false }
    }

    fn computes(&self) -> bool {
        false
    }

    fn rule(&self, _: &[TensorType], _: &Facts) -> Result<Rule> {
        Ok(Rule::new(self.element, "* -> *"))
    }

    fn evaluate(&self, operands: &[Array], result: Blank) -> Result<Array> {
        let input = &operands[0];
        result.fill(|output| match (input.element(), self.element) {
            // Whole models' weights take this cast when they are packed.
            (Element::F32, Element::BF16) => {
                let rounded = |&bytes| bf16::from_f32(f32::from_le_bytes(bytes)).to_le_bytes();
                output.bytes.extend(input.bytes().as_chunks().0.iter().flat_map(rounded));
            }
            _ => (0..output.count).for_each(|position| output.push(Number::at(input, position))),
        })
    }

    fn cost(&self, _: &[TensorType], result: &TensorType) -> Cost {
        Cost::of_each(result)
    }
}

impl Stored for BitcastOp {
    fn read(op: Reader<'_>) -> Result<Self> {
        Ok(Self { element: op.result_element()? })
    }

    fn write(&self, _: &mut Writer<'_>) {}

    fn sizes(&mut self) -> Vec<&mut Expr> {
        Vec::new()
    }
}

impl PureOp for BitcastOp {
    fn flags() -> Flags {
        Flags { role: Role::Elementwise, operands: 1..=1, rereads: false }
    }

    fn computes(&self) -> bool {
        false
    }

    fn rule(&self, operands: &[TensorType], _: &Facts) -> Result<Rule> {
        let (from, to) = (operands[0].element, self.element);
        ensure!(from.bytes() == to.bytes() && ![from, to].contains(&Element::Bool), "cannot read {from} as {to}");
        Ok(Rule::new(to, "* -> *"))
    }

    fn evaluate(&self, operands: &[Array], result: Blank) -> Result<Array> {
        result.fill(|output| output.bytes.extend(operands[0].bytes()))
    }

    fn cost(&self, _: &[TensorType], result: &TensorType) -> Cost {
        Cost::of_each(result)
    }
}
