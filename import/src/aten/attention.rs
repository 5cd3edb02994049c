//! Scaled dot-product attention and softmax.

use super::prelude::*;
use crate::layers::arithmetic::log_sum_exp;
use crate::layers::attention::{attend, default_scale, guarded_softmax, repeat_heads};
use crate::layers::random::{bits, dropout};

pub const OPS: &[Entry] = &[
    op("scaled_dot_product_attention", |call| attention(call, call.or("enable_gqa", false)?)),
    many("_scaled_dot_product_flash_attention_for_cpu", flash_attention),
    many("_scaled_dot_product_flash_attention_for_cpu_backward dynopt.attention_backward.default", gradients),
    op("dynopt.attention.default", |call| match call.optional::<Tensor>("seed")? {
        Some(_) => Ok(trained(call, None)?.cast(call.tensor("query")?.element())),
        None => attention(call, true),
    }),
    many("_scaled_dot_product_efficient_attention _scaled_dot_product_cudnn_attention", gpu_attention),
    many("_scaled_dot_product_flash_attention", |call| {
        if call.or("is_causal", false)? {
            // With fewer queries this op aligns them with the last keys, unlike the others.
            let (query, key) = (call.tensor("query")?, call.tensor("key")?);
            let (queries, keys) = (query.size(query.axis(-2)?), key.size(key.axis(-2)?));
            call.emit.assert(&queries.equals(keys), "causal flash attention needs as many queries as keys")?;
        }
        gpu_attention(call)
    }),
    op("softmax.int _softmax special_softmax", |call| {
        let (x, axes) = scores_and_axes(call)?;
        x.softmax(&axes)
    }),
    op("_safe_softmax", |call| {
        let (x, axes) = scores_and_axes(call)?;
        guarded_softmax(x, &axes)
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

fn scale<'e>(call: &Call<'e>, query: Tensor<'e>) -> Result<Operand<'e>> {
    call.optional("scale")?.map_or_else(|| default_scale(query), Ok)
}

fn attention<'e>(call: &Call<'e>, shares_heads: bool) -> Result<Tensor<'e>> {
    let (query, mut key, mut value) = (call.tensor("query")?, call.tensor("key")?, call.tensor("value")?);
    if shares_heads {
        let heads = query.size(query.axis(-3)?);
        (key, value) = (repeat_heads(key, &heads)?, repeat_heads(value, &heads)?);
    }
    let rate = call.or("dropout_p", 0.0)?;
    if rate != 0.0 {
        let weights = guarded_softmax(masked_scores(call, key)?, &[query.rank().max(key.rank()) - 1])?;
        let [kept, _] = dropout(call.random_key()?, weights, &weights.shape(), rate)?;
        return Ok(kept.matmul(value.widen())?.cast(query.element()));
    }
    let mask = call.optional("attn_mask")?.or(call.optional("attn_bias")?);
    attend([query, key, value], mask, &scale(call, query)?, call.or("is_causal", false)?)
}

/// What an export that was made on a GPU has. The results after the first serve only that GPU's backward op.
fn gpu_attention<'e>(call: &Call<'e>) -> Result<Vec<Tensor<'e>>> {
    ensure!(!(1..call.result_count()).any(|result| call.result_is_used(result)), "only its first result is supported");
    ensure!(call.or("dropout_p", 0.0)? == 0.0, "dropout is random");
    Ok(vec![attention(call, true)?])
}

/// A key or a value, widened, with one head for each of the query's.
fn for_each_head<'e>(call: &Call<'e>, name: &str) -> Result<Tensor<'e>> {
    let query = call.tensor("query")?;
    ensure!(query.rank() == 4, "the query needs a batch, heads, a length and a width");
    repeat_heads(call.tensor(name)?.widen(), &query.size(1))
}

