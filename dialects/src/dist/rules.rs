//! The shape rule of the primitives, as one rank sees it.

use dynopt_shapes::{Claim, Expr, Facts, Truth};

use super::Transfer;
use crate::{Diagnostic, Result};

impl Transfer {
    /// The same op with the length of its cut axis filled in from the operand, where it was left out.
    pub fn with_blocks(&self, operand: Option<&[Expr]>, facts: &Facts) -> Self {
        let mut transfer = self.map_sizes(&mut |size| facts.simplify(size));
        if let Some((cut, operand)) = transfer.cut.as_mut().zip(operand) {
            cut.blocks.get_or_insert_with(|| facts.simplify(&operand[cut.axis].floor_div(&cut.block)));
        }
        transfer
    }

    /// What the op needs that is neither proved nor refuted. A refuted condition is an error.
    pub fn conditions(&self, operand: Option<&[Expr]>, facts: &Facts) -> Result<Vec<(Claim, String)>> {
        let Some((cut, blocks)) = self.cut.as_ref().and_then(|cut| Some((cut, cut.blocks.as_ref()?))) else {
            return Ok(Vec::new());
        };
        let why = format!("{} needs the axis that it cuts to be {blocks} blocks of {}", self.primitive, cut.block);
        let is_whole = operand.map(|operand| operand[cut.axis].equals(cut.whole()));
        let mut open = Vec::new();
        for claim in [blocks.at_least(0), cut.block.at_least(0)].into_iter().chain(is_whole) {
            match facts.prove(&claim) {
                Truth::True => {}
                Truth::False => return Err(Diagnostic::error(format!("dist.{why}, but {claim} is false"))),
                Truth::Unknown => open.push((claim, why.clone())),
            }
        }
        Ok(open)
    }

    /// The sizes of a destination's result. `None` is one that only the result's type can tell.
    pub fn result_sizes(&self, rank: usize, operand: Option<&[Expr]>, axes: usize, facts: &Facts) -> Vec<Option<Expr>> {
        let mut sizes: Vec<_> = (0..axes).map(|axis| operand.map(|operand| operand[axis].clone())).collect();
        if let Some(join) = &self.join {
            sizes[join.axis] = None;
        }
        if let Some(cut) = &self.cut {
            let index = self.destinations.iter().position(|&destination| destination == rank);
            let index = index.filter(|_| cut.blocks.is_some());
            sizes[cut.axis] = index.map(|index| cut.piece(index, self.destinations.len(), facts));
        }
        sizes
    }
}
