//! Makes f16 and bf16 types for storage only: each op that computes on them works in f32 and rounds its result.

use dynopt_dialects::{Element, Function, Kind, MapFn, Result, rewrite};

use crate::{PassContext, remove_dead_code};

pub fn widen_halves(function: Function<'_>, context: &mut PassContext) -> Result<()> {
    rewrite(function, &mut |builder, op| {
        let Some(kind) = op.kind().filter(computes) else { return Ok(None) };
        let mut operands = op.operands();
        if !operands[0].element().is_half() {
            return Ok(None);
        }
        for operand in operands.iter_mut().filter(|operand| operand.element().is_half()) {
            *operand = builder.cast(*operand, Element::F32)?;
        }
        let wide = builder.build(kind, &operands)?;
        builder.cast(wide, op.result().element()).map(Some)
    })?;
    remove_dead_code(function, context)
}

/// The other ops only move or convert elements.
fn computes(kind: &Kind) -> bool {
    match kind {
        Kind::Map(function) => *function != MapFn::Select,
        Kind::Scatter { combiner, .. } => combiner.is_some(),
        Kind::Reduce { .. } | Kind::Scan(_) | Kind::Argsort { .. } => true,
        Kind::Matmul | Kind::Conv(_) | Kind::Attention(_) => true,
        _ => false,
    }
}
