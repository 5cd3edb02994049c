//! Choices between long formulas, as special functions make between their ranges. A formula is skipped where no lane of a
//! vector takes it.

use std::collections::HashSet;

use dynopt_dialects::ir::{Op, Value};
use dynopt_passes::index::Index;

use super::elements::Elements;
use crate::code::Reg;

/// A shorter formula takes less time than a branch that is guessed wrong.
const LEAST_OPS: usize = 32;

/// If `choice` alone uses a long formula of elementwise ops for a value: the other values that the formula reads.
fn inputs_of_long_formula<'c>(value: Value<'c>, choice: Op<'c>) -> Option<Vec<Value<'c>>> {
    if value.users().len() > 1 {
        return None;
    }
    let (mut own, mut pending, mut read) = (HashSet::from([choice]), vec![value], Vec::new());
    // A value comes up once for each use, and so again when its last user has joined.
    while let Some(value) = pending.pop() {
        let is_own = |op: &Op<'c>| op.is_elementwise() && value.users().iter().all(|user| own.contains(user));
        match value.producer().filter(is_own) {
            Some(op) if own.insert(op) => pending.extend(op.operands()),
            Some(_) => {}
            None => read.push(value),
        }
    }
    read.retain(|value| value.producer().is_none_or(|op| !own.contains(&op)));
    (own.len() > LEAST_OPS).then_some(read)
}

impl<'c> Elements<'_, 'c> {
    /// The element of a `dyn.select`.
    pub fn choice(&mut self, op: Op<'c>, position: &[Index]) -> Reg<'c> {
        let condition = self.at(op.operand(0), position);
        let [chosen, other] = [(1, condition), (2, !condition)].map(|(operand, is_taken)| {
            let value = op.operand(operand);
            let Some(inputs) = (!self.kernel.device.is_gpu()).then(|| inputs_of_long_formula(value, op)).flatten()
            else {
                return self.at(value, position);
            };
            // Computed here, they serve other ops too.
            let lanes = inputs.into_iter().map(|input| self.at(input, position).lanes).max().unwrap_or(1);
            self.kernel
                .code
                .when_or(is_taken.any(), self.zero(value).splat(lanes), || self.nested().at(value, position))
        });
        chosen.when_or(condition, other)
    }
}
