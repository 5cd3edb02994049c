//! Infers the sizes of what ranks send each other.

use dynopt_dialects::ir::Op;
use dynopt_dialects::{Builder, Diagnostic, Result};

use super::conditions::{require, require_divisors};
use super::{Inference, settle};
use crate::dims::{set_type, written_sizes};

impl<'c> Inference<'c> {
    /// For an op of the `dist` dialect. Moves the builder's scope past it.
    pub(super) fn communication(&self, op: Op<'c>, builder: &mut Builder<'c>) -> Result<()> {
        self.verify_skipped(op, &builder.scope)?;
        let operand = op.operands().pop().map(|operand| operand.ty());
        let hand_on = || op.results().into_iter().zip(&operand).try_for_each(|(result, ty)| set_type(result, ty));
        let Some(transfer) = op.transfer() else { return hand_on() };
        let learnt = builder.scope.dims_defined_by(op);
        let shape = operand.as_ref().map(|ty| &ty.shape[..]);
        let transfer = transfer.with_blocks(shape, builder.facts());
        if operand.is_some() {
            require_divisors(builder, &transfer.sizes())?;
            for (claim, why) in transfer.conditions(shape, builder.facts())? {
                require(builder, &claim, &why)?;
            }
        }
        transfer.store(op);
        let Some(result) = op.received() else { return hand_on() };

        let rank = self.function.rank().expect("communication is in a rank's function");
        let sizes = transfer.result_sizes(rank, shape, written_sizes(result).len(), builder.facts());
        settle(result, builder, |_, axis| Ok(sizes[axis].clone().expect("the verifier asks for the other sizes")))?;
        match learnt.into_iter().find(|dim| !builder.scope.dims_defined_by(op).contains(dim)) {
            Some(dim) => Err(Diagnostic::error(format!("{dim} cannot be learnt here: the sizes do not depend on it"))),
            None => builder.scope.advance(op),
        }
    }
}
