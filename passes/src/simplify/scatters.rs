//! A scatter along inner axes, which is written between two transposes, as one that needs neither. It can then run in
//! place.

use dynopt_dialects::ir::Value;
use dynopt_dialects::{Kind, Opcode, Result, ScatterOperands};
use dynopt_shapes::Expr;

use super::{Replacement, Simplifier};
use crate::patterns::{as_transpose, inverse, permuted};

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

    /// Each element's position along one axis.
    pub fn counter(&mut self, shape: &[Expr], axis: usize) -> Result<Value<'c>> {
        let mut column = vec![Expr::int(1); shape.len() - axis];
        column[0] = shape[axis].clone();
        let iota = self.build(Kind::Iota(shape[axis].clone()), &[])?;
        self.view(iota, &[Kind::Reshape(column), Kind::Broadcast(shape.to_vec())])
    }
}
