//! The fused ops that `nn.MultiheadAttention` and `nn.TransformerEncoderLayer` call when no gradient is needed.

use dynopt_dialects::{Attention, Guard};

use super::norms::epsilon;
use super::prelude::*;
use crate::layers::activations::exact_gelu;
use crate::layers::arithmetic::linear;
use crate::layers::normalization::Standardized;

pub const OPS: &[Entry] = &[
    many("_native_multi_head_attention", |call| {
        let heads = Heads::of(call, [call.tensor("query")?, call.tensor("key")?, call.tensor("value")?], "num_head")?;
        let mut results = vec![heads.attend(call)?];
        if call.or("need_weights", true)? {
            let weights = heads.weights()?;
            let weights = if call.or("average_attn_weights", true)? { weights.mean(&[1])? } else { weights };
            results.push(weights.cast(call.result_element(1)?));
        }
        Ok(results)
    }),
    op("_transformer_encoder_layer_fwd", encoder_layer),
];

/// Each is a batch of heads of a sequence of vectors. A query that the mask leaves no key gives NaN.
struct Heads<'e> {
    query: Tensor<'e>,
    key: Tensor<'e>,
    value: Tensor<'e>,
    attends: Option<Tensor<'e>>,
    scale: f64,
}

impl<'e> Heads<'e> {
    fn of(call: &Call<'e>, inputs: [Tensor<'e>; 3], count_argument: &str) -> Result<Self> {
        let (width, count) = (call.get::<i64>("embed_dim")?, call.get::<i64>(count_argument)?);
        ensure!(count > 0 && width % count == 0, "{count} heads do not divide a width of {width}");
        let project = |third: usize| {
            ensure!(inputs[third].rank() == 3, "the input needs a batch, a length and a width");
            let share = |name| call.tensor(name)?.narrow(0, third as i64 * width, width);
            let projected = linear(inputs[third], share("qkv_weight")?, Some(share("qkv_bias")?))?;
            projected.reshape_axes(2..3, &[count.into(), (width / count).into()])?.swap_axes(1, 2)
        };
        let (query, key, value) = (project(0)?, project(1)?, project(2)?);
        let scores = [query.size(0), query.size(1), query.size(2), key.size(2)];
        let attends = |mask: Tensor<'e>| {
            const OF_PADDING: i64 = 1;
            let is_of_padding = mask.rank() == 2 && call.optional("mask_type")? == Some(OF_PADDING);
            if is_of_padding { mask.unsqueeze(1)?.unsqueeze(1)? } else { mask }.eq(0).expand(&scores)
        };
        let attends = call.optional("mask")?.map(attends).transpose()?;
        Ok(Self { query, key, value, attends, scale: 1.0 / ((width / count).max(1) as f64).sqrt() })
    }

    fn attend(&self, call: &Call<'e>) -> Result<Tensor<'e>> {
        let operands: Vec<_> = [self.query, self.key, self.value].into_iter().chain(self.attends).collect();
        let attention = Attention { scale: self.scale, causal: false.into(), guard: Guard::None };
        let mixed = call.emit.build(Kind::Attention(attention), &operands)?.swap_axes(1, 2)?.merge_axes(2..4)?;
        linear(mixed, call.tensor("proj_weight")?, Some(call.tensor("proj_bias")?))
    }

    fn weights(&self) -> Result<Tensor<'e>> {
        let scores = self.query.widen().matmul(self.key.widen().transpose_matrices()?)? * self.scale;
        self.attends.map_or(scores, |attends| attends.select(scores, f64::NEG_INFINITY)).softmax(&[3])
    }
}

fn encoder_layer<'e>(call: &Call<'e>) -> Result<Tensor<'e>> {
    let parameter = |name: &str, number: usize| call.tensor(&format!("{name}_{number}"));
    let norm = |x: Tensor<'e>, number| {
        let standard = Standardized::new(x, &[x.axis(-1)?], &epsilon(call)?)?.values;
        Ok((standard * parameter("norm_weight", number)? + parameter("norm_bias", number)?).cast(x.element()))
    };
    let dense = |x, number| linear(x, parameter("ffn_weight", number)?, Some(parameter("ffn_bias", number)?));
    let attend = |x| Heads::of(call, [x; 3], "num_heads")?.attend(call);
    let feed_forward = |x| {
        let hidden = dense(x, 1)?;
        dense(if call.get("use_gelu")? { exact_gelu(hidden) } else { hidden.maximum(0) }, 2)
    };

    let x = call.input()?;
    if call.get("norm_first")? {
        let x = x + attend(norm(x, 1)?)?;
        return Ok(x + feed_forward(norm(x, 2)?)?);
    }
    let x = norm(x + attend(x)?, 1)?;
    norm(x + feed_forward(x)?, 2)
}
