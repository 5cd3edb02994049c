//! Sets `sync_shape` where a destination cannot compute the shape of what it gets, and clears it elsewhere.
//!
//! A rank knows the dims of its inputs, those that its own ops find, and those of what it has received. So no dim is
//! sent to a rank twice.

use std::collections::BTreeSet;

use dynopt_dialects::Result;
use dynopt_dialects::dist::ShapeSync;
use dynopt_dialects::ir::Op;
use dynopt_shapes::Expr;

use super::exchanges::{Exchange, Part, all_exchanges};
use super::verify::check_types;
use crate::PassContext;

pub fn sync_shapes(module: Op<'_>, _: &mut PassContext) -> Result<()> {
    for exchange in all_exchanges(module)?.iter().filter(|exchange| exchange.transfer().primitive.can_sync()) {
        check_types(exchange)?;
        let (informed, unaware): (Vec<_>, Vec<_>) = exchange.destinations().partition(|to| is_informed(exchange, to));
        let informed: Vec<_> = informed.iter().map(|part| part.rank).collect();
        let dims: BTreeSet<_> = unaware.iter().flat_map(|part| part.hidden_dims()).collect();
        let sync = ShapeSync { dims: dims.into_iter().collect(), informed: informed.clone() };
        for part in &exchange.0 {
            let mut transfer = part.transfer.clone();
            transfer.sync = (!unaware.is_empty()).then(|| sync.clone());
            if let Some(join) = &mut transfer.join {
                let pieces = exchange.sources().map(|from| from.operand().swap_remove(join.axis));
                join.pieces = if informed.contains(&part.rank) { pieces.collect() } else { Vec::new() };
            }
            transfer.store(part.op);
        }
    }
    Ok(())
}

/// Whether a destination can tell the shape of each source's operand.
fn is_informed(exchange: &Exchange<'_>, to: &Part<'_>) -> bool {
    let (whole, joined) = (to.whole(), to.transfer.join.as_ref().map(|join| join.axis));
    let can_tell = |(axis, size): (usize, Expr)| {
        to.knows(&size) && (joined == Some(axis) || to.scope.facts.equal(&size, &whole[axis]))
    };
    to.scope.dims_defined_by(to.op).is_empty()
        && exchange.sources().all(|from| from.operand().into_iter().enumerate().all(can_tell))
}
