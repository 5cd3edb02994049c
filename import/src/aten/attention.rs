//! Scaled dot-product attention and softmax.

use dynopt_dialects::Attention;

use super::prelude::*;

pub const OPS: &[Entry] = &[
    op("scaled_dot_product_attention", attention),
    op("softmax.int _softmax special_softmax", |call| {
        let (x, axes) = scores_and_axes(call)?;
        x.softmax(&axes)
    }),
    op("_safe_softmax", |call| {
        let (x, axes) = scores_and_axes(call)?;
        Ok(x.eq(f64::NEG_INFINITY).all(&axes)?.keep(&axes)?.select(0, x.softmax(&axes)?))
    }),
    op("log_softmax.int _log_softmax special_log_softmax", |call| {
        let (x, axes) = scores_and_axes(call)?;
        x.log_softmax(&axes)
    }),
];

fn scores_and_axes<'e>(call: &Call<'e>) -> Result<(Tensor<'e>, Vec<usize>)> {
    let x = call.input()?;
    let element = if call.or("half_to_float", false)? { Element::F32 } else { call.or("dtype", x.element())? };
    Ok((x.cast(element), x.axes(&[call.get("dim")?])?))
}

/// Gives each group of query heads its own copy of the head that they share.
fn repeat_heads<'e>(shared: Tensor<'e>, heads: &Expr) -> Result<Tensor<'e>> {
    let axis = shared.axis(-3)?;
    if shared.emit.equal(&shared.size(axis), heads) {
        return Ok(shared);
    }
    let mut shape = shared.shape();
    shared.emit.assert(&shape[axis].above(0), "attention needs at least one key head")?;
    shape.insert(axis + 1, heads.floor_div(&shape[axis]));
    shared.unsqueeze(axis + 1)?.expand(&shape)?.reshape_axes(axis..axis + 2, std::slice::from_ref(heads))
}

fn attention<'e>(call: &Call<'e>) -> Result<Tensor<'e>> {
    let emit = call.emit;
    ensure!(call.or("dropout_p", 0.0)? == 0.0, "dropout is random: call model.eval() before the export");
    let (mut query, mut key, mut value) = (call.tensor("query")?, call.tensor("key")?, call.tensor("value")?);
    if call.or("enable_gqa", false)? {
        let heads = query.size(query.axis(-3)?);
        (key, value) = (repeat_heads(key, &heads)?, repeat_heads(value, &heads)?);
    }
    let (element, width) = (query.element(), query.size(query.axis(-1)?));
    let mask = call.optional::<Tensor>("attn_mask")?;
    // A mask in f32 must not be rounded to a half float.
    if mask.is_some_and(|mask| mask.element().is_float() && mask.element() != element) {
        [query, key, value] = [query, key, value].map(Tensor::widen);
    }
    let scale = match (call.optional::<Operand>("scale")?, width.as_int()) {
        (None, Some(width)) => Operand::from(1.0 / (width.max(1) as f64).sqrt()),
        (None, None) => Operand::Runtime(emit.tensor(width, Element::F64).rsqrt()),
        (Some(scale), _) => scale,
    };
    if scale.constant().is_none() {
        query = query * &scale;
    }

    let mut batch = Vec::new();
    for operand in [query, key, value] {
        batch = emit.common_shape(&batch, &operand.shape()[..operand.axis(-2)?])?;
    }
    let mut operands = vec![query.expand_batch(&batch)?, key.expand_batch(&batch)?, value.expand_batch(&batch)?];
    if let Some(mask) = mask {
        let scores = [batch, vec![query.size(query.rank() - 2), key.size(key.rank() - 2)]].concat();
        operands.push(if mask.element() == Element::Bool { mask } else { mask.cast(query.element()) }.expand(&scores)?);
    }
    let (scale, causal) = (scale.constant().unwrap_or(1.0), call.or("is_causal", false)?);
    Ok(emit.build(Kind::Attention(Attention { scale, causal, unguarded: false }), &operands)?.cast(element))
}
