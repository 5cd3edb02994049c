//! Loops, and what every op with regions needs.

use dynopt_dialects::ir::Op;
use dynopt_dialects::{Element, Kind, Result, TensorType};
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

    /// As [`Self::repeat`], for a body that also gives one row of each of some results. It gives the last carried
    /// values, and those results. The body is emitted twice, the first time only to learn the types of the rows.
    pub fn repeat_stacking(
        &'e self,
        times: &Expr,
        initial: &[Tensor<'e>],
        body: impl Fn(Tensor<'e>, Vec<Tensor<'e>>) -> Result<(Vec<Tensor<'e>>, Vec<Tensor<'e>>)>,
    ) -> Result<(Vec<Tensor<'e>>, Vec<Tensor<'e>>)> {
        let row_types = self.try_out(|| {
            let turn = self.unknown(&TensorType::new(Element::I64, Vec::new()));
            let (_, rows) = body(turn, initial.iter().map(|value| self.unknown(&value.ty())).collect())?;
            Ok(rows.iter().map(|row| row.ty()).collect::<Vec<_>>())
        })?;
        let sizes: Vec<_> = row_types.iter().flat_map(|ty| ty.shape.clone()).collect();
        let mut measured = Vec::new();
        if !sizes.iter().all(|size| self.has_value(size)) {
            // The data gives a size, which must be the same in every turn. So one turn, if there is any, measures it.
            measured =
                self.repeat(&times.minimum(1), &vec![self.tensor(0, Element::I64); sizes.len()], |turn, _| {
                    let (_, rows) = body(turn, initial.to_vec())?;
                    Ok(rows.iter().flat_map(|row| row.shape()).map(|size| self.tensor(size, Element::I64)).collect())
                })?;
        }
        let outside = |(position, size): (usize, Expr)| {
            if self.has_value(&size) { Ok(size) } else { self.new_dim(measured[position], None) }
        };
        let (mut carried, mut sizes) = (initial.to_vec(), sizes.into_iter().enumerate().map(outside));
        for ty in row_types {
            let shape = std::iter::once(Ok(times.clone())).chain(sizes.by_ref().take(ty.shape.len()));
            carried.push(self.full(&shape.collect::<Result<Vec<_>>>()?, 0, ty.element)?);
        }
        let mut last = self.repeat(times, &carried, |turn, mut state| {
            let stacks = state.split_off(initial.len());
            let (next, rows) = body(turn, state)?;
            for (stack, row) in stacks.iter().zip(&rows) {
                for (size, kept) in row.shape().iter().zip(&stack.shape()[1..]) {
                    self.assert(&size.equals(kept), "the rows that a loop stacks must have one shape")?;
                }
            }
            let stacks = stacks.iter().zip(rows).map(|(stack, row)| stack.scatter(&[turn], row, None, false));
            next.into_iter().map(Ok).chain(stacks).collect()
        })?;
        let stacks = last.split_off(initial.len());
        Ok((last, stacks))
    }

    /// Emits into the body of a loop that is then erased. No tensor may be kept from there.
    pub fn try_out<T>(&self, emit: impl FnOnce() -> Result<T>) -> Result<T> {
        let draft = self.builder().create(&Kind::While, &[], &[]);
        let outcome = self.inside(draft, 1, emit);
        draft.erase();
        Ok(outcome?.expect("a loop's body can be reached"))
    }

    /// A value of which only the type is known. It is for use within [`Self::try_out`].
    pub fn unknown(&'e self, ty: &TensorType) -> Tensor<'e> {
        self.create(Kind::While, &[], ty.clone())
    }
}
