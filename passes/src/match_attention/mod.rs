//! Finds attention that is written out as two matrix products around a softmax, and makes it one `dyn.attention`.
//!
//! All masks merge into one. Where that one is additive, a hidden score is taken to be a finite number: a NaN there
//! reaches the result although a `select` would have dropped it. The reverse holds for a mask that becomes bool.

mod masks;
mod pattern;

use dynopt_dialects::ir::{Op, Value};
use dynopt_dialects::{Attention, Causal, Function, Kind, ProductOperands, Result, rewrite};
use dynopt_shapes::Expr;

use crate::patterns::behind_views;
use crate::simplify::{Simplifier, simplify};
use crate::{PassContext, remove_dead_code};
use pattern::{Pattern, as_scaled};

pub fn match_attention(function: Function<'_>, context: &mut PassContext) -> Result<()> {
    // A dead op would count as another user of the scores.
    remove_dead_code(function, context)?;
    let changed = rewrite(function, &mut |builder, op| match op.kind() {
        Some(Kind::Matmul) => match Pattern::ending_in(op, builder.facts()) {
            Some(pattern) => replace(&mut Simplifier(builder), op, &pattern).map(Some),
            None => Ok(None),
        },
        Some(Kind::Attention(options)) if op.operands().len() == 4 => {
            let (emit, mut operands) = (&mut Simplifier(builder), op.operands());
            let mask = operands.pop();
            attend(emit, operands, mask, options).map(Some)
        }
        _ => Ok(None),
    })?;
    if changed { simplify(function, context) } else { Ok(()) }
}

fn replace<'c>(emit: &mut Simplifier<'_, 'c>, product: Op<'c>, pattern: &Pattern<'c>) -> Result<Value<'c>> {
    let batch = &pattern.shape[..pattern.shape.len() - 2];
    let mut scale = pattern.scale;
    let query = unscaled(emit, pattern.query, &mut scale)?;
    let transposed_key = unscaled(emit, pattern.transposed_key, &mut scale)?;
    let mut batched = |matrices: Value<'c>| {
        let matrix: Vec<Expr> = matrices.shape().split_off(matrices.rank() - 2);
        emit.reshape(matrices, &[batch, &matrix].concat())
    };
    let (query, transposed_key) = (batched(query)?, batched(transposed_key)?);
    let value = batched(ProductOperands::of(product.operands()).rhs)?;
    let swap_last: Vec<_> = (0..batch.len()).chain([batch.len() + 1, batch.len()]).collect();
    let operands = vec![query, emit.transpose(transposed_key, &swap_last)?, value];
    let mask = masks::merge(emit, &pattern.masks, &pattern.shape, query.element())?;
    let result = attend(emit, operands, mask, Attention { scale, causal: Causal::No, guard: pattern.guard })?;
    emit.reshape(result, &product.result().shape())
}

/// Moves a constant factor of the queries or the keys into `scale`.
fn unscaled<'c>(emit: &mut Simplifier<'_, 'c>, operand: Value<'c>, scale: &mut f64) -> Result<Value<'c>> {
    let (source, views) = behind_views(operand);
    // A factor that is needed elsewhere costs nothing more here.
    let Some((input, factor)) = as_scaled(source).filter(|_| source.users().len() == 1) else {
        return Ok(operand);
    };
    *scale *= factor;
    emit.view(input, &views)
}

fn attend<'c>(
    emit: &mut Simplifier<'_, 'c>,
    mut operands: Vec<Value<'c>>,
    mask: Option<Value<'c>>,
    mut options: Attention,
) -> Result<Value<'c>> {
    if let Some(mask) = mask {
        operands.extend(masks::cheapest(emit, mask, &mut options.causal)?);
    }
    emit.build(Kind::Attention(options), &operands)
}
