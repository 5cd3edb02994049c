//! Sorting.

use super::ArgsortOp;
use super::definition::prelude::*;
use crate::reference::rows;

/// The passes of a merge sort over a row of ordinary length.
const PASSES: i64 = 16;

impl Stored for ArgsortOp {
    fn read(op: Reader<'_>) -> Result<Self> {
        Ok(Self { descending: op.has("descending") })
    }

    fn write(&self, attributes: &mut Writer<'_>) {
        attributes.flag("descending", self.descending);
    }

    fn sizes(&mut self) -> Vec<&mut Expr> {
        Vec::new()
    }
}

impl PureOp for ArgsortOp {
    fn flags() -> Flags {
        Flags { role: Role::Anchor { has_epilogue: true }, operands: 1..=1, rereads: false }
    }

    fn computes(&self) -> bool {
        true
    }

    fn rule(&self, _: &[TensorType], _: &Facts) -> Result<Rule> {
        Ok(Rule::new(Element::I64, "* n^ -> * n^"))
    }

    fn evaluate(&self, operands: &[Array], result: Blank) -> Result<Array> {
        result.fill(|output| {
            for row in rows(&operands[0]) {
                let mut positions: Vec<_> = (0..row.len()).collect();
                positions.sort_by(
                    |&a, &b| if self.descending { row[b].sort_order(row[a]) } else { row[a].sort_order(row[b]) },
                );
                positions.into_iter().for_each(|position| output.push(Number::Integer(position as i64)));
            }
        })
    }

    fn cost(&self, _: &[TensorType], result: &TensorType) -> Cost {
        Cost::Elements([&result.shape[..], &[PASSES.into()]].concat())
    }
}