/// What the softmax is taken of. `key` has a head for each of the query's.
fn masked_scores<'e>(call: &Call<'e>, key: Tensor<'e>) -> Result<Tensor<'e>> {
    let query = call.tensor("query")?.widen();
    let mut scores = query.matmul(key.widen().swap_axes(key.axis(-2)?, key.axis(-1)?)?)? * scale(call, query)?;
    if let Some(mask) = call.optional::<Tensor>("attn_mask")? {
        scores = if mask.element().is_float() { scores + mask } else { mask.select(scores, f64::NEG_INFINITY) };
    }
    if call.or("is_causal", false)? {
        let [row, column] = [-2, -1].map(|axis| call.emit.positions(&scores.shape(), scores.axis(axis)?));
        scores = column?.le(row?).select(scores, f64::NEG_INFINITY);
    }
    Ok(scores)
}

/// The second result is the logarithm of each softmax's divisor, or 0 where the mask hides every key.
fn flash_attention<'e>(call: &Call<'e>) -> Result<Vec<Tensor<'e>>> {
    let output = attention(call, true)?;
    if !call.result_is_used(1) {
        return Ok(vec![output]);
    }
    let divisor = log_sum_exp(masked_scores(call, for_each_head(call, "key")?)?, &[3])?;
    Ok(vec![output, divisor.eq(f64::NEG_INFINITY).select(0, divisor)])
}

/// The ops take only a constant scale. Any other multiplies the query, and so its gradient.
fn scaled<'e>(x: Tensor<'e>, scale: &Operand<'e>) -> Tensor<'e> {
    if scale.constant().is_some() { x } else { x * scale }
}

/// An attention whose dropout draws from `seed`, or the gradients of any attention, given that of its result.
fn trained<'e>(call: &Call<'e>, gradient: Option<Tensor<'e>>) -> Result<Tensor<'e>> {
    let (query, key, value) = (call.tensor("query")?, for_each_head(call, "key")?, for_each_head(call, "value")?);
    let (rate, seed, scale) = (call.or("dropout_p", 0.0)?, call.optional::<Tensor>("seed")?, scale(call, query)?);
    ensure!(rate == 0.0 || seed.is_some(), "dropout is random");
    let mut operands = vec![scaled(query.widen(), &scale), key, value];
    operands.extend(gradient);
    operands.extend(seed.map(|seed| bits(seed, &query.shape()[..3])).transpose()?);
    if let Some(mask) = call.optional::<Tensor>("attn_mask")? {
        let mask = if mask.element().is_float() { mask.cast(key.element()) } else { mask };
        operands.push(mask.expand(&[&query.shape()[..3], &[key.size(2)]].concat())?);
    }
    let (scale, causal) = (scale.constant().unwrap_or(1.0), call.or("is_causal", false)?);
    let kind = match (seed, gradient) {
        (None, _) => Kind::AttentionGradient { scale, causal },
        (Some(_), None) => Kind::DropoutAttention { scale, causal, rate },
        (Some(_), Some(_)) => Kind::DropoutAttentionGradient { scale, causal, rate },
    };
    call.emit.build(kind, &operands)
}

fn gradients<'e>(call: &Call<'e>) -> Result<Vec<Tensor<'e>>> {
    let (query, all) = (call.tensor("query")?, trained(call, Some(call.tensor("grad_out")?.widen()))?);
    let (queries, keys) = (query.size(2), call.tensor("key")?.size(2));
    let over_shared_heads = |name, each: Tensor<'e>| {
        let shared = call.tensor(name)?;
        let groups = [shared.size(1), query.size(1).floor_div(shared.size(1))];
        let is_shared = !call.emit.equal(&query.size(1), shared.size(1));
        Ok(if is_shared { each.reshape_axes(1..2, &groups)?.sum(&[2])? } else { each }.cast(shared.element()))
    };
    Ok(vec![
        scaled(all.narrow(2, 0, &queries)?, &scale(call, query)?).cast(query.element()),
        over_shared_heads("key", all.narrow(2, &queries, &keys)?)?,
        over_shared_heads("value", all.narrow(2, &queries + &keys, &keys)?)?,
    ])
}
