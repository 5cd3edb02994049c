//! The standard `Attention`, and the parts that every kind of attention is put together from.

use super::prelude::*;
use crate::layers::attention::{attend, default_scale, guarded_softmax, repeat_heads};

pub const OPS: &[Entry] = &[many("Attention", attention)];

/// `[batch, length, heads * width]` as `[batch, heads, length, width]`.
pub fn split_heads(x: Tensor<'_>, heads: i64) -> Result<Tensor<'_>> {
    let [batch, length, all] = x.sizes()?;
    x.reshape(&[batch, length, heads.into(), all.floor_div(heads)])?.swap_axes(1, 2)
}

pub fn join_heads(x: Tensor<'_>) -> Result<Tensor<'_>> {
    x.swap_axes(1, 2)?.merge_axes(2..4)
}

/// Keys or values, after those of the past.
pub fn after<'e>(past: Option<Tensor<'e>>, new: Tensor<'e>) -> Result<Tensor<'e>> {
    past.map_or(Ok(new), |past| super::views::concat(&[past, new], 2))
}

/// Queries, keys and values with four axes each, and what is done to their scores.
pub struct Scores<'a, 'e> {
    node: &'a Node<'e>,
    query: Tensor<'e>,
    key: Tensor<'e>,
    value: Tensor<'e>,
    scale: Operand<'e>,
    softcap: f64,
    allowed: Option<Tensor<'e>>,
    bias: Option<Tensor<'e>>,
}

impl<'a, 'e> Scores<'a, 'e> {
    /// It reads the attributes `scale` and `softcap`.
    pub fn new(node: &'a Node<'e>, [query, key, value]: [Tensor<'e>; 3]) -> Result<Self> {
        let [_, heads, _, _] = query.sizes()?;
        key.sizes::<4>().and(value.sizes::<4>())?;
        let (key, value) = (repeat_heads(key, &heads)?, repeat_heads(value, &heads)?);
        let given = node.attribute::<f64>("scale")?.filter(|&scale| scale != 0.0);
        let scale = given.map_or_else(|| default_scale(query), |scale| Ok(scale.into()))?;
        Ok(Self { node, query, key, value, scale, softcap: node.or("softcap", 0.0)?, allowed: None, bias: None })
    }

    pub fn shape(&self) -> [Expr; 4] {
        [self.query.size(0), self.query.size(1), self.query.size(2), self.key.size(2)]
    }

    /// The position of each query among the keys, if the first is at `offset`, and the position of each key.
    pub fn positions(&self, offset: &Operand<'e>) -> Result<[Tensor<'e>; 2]> {
        let (emit, [_, _, queries, keys]) = (self.node.emit, self.shape());
        Ok([emit.iota(queries)?.unsqueeze(1)? + offset, emit.iota(keys)?])
    }

    /// A bool mask hides the keys where it is false. Any other is added to the scores.
    pub fn mask(&mut self, mask: Tensor<'e>) -> Result<()> {
        let shape = self.node.broadcasts.common_shape(&self.shape(), &mask.shape())?;
        let mask = self.node.broadcasts.stretched(mask, &shape)?;
        if mask.element() == Element::Bool {
            self.allowed = Some(self.allowed.map_or(mask, |allowed| allowed & mask));
        } else {
            let mask = mask.cast(self.query.widen().element());
            self.bias = Some(self.bias.map_or(mask, |bias| bias + mask));
        }
        Ok(())
    }

    fn merged_mask(&self) -> Option<Tensor<'e>> {
        match (self.allowed, self.bias) {
            (Some(allowed), Some(bias)) => Some(allowed.select(bias, f64::NEG_INFINITY)),
            (allowed, bias) => allowed.or(bias),
        }
    }

    fn products(&self) -> Result<Tensor<'e>> {
        Ok(self.query.widen().matmul(self.key.widen().transpose_matrices()?)? * &self.scale)
    }

    /// The scores with their cap, then with their masks, and then their softmax.
    fn stages(&self) -> Result<[Tensor<'e>; 3]> {
        let products = self.products()?;
        let capped = if self.softcap > 0.0 { (products / self.softcap).tanh() * self.softcap } else { products };
        let masked = match self.merged_mask() {
            Some(allowed) if allowed.element() == Element::Bool => allowed.select(capped, f64::NEG_INFINITY),
            bias => bias.map_or(capped, |bias| capped + bias),
        };
        Ok([capped, masked, guarded_softmax(masked, &[3])?])
    }

    fn weigh(&self, shares: Tensor<'e>) -> Result<Tensor<'e>> {
        Ok(shares.matmul(self.value.cast(shares.element()))?.cast(self.query.element()))
    }

    pub fn attend(&self) -> Result<Tensor<'e>> {
        if self.softcap > 0.0 {
            return self.weigh(self.stages()?[2]);
        }
        attend([self.query, self.key, self.value.cast(self.query.element())], self.merged_mask(), &self.scale, false)
    }

    /// With one more score for each head, which takes a share and has no value.
    pub fn attend_with_sinks(&self, sinks: Tensor<'e>) -> Result<Tensor<'e>> {
        let masked = self.stages()?[1];
        let sinks = sinks.cast(masked.element()).along(1, 4)?;
        let top = masked.reduce(Combiner::Max, &[3])?.keep(&[3])?.maximum(sinks);
        let powers = (masked - top).exp();
        self.weigh(powers / (powers.sum(&[3])?.keep(&[3])? + (sinks - top).exp()))
    }
}

/// `FlexAttention`, which changes the scores before their softmax, and the shares after it.
pub fn attend_with_changes<'e>(
    node: &Node<'e>,
    of_scores: impl FnOnce(Tensor<'e>) -> Result<Tensor<'e>>,
    of_shares: impl FnOnce(Tensor<'e>) -> Result<Tensor<'e>>,
) -> Result<Tensor<'e>> {
    let scores = Scores::new(node, node.tensors()?)?;
    let products = scores.products()?;
    let changed = of_scores(products.cast(node.element("softmax_precision", products.element())?))?;
    scores.weigh(of_shares(changed.softmax(&[changed.axis(3)?])?)?)
}

fn attention<'e>(node: &Node<'e>) -> Result<Vec<Tensor<'e>>> {
    let is_flat = node.input()?.rank() == 3;
    let with_heads = |input, name| match node.tensor(input)? {
        flat if is_flat => split_heads(flat, node.positive(name, None)?),
        x => Ok(x),
    };
    let (query, past) = (with_heads(0, "q_num_heads")?, node.optional(4)?);
    let (key, value) =
        (after(past, with_heads(1, "kv_num_heads")?)?, after(node.optional(5)?, with_heads(2, "kv_num_heads")?)?);
    let mut scores = Scores::new(node, [query, key, value])?;
    if let Some(mask) = node.optional(3)? {
        // Keys past the end of the mask are hidden.
        let (last, hidden) = (mask.axis(-1)?, if mask.element().is_float() { f64::NEG_INFINITY } else { 0.0 });
        scores.mask(mask.pad(last, 0, key.size(2) - mask.size(last), hidden)?)?;
    }
    let lengths = node.optional(6)?.map(|lengths| lengths.along(0, 4)).transpose()?;
    let offset = lengths.map_or(past.map_or(0.into(), |past| past.size(2).into()), |all| (all - query.size(2)).into());
    let [own, other] = scores.positions(&offset)?;
    let (left, right) = (node.or("left_window_size", -1)?, node.or("right_window_size", -1)?);
    let limits = [
        node.or("is_causal", false)?.then(|| other.le(own)),
        (left >= 0).then(|| (own - other).le(left)),
        (right >= 0).then(|| (other - own).le(right)),
        lengths.map(|lengths| other.lt(lengths)),
    ];
    limits.into_iter().flatten().try_for_each(|allowed| scores.mask(allowed))?;

    let y = scores.attend()?;
    let mut results = vec![if is_flat { join_heads(y)? } else { y }, key, value];
    if node.is_used(3) {
        let stage = match node.or("qk_matmul_output_mode", 0)? {
            0 => scores.products()?,
            mode @ 1..=3 => scores.stages()?[mode as usize - 1],
            other => bail!("there is no qk_matmul_output_mode {other}"),
        };
        results.push(stage.cast(query.element()));
    }
    Ok(results)
}
