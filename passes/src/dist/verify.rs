//! Checks that all ranks issue matching communication in the same order, and that each receiver can size its buffer.

use dynopt_dialects::ir::Op;
use dynopt_dialects::{Diagnostic, Result};
use dynopt_shapes::{Expr, Truth};

use super::exchanges::{Exchange, Part, all_exchanges};
use crate::PassContext;

pub fn verify_communication(module: Op<'_>, _: &mut PassContext) -> Result<()> {
    for exchange in all_exchanges(module)? {
        check_types(&exchange)?;
        check_agreement(&exchange)?;
        exchange.destinations().try_for_each(|to| check_destination(&exchange, to))?;
    }
    Ok(())
}

/// Element types and numbers of axes.
pub(super) fn check_types(exchange: &Exchange<'_>) -> Result<()> {
    let tensor = |part: &Part<'_>| part.op.operands().pop().unwrap_or_else(|| part.op.result()).ty();
    let first = &exchange.0[0];
    let expected = tensor(first);
    for part in &exchange.0[1..] {
        let ty = tensor(part);
        if (ty.element, ty.shape.len()) != (expected.element, expected.shape.len()) {
            let message = format!(
                "rank {} has {expected} for this {}, but rank {} has {ty}",
                first.rank,
                first.op.name(),
                part.rank
            );
            return Err(first.clash(part, message));
        }
    }
    Ok(())
}

fn check_agreement(exchange: &Exchange<'_>) -> Result<()> {
    let first = &exchange.0[0];
    match exchange.0.iter().find(|part| part.transfer.sync != first.transfer.sync) {
        Some(part) => {
            let message = format!("ranks {} and {} differ in `sync_shape`: run --sync-shapes", first.rank, part.rank);
            Err(first.clash(part, message))
        }
        None => Ok(()),
    }
}

fn check_destination<'c>(exchange: &Exchange<'c>, to: &Part<'c>) -> Result<()> {
    let (rank, transfer, whole) = (to.rank, &to.transfer, to.whole());
    let first = exchange.part(transfer.sources[0]);
    let differs = |size: &Expr, own: &Expr| {
        size != own && to.knows(size) && to.knows(own) && to.scope.facts.prove(&size.equals(own)) == Truth::False
    };
    let joined = transfer.join.as_ref().map(|join| join.axis);
    // Within a group, comparing each rank with the first is enough.
    let compared = if transfer.primitive.is_within_group() { 1 } else { usize::MAX };
    for from in exchange.sources().take(compared) {
        let sizes = from.operand().into_iter().enumerate().filter(|&(axis, _)| joined != Some(axis));
        if let Some((axis, size)) = sizes.into_iter().find(|(axis, size)| differs(size, &whole[*axis])) {
            let message = format!(
                "rank {rank} expects axis {axis} to have size {}, but rank {} sends {size}",
                whole[axis], from.rank
            );
            return Err(to.clash(from, message));
        }
    }
    if let Some((own, other)) = transfer.cut.as_ref().zip(first.transfer.cut.as_ref())
        && differs(&other.block, &own.block)
    {
        let message = format!("rank {rank} cuts blocks of {}, but rank {} of {}", own.block, first.rank, other.block);
        return Err(to.clash(first, message));
    }
    let fail = |message: String| Err(Diagnostic::error(message).at(to.op.location()));
    let Some(sync) = transfer.sync.as_ref().filter(|sync| !sync.informed.contains(&rank)) else {
        if let Some(dim) = to.scope.dims_defined_by(to.op).first() {
            return fail(format!("rank {rank} does not know {dim}, and is not sent it: run --sync-shapes"));
        }
        let Some(join) = &transfer.join else { return Ok(()) };
        if join.pieces.is_empty() {
            return fail(format!("rank {rank} does not know the sizes of the pieces: run --sync-shapes"));
        }
        let is_static = join.pieces.iter().all(|piece| piece.as_int().is_some());
        let total = if is_static { Some(to.scope.facts.simplify(&Expr::sum(&join.pieces))) } else { None };
        return match total.filter(|total| differs(total, &whole[join.axis])) {
            Some(total) => fail(format!("the pieces add up to {total}, not {}", whole[join.axis])),
            None => Ok(()),
        };
    };
    if let Some(dim) = to.hidden_dims().into_iter().find(|dim| !sync.dims.contains(dim)) {
        return fail(format!("rank {rank} cannot read {dim} off the sizes that it is sent: run --sync-shapes"));
    }
    match sync.dims.iter().find(|dim| !first.scope.is_bound(dim)) {
        Some(dim) => Err(to.clash(first, format!("rank {rank} needs {dim}, which rank {} does not know", first.rank))),
        None => Ok(()),
    }
}
