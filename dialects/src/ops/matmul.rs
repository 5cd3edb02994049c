//! Matrix products. Sums are kept in the element type of the result, but in f32 for half floats.

use super::definition::prelude::*;
use super::{MatmulOp, WideMatmulOp};
use crate::reference::{dot, matrix_sizes};

named_operands!(
/// Those of any op whose role is [`Role::Product`]. For `dyn.winograd` they are the image and the filter.
ProductOperands { lhs, rhs });

impl Stored for MatmulOp {
    fn read(_: Reader<'_>) -> Result<Self> {
        Ok(Self {})
    }

    fn write(&self, _: &mut Writer<'_>) {}

    fn sizes(&mut self) -> Vec<&mut Expr> {
        Vec::new()
    }
}

impl PureOp for MatmulOp {
    fn flags() -> Flags {
        Flags { role: Role::Product, operands: 2..=2, rereads: true }
    }

    fn computes(&self) -> bool {
        true
    }

    fn rule(&self, operands: &[TensorType], _: &Facts) -> Result<Rule> {
        Ok(Rule::new(number_element(operands)?, "* m k+, * k+ n -> * m n"))
    }

    fn evaluate(&self, operands: &[Array], result: Blank) -> Result<Array> {
        multiply(operands, result)
    }

    fn cost(&self, operands: &[TensorType], result: &TensorType) -> Cost {
        product_cost(operands, result)
    }
}

impl Stored for WideMatmulOp {
    fn read(_: Reader<'_>) -> Result<Self> {
        Ok(Self {})
    }

    fn write(&self, _: &mut Writer<'_>) {}

    fn sizes(&mut self) -> Vec<&mut Expr> {
        Vec::new()
    }
}

impl PureOp for WideMatmulOp {
    fn flags() -> Flags {
        Flags { role: Role::Product, operands: 2..=2, rereads: true }
    }

    fn computes(&self) -> bool {
        // The kernel multiplies bf16 as it is, so no pass needs to widen it.
        false
    }

    fn rule(&self, operands: &[TensorType], _: &Facts) -> Result<Rule> {
        let element = common_element(operands)?;
        ensure!(element == Element::BF16, "works on bf16, not {element}");
        Ok(Rule::new(Element::F32, "m k+, k+ n -> m n"))
    }

    fn evaluate(&self, operands: &[Array], result: Blank) -> Result<Array> {
        multiply(operands, result)
    }

    fn cost(&self, operands: &[TensorType], result: &TensorType) -> Cost {
        product_cost(operands, result)
    }
}

pub(super) fn multiply(operands: &[Array], result: Blank) -> Result<Array> {
    let ProductOperands { lhs, rhs } = ProductOperands::of(operands);
    result.fill(|output| {
        let ([rows, depth], [_, columns]) = (matrix_sizes(lhs), matrix_sizes(rhs));
        for position in 0..output.count {
            let (row, column) = (position / columns, position % columns);
            let matrix = row / rows;
            let pairs = (0..depth).map(|step| (row * depth + step, (matrix * depth + step) * columns + column));
            output.push(dot(lhs, rhs, pairs));
        }
    })
}

pub(super) fn product_cost(operands: &[TensorType], result: &TensorType) -> Cost {
    Cost::MultiplyAdds(result.shape.iter().chain(ProductOperands::of(operands).lhs.shape.last()).cloned().collect())
}
