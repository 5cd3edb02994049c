//! Linear attention, whose state is one matrix for each head, updated token by token.

use super::prelude::*;
use crate::layers::attention::default_scale;

pub const OPS: &[Entry] = &[many("LinearAttention", linear_attention)];

fn linear_attention<'e>(node: &Node<'e>) -> Result<Vec<Tensor<'e>>> {
    let (emit, [query, key, value]) = (node.emit, node.tensors()?);
    let (query_heads, key_heads) = (node.positive("q_num_heads", None)?, node.positive("kv_num_heads", None)?);
    let heads = if node.or("v_num_heads", 0)? == 0 { key_heads } else { node.positive("v_num_heads", None)? };
    // Each becomes `[length, batch, heads, width]`.
    let by_time = |x: Tensor<'e>, heads: i64| {
        let [batch, length, all] = x.sizes()?;
        x.widen().reshape(&[batch, length, heads.into(), all.floor_div(heads)])?.swap_axes(0, 1)
    };
    let queries = by_time(query, query_heads)?.repeated(2, heads / key_heads, false)?;
    let (keys, values) = (by_time(key, key_heads)?.repeated(2, heads / key_heads, false)?, by_time(value, heads)?);
    let decays = node.optional(4)?.map(|decay| by_time(decay, heads)).transpose()?;
    let rates = node.optional(5)?.map(|rate| rate.widen().swap_axes(0, 1)?.unsqueeze(3)).transpose()?;
    let rule = node.or("update_rule", "gated_delta")?;
    let expected =
        [["linear", "delta"], ["gated", "gated_delta"]][usize::from(decays.is_some())][usize::from(rates.is_some())];
    ensure!(rule == expected, "the inputs are those of the rule {expected}, not {rule}");

    let ([length, batch, _, depth], past) = (keys.sizes()?, node.optional(3)?);
    let shape = [batch, heads.into(), depth, values.size(3)];
    let initial =
        past.map_or_else(|| emit.full(&shape, 0, keys.element()), |past| past.cast(keys.element()).expand(&shape))?;
    let given = node.attribute::<f64>("scale")?.filter(|&scale| scale != 0.0);
    let scale = given.map_or_else(|| default_scale(keys), |scale| Ok(scale.into()))?;
    let (last, stacks) = emit.repeat_stacking(&length, &[initial], |time, carried| {
        let now = |x: Tensor<'e>| x.gather(&[time], false);
        let (mut state, key, mut written) = (carried[0], now(keys)?.unsqueeze(3)?, now(values)?);
        if let Some(decays) = decays {
            state = state * now(decays)?.exp().unsqueeze(3)?;
        }
        if let Some(rates) = rates {
            written = (written - (state * key).sum(&[2])?) * now(rates)?;
        }
        state = state + key * written.unsqueeze(2)?;
        let readers = now(queries)?.reshape_axes(1..2, &[heads.into(), (query_heads / key_heads).into()])?;
        let output = (readers.matmul(state)? * &scale).merge_axes(1..4)?;
        Ok((vec![state], if node.is_used(2) { vec![output, state] } else { vec![output] }))
    })?;
    let state_element = past.unwrap_or(query).element();
    let mut results = vec![stacks[0].swap_axes(0, 1)?.cast(query.element()), last[0].cast(state_element)];
    if let Some(states) = stacks.get(1) {
        results.push(states.swap_axes(0, 1)?.cast(state_element));
    }
    Ok(results)
}
