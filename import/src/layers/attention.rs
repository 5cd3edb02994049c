//! Scaled dot-product attention. The last axes of a query, a key or a value are heads, positions and features.

use dynopt_dialects::{Attention, Guard};

use super::prelude::*;

/// Gives each group of query heads its own copy of the head that they share.
pub fn repeat_heads<'e>(shared: Tensor<'e>, heads: &Expr) -> Result<Tensor<'e>> {
    let axis = shared.axis(-3)?;
    if shared.emit.equal(&shared.size(axis), heads) {
        return Ok(shared);
    }
    let mut shape = shared.shape();
    shared.emit.assert(&shape[axis].above(0), "attention needs at least one key head")?;
    shape.insert(axis + 1, heads.floor_div(&shape[axis]));
    shared.unsqueeze(axis + 1)?.expand(&shape)?.reshape_axes(axis..axis + 2, std::slice::from_ref(heads))
}

/// One over the root of the query's width.
pub fn default_scale(query: Tensor<'_>) -> Result<Operand<'_>> {
    let width = query.size(query.axis(-1)?);
    Ok(match width.as_int() {
        Some(width) => Operand::from(1.0 / (width.max(1) as f64).sqrt()),
        None => Operand::Runtime(query.emit.tensor(width, Element::F64).rsqrt()),
    })
}

/// The leading axes and the mask broadcast. With `causal`, query i sees keys 0 to i.
pub fn attend<'e>(
    [mut query, mut key, mut value]: [Tensor<'e>; 3],
    mask: Option<Tensor<'e>>,
    scale: &Operand<'e>,
    causal: bool,
) -> Result<Tensor<'e>> {
    let (emit, element) = (query.emit, query.element());
    // A mask in f32 must not be rounded to a half float.
    if mask.is_some_and(|mask| mask.element().is_float() && mask.element() != element) {
        [query, key, value] = [query, key, value].map(Tensor::widen);
    }
    if scale.constant().is_none() {
        query = query * scale;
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
    let scale = scale.constant().unwrap_or(1.0);
    Ok(emit
        .build(Kind::Attention(Attention { scale, causal: causal.into(), guard: Guard::Hidden }), &operands)?
        .cast(element))
}

/// Zeros where all the scores are -inf.
pub fn guarded_softmax<'e>(scores: Tensor<'e>, axes: &[usize]) -> Result<Tensor<'e>> {
    Ok(scores.eq(f64::NEG_INFINITY).all(axes)?.keep(axes)?.select(0, scores.softmax(axes)?))
}
