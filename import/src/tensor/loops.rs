//! Loops, and what every op with regions needs.

use dynopt_dialects::ir::Op;
use dynopt_dialects::{Element, Kind, Result};
use dynopt_shapes::Expr;

use super::{Emitter, Tensor};

impl<'e> Emitter<'e> {
    pub fn end_region(&self, results: &[Tensor<'e>]) {
        self.builder().create(&Kind::Yield, &results.iter().map(|tensor| tensor.value).collect::<Vec<_>>(), &[]);
    }

    pub fn results_of(&'e self, op: Op<'e>) -> Vec<Tensor<'e>> {
        op.results().into_iter().map(|result| self.wrap(result)).collect()
    }

    /// Carries values, which keep their types, through `body` for as long as `test` gives true.
    pub fn repeat_while(
        &'e self,
        initial: &[Tensor<'e>],
        test: impl FnOnce(Vec<Tensor<'e>>) -> Result<Tensor<'e>>,
        body: impl FnOnce(Vec<Tensor<'e>>) -> Result<Vec<Tensor<'e>>>,
    ) -> Result<Vec<Tensor<'e>>> {
        let (values, types): (Vec<_>, Vec<_>) = initial.iter().map(|tensor| (tensor.value, tensor.ty())).unzip();
        let op = self.builder().create(&Kind::While, &values, &types);
        let carried = |region: usize| {
            let argument =
                |value: &Tensor<'e>| op.blocks()[region].add_argument(value.value.mlir_type(), op.location());
            initial.iter().map(|value| self.wrap(argument(value))).collect()
        };
        self.inside(op, 0, || {
            self.end_region(&[test(carried(0))?.cast(Element::Bool).reshape(&[])?]);
            Ok(())
        })?;
        self.inside(op, 1, || {
            let next = body(carried(1))?;
            ensure!(
                next.len() == types.len(),
                "the loop carries {} values, but its body gives {}",
                types.len(),
                next.len()
            );
            for (next, ty) in next.iter().map(|next| next.ty()).zip(&types) {
                ensure!(
                    next.element == ty.element && next.shape.len() == ty.shape.len(),
                    "the loop turns {ty} into {next}"
                );
                for (size, kept) in next.shape.iter().zip(&ty.shape) {
                    self.assert(&size.equals(kept), "a loop must keep the shapes of the values that it carries")?;
                }
            }
            self.end_region(&next);
            Ok(())
        })?;
        Ok(self.results_of(op))
    }

    /// Carries values through `body` a number of times. It also gets the number of the turn, from 0.
    pub fn repeat(
        &'e self,
        times: &Expr,
        initial: &[Tensor<'e>],
        body: impl FnOnce(Tensor<'e>, Vec<Tensor<'e>>) -> Result<Vec<Tensor<'e>>>,
    ) -> Result<Vec<Tensor<'e>>> {
        let counted = [&[self.tensor(0, Element::I64)], initial].concat();
        let turn =
            |carried: Vec<Tensor<'e>>| Ok([vec![carried[0] + 1], body(carried[0], carried[1..].to_vec())?].concat());
        Ok(self.repeat_while(&counted, |carried| Ok(carried[0].lt(times)), turn)?.split_off(1))
    }
}
