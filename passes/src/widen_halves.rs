//! Makes f16 and bf16 types for storage only: each op that computes on them works in f32 and rounds its result.

use dynopt_dialects::{Element, Function, Kind, Result, rewrite};

use crate::{PassContext, remove_dead_code};

pub fn widen_halves(function: Function<'_>, context: &mut PassContext) -> Result<()> {
    rewrite(function, &mut |builder, op| {
        let Some(kind) = op.kind().filter(Kind::computes) else { return Ok(None) };
        let mut operands = op.operands();
        if !operands.iter().any(|operand| operand.element().is_half()) {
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
