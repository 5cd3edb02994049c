//! Scatters in the form that runs best: with no transposes around them, so that they run in place, and with whole slices
//! for their updates, so that they run in vectors.

use dynopt_dialects::ir::Value;
use dynopt_dialects::{Kind, Opcode, Result, ScatterOperands};
use dynopt_shapes::Expr;

use super::{Replacement, Simplifier};
use crate::patterns::{Linear, as_transpose, broadcast_input, inverse, is_unit, permuted};

/// The new indices have an axis for each one that they count, and must stay within the limit on axes.
const MOST_AXES: usize = 16;

impl<'c> Simplifier<'_, 'c> {
    pub(super) fn scatter_untransposed(&mut self, kind: &Kind, operands: &[Value<'c>]) -> Replacement<'c> {
        let (Kind::Transpose(back), &[input]) = (kind, operands) else { return Ok(None) };
        let Some(scatter) = input.made_by(Opcode::Scatter).filter(|_| input.users().len() <= 1) else {
            return Ok(None);
        };
        let ScatterOperands { updates, base, indices } = ScatterOperands::of(scatter.operands());
        let base = as_transpose(base).filter(|(_, there)| *there == inverse(back) && updates.rank() <= MOST_AXES);
        let Some((base, there)) = base else { return Ok(None) };

        // Every axis before the last indexed one is now indexed too, by a counter.
        let (indexed, rest) = there.split_at(indices.len());
        let end = indexed.iter().max().map_or(0, |last| last + 1);
        let counted: Vec<_> = (0..end).filter(|axis| !indexed.contains(axis)).collect();
        let positions = indices[0].shape();
        let in_updates = |axis: usize| positions.len() + rest.iter().take_while(|&&other| other != axis).count();
        let leading = counted.iter().copied().map(in_updates).chain(0..positions.len());
        let updates =
            self.transpose(updates, &leading.chain((end..base.rank()).map(in_updates)).collect::<Vec<_>>())?;
        let shape = [permuted(&base.shape(), &counted), positions].concat();
        let index = |axis: usize| match indexed.iter().position(|&other| other == axis) {
            Some(number) => self.broadcast(indices[number], &shape),
            None => self.counter(&shape, counted.partition_point(|&other| other < axis)),
        };
        let indices = (0..end).map(index).collect::<Result<_>>()?;
        let kind = scatter.kind().expect("a scatter is a dyn op");
        self.build(kind, &ScatterOperands { updates, base, indices }.into_vec()).map(Some)
    }

    /// Drops a last index that only counts through its axis, while the others stay the same.
    pub(super) fn scatter_slices(&mut self, kind: &Kind, operands: &[Value<'c>]) -> Replacement<'c> {
        let (Kind::Scatter { .. }, [updates, base, others @ .., last]) = (kind, operands) else { return Ok(None) };
        let positions = last.shape();
        let Some((length, outer)) = positions.split_last().filter(|_| !others.is_empty()) else { return Ok(None) };
        let counts = |Linear { steps, offset }| {
            offset.as_int() == Some(0)
                && steps.split_last().is_some_and(|(&last, outer)| last == 1 && outer.iter().all(|&step| step == 0))
        };
        let repeated =
            |&index: &Value<'c>| broadcast_input(index).filter(|input| input.shape().last().is_none_or(is_unit));
        let Some(columns) = others.iter().map(repeated).collect::<Option<Vec<_>>>() else { return Ok(None) };
        if !(self.facts().equal(length, &base.shape()[others.len()])
            && Linear::of(*last, self.facts()).is_some_and(counts))
        {
            return Ok(None);
        }
        let shorter = |column: Value<'c>| {
            let shape = column.shape()[..column.rank().saturating_sub(1)].to_vec();
            self.view(column, &[Kind::Reshape(shape), Kind::Broadcast(outer.to_vec())])
        };
        let indices = columns.into_iter().map(shorter).collect::<Result<_>>()?;
        self.build(kind.clone(), &ScatterOperands { updates: *updates, base: *base, indices }.into_vec()).map(Some)
    }

    /// Each element's position along one axis.
    pub fn counter(&mut self, shape: &[Expr], axis: usize) -> Result<Value<'c>> {
        let mut column = vec![Expr::int(1); shape.len() - axis];
        column[0] = shape[axis].clone();
        let iota = self.build(Kind::Iota(shape[axis].clone()), &[])?;
        self.view(iota, &[Kind::Reshape(column), Kind::Broadcast(shape.to_vec())])
    }
}
