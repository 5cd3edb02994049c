//! Scaled dot-product attention.

use std::ops::Sub;

use super::AttentionOp;
use super::definition::prelude::*;
use crate::reference::matrix_sizes;

named_operands!(AttentionOperands { query, key, value; optional mask });

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Attention {
    pub scale: f64,
    pub causal: Causal,
    pub guard: Guard,
}

/// Which queries give zeros, of those whose softmax is NaN.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Guard {
    None,
    /// Those whose scores are all -inf.
    Hidden,
    /// Also those with a score that is NaN or +inf.
    All,
}

/// Which keys are hidden from a query because they come later.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Causal {
    No,
    /// The first query is at the first key.
    FromStart,
    /// The last query is at the last key.
    AfterCache,
}

impl Causal {
    /// Query `i` sees the keys up to `i + offset`.
    pub fn offset<T: Sub<Output = T> + From<i64>>(self, queries: T, keys: T) -> Option<T> {
        match self {
            Self::No => None,
            Self::FromStart => Some(0.into()),
            Self::AfterCache => Some(keys - queries),
        }
    }
}

impl From<bool> for Causal {
    fn from(is_causal: bool) -> Self {
        if is_causal { Self::FromStart } else { Self::No }
    }
}

impl Stored for AttentionOp {
    fn read(op: Reader<'_>) -> Result<Self> {
        let is_after_cache = op.has("after_cache");
        ensure!(op.has("causal") || !is_after_cache, "after_cache needs causal");
        let causal = if is_after_cache { Causal::AfterCache } else { op.has("causal").into() };
        let named = if op.has("nan_guarded") { Guard::All } else { Guard::Hidden };
        ensure!(!op.has("unguarded") || named == Guard::Hidden, "cannot be both unguarded and nan_guarded");
        let guard = if op.has("unguarded") { Guard::None } else { named };
        Ok(Self { options: Attention { scale: op.get("scale")?, causal, guard } })
    }

    fn write(&self, attributes: &mut Writer<'_>) {
        let Attention { scale, causal, guard } = self.options;
        attributes
            .set("scale", &scale)
            .flag("unguarded", guard == Guard::None)
            .flag("nan_guarded", guard == Guard::All);
        attributes.flag("causal", causal != Causal::No).flag("after_cache", causal == Causal::AfterCache);
    }

    fn sizes(&mut self) -> Vec<&mut Expr> {
        Vec::new()
    }
}

impl PureOp for AttentionOp {
    fn flags() -> Flags {
        Flags { role: Role::Anchor { has_epilogue: false }, operands: 3..=4, rereads: true }
    }

    fn computes(&self) -> bool {
        true
    }

    fn rule(&self, operands: &[TensorType], _: &Facts) -> Result<Rule> {
        let AttentionOperands { query, key, value, mask } = AttentionOperands::of(operands);
        let element = common_element([query, key, value])?;
        ensure!(element.is_float(), "does not work on {element}");
        let mask = mask.map(|mask| mask.element);
        ensure!(mask.is_none_or(|mask| mask == element || mask == Element::Bool), "needs a mask of i1 or {element}");
        let mask = if mask.is_some() { ", * q^ k^" } else { "" };
        Ok(Rule::new(element, format!("* q^ d^, * k^ d^, * k^ e{mask} -> * q^ e")))
    }

    fn evaluate(&self, operands: &[Array], result: Blank) -> Result<Array> {
        let (AttentionOperands { query, key, value, mask }, attention) =
            (AttentionOperands::of(operands), self.options);
        result.fill(|output| {
            let ([queries, depth], [keys, width]) = (matrix_sizes(query), matrix_sizes(value));
            let offset = attention.causal.offset(queries as i64, keys as i64);
            for row in 0..output.count / width {
                let first_key = row / queries * keys;
                let score = |column: usize| {
                    let product =
                        |step| query.f64_at(row * depth + step) * key.f64_at((first_key + column) * depth + step);
                    let score = attention.scale * (0..depth).map(product).sum::<f64>();
                    match mask.map(|mask| (mask.element(), mask.f64_at(row * keys + column))) {
                        _ if offset.is_some_and(|offset| column as i64 > (row % queries) as i64 + offset) => {
                            f64::NEG_INFINITY
                        }
                        Some((Element::Bool, 0.0)) => f64::NEG_INFINITY,
                        Some((Element::Bool, _)) | None => score,
                        Some((_, bias)) => score + bias,
                    }
                };
                let shares = softmax(&(0..keys).map(score).collect::<Vec<_>>(), attention.guard);
                for column in 0..width {
                    let term = |(key, share): (usize, &f64)| share * value.f64_at((first_key + key) * width + column);
                    output.push(Number::Float(shares.iter().enumerate().map(term).fold(0.0, |sum, term| sum + term)));
                }
            }
        })
    }

    fn cost(&self, operands: &[TensorType], _: &TensorType) -> Cost {
        let AttentionOperands { query, value, .. } = AttentionOperands::of(operands);
        let (depth, queries) = query.shape.split_last().expect("the rule asks for a matrix");
        let [keys, width] = value.shape.last_chunk().expect("the rule asks for a matrix");
        Cost::MultiplyAdds([queries, &[keys.clone(), depth + width]].concat())
    }
}

/// Without scores there are no shares, so attention over no keys gives zeros.
fn softmax(scores: &[f64], guard: Guard) -> Vec<f64> {
    if guard != Guard::None && scores.iter().all(|&score| score == f64::NEG_INFINITY) {
        return vec![0.0; scores.len()];
    }
    let largest = scores.iter().copied().fold(f64::NEG_INFINITY, f64::max);
    let powers: Vec<_> = scores.iter().map(|score| libm::exp(score - largest)).collect();
    let total: f64 = powers.iter().sum();
    let is_zeroed = guard == Guard::All && total.is_nan();
    powers.into_iter().map(|power| if is_zeroed { 0.0 } else { power / total }).collect()
}
