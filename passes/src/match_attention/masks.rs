//! Merges the masks of an attention into one, in the form that is cheapest to apply.

use dynopt_dialects::ir::Value;
use dynopt_dialects::{Causal, Element, MapFn, Result};
use dynopt_shapes::Expr;

use crate::patterns::{Linear, behind_views, operands_of, uniform_number};
use crate::simplify::Simplifier;

/// Adding this to a score gives this again, so adding it is the same as filling with it.
const ABSORBING: f64 = -1e30;
/// A fill this far below any real score gets no share of a row, unless the whole row is filled.
const NEGLIGIBLE: f64 = -1e7;
/// How deep a tree of `and` is searched for a causal mask.
const MOST_NESTED: usize = 3;

pub(super) enum Mask<'c> {
    /// `bias * scale` is added to the scores.
    Bias { bias: Value<'c>, scale: f64 },
    /// A score becomes `fill` where the condition equals `when`.
    Fill { condition: Value<'c>, when: bool, fill: f64 },
}

/// A fill that is not absorbing can be lowered until it is, if no other mask competes with it.
pub(super) fn can_merge(masks: &[Mask<'_>]) -> bool {
    let limit = if masks.len() == 1 { NEGLIGIBLE } else { ABSORBING };
    masks.iter().all(|mask| match mask {
        Mask::Fill { fill, .. } => *fill <= limit,
        Mask::Bias { .. } => true,
    })
}

/// One mask of the scores' shape: bool if every mask only hides scores, and else of type `element`.
pub(super) fn merge<'c>(
    emit: &mut Simplifier<'_, 'c>,
    masks: &[Mask<'c>],
    shape: &[Expr],
    element: Element,
) -> Result<Option<Value<'c>>> {
    let mut merged = None;
    for mask in masks {
        merged = Some(match *mask {
            Mask::Bias { bias, scale } => {
                let operands = [emit.reshape(bias, shape)?, emit.0.full(element, shape, scale)?];
                let bias = emit.map(MapFn::Mul, &operands)?;
                let bias = as_bool(emit, bias)?;
                join(emit, merged, bias, element)?
            }
            Mask::Fill { condition, when, fill } => {
                let condition = emit.reshape(condition, shape)?;
                let attends = if when { emit.map(MapFn::Not, &[condition])? } else { condition };
                if fill == f64::NEG_INFINITY && merged.is_none_or(is_bool) {
                    join(emit, merged, attends, element)?
                } else {
                    let earlier = merged.map(|earlier| as_bias(emit, earlier, element)).transpose()?;
                    filled(emit, attends, earlier, fill.min(ABSORBING), element)?
                }
            }
        });
    }
    Ok(merged)
}

fn is_bool(mask: Value<'_>) -> bool {
    mask.element() == Element::Bool
}

fn join<'c>(
    emit: &mut Simplifier<'_, 'c>,
    earlier: Option<Value<'c>>,
    mask: Value<'c>,
    element: Element,
) -> Result<Value<'c>> {
    match earlier {
        None => Ok(mask),
        Some(earlier) if is_bool(earlier) && is_bool(mask) => emit.map(MapFn::And, &[earlier, mask]),
        Some(earlier) => {
            let biases = [as_bias(emit, earlier, element)?, as_bias(emit, mask, element)?];
            emit.map(MapFn::Add, &biases)
        }
    }
}

/// `bias`, or else zero, where `attends` holds, and `fill` elsewhere.
fn filled<'c>(
    emit: &mut Simplifier<'_, 'c>,
    attends: Value<'c>,
    bias: Option<Value<'c>>,
    fill: f64,
    element: Element,
) -> Result<Value<'c>> {
    let shape = attends.shape();
    let bias = bias.map_or_else(|| emit.0.full(element, &shape, 0.0), Ok)?;
    let fill = emit.0.full(element, &shape, fill)?;
    emit.map(MapFn::Select, &[attends, bias, fill])
}

fn as_bias<'c>(emit: &mut Simplifier<'_, 'c>, mask: Value<'c>, element: Element) -> Result<Value<'c>> {
    if is_bool(mask) { filled(emit, mask, None, f64::NEG_INFINITY, element) } else { Ok(mask) }
}

/// A bias that is a choice between 0 and -inf as its condition; any other mask as it is.
fn as_bool<'c>(emit: &mut Simplifier<'_, 'c>, mask: Value<'c>) -> Result<Value<'c>> {
    let (source, views) = behind_views(mask);
    let Some([condition, chosen, other]) = operands_of(MapFn::Select, source) else { return Ok(mask) };
    let attends = match (uniform_number(chosen), uniform_number(other)) {
        (Some(0.0), Some(f64::NEG_INFINITY)) => condition,
        (Some(f64::NEG_INFINITY), Some(0.0)) => emit.map(MapFn::Not, &[condition])?,
        _ => return Ok(mask),
    };
    emit.view(attends, &views)
}

/// What remains of a mask once the parts that hide nothing are gone, and a causal part has set `causal`.
pub(super) fn cheapest<'c>(
    emit: &mut Simplifier<'_, 'c>,
    mask: Value<'c>,
    causal: &mut Causal,
) -> Result<Option<Value<'c>>> {
    let mask = as_bool(emit, mask)?;
    if uniform_number(mask) == Some(if is_bool(mask) { 1.0 } else { 0.0 }) {
        return Ok(None);
    }
    if !is_bool(mask) {
        return Ok(Some(mask));
    }
    let parts = conjuncts(emit, mask, MOST_NESTED)?;
    let kinds = if *causal == Causal::No { vec![Causal::FromStart, Causal::AfterCache] } else { vec![*causal] };
    let Some(found) = kinds.into_iter().find(|&kind| parts.iter().any(|&part| is_causal(emit, part, kind))) else {
        return Ok(Some(mask));
    };
    *causal = found;
    let others: Vec<_> = parts.into_iter().filter(|&part| !is_causal(emit, part, found)).collect();
    others.into_iter().try_fold(None, |joined, part| join(emit, joined, part, Element::Bool).map(Some))
}

fn conjuncts<'c>(emit: &mut Simplifier<'_, 'c>, mask: Value<'c>, depth: usize) -> Result<Vec<Value<'c>>> {
    let (source, views) = behind_views(mask);
    let Some(operands) = operands_of::<2>(MapFn::And, source).filter(|_| depth > 0) else {
        return Ok(vec![mask]);
    };
    let mut parts = Vec::new();
    for operand in operands {
        let part = emit.view(operand, &views)?;
        parts.extend(conjuncts(emit, part, depth - 1)?);
    }
    Ok(parts)
}

/// Whether a mask holds exactly where this kind of causal attention sees a key.
fn is_causal<'c>(emit: &Simplifier<'_, 'c>, mask: Value<'c>, kind: Causal) -> bool {
    let [queries, keys] = mask.shape().last_chunk().expect("a mask is a matrix").clone();
    Linear::of(mask, emit.facts()).zip(kind.offset(queries, keys)).is_some_and(|(Linear { steps, offset }, wanted)| {
        matches!(&steps[..], [batch @ .., 1, -1] if batch.iter().all(|&step| step == 0))
            && emit.facts().equal(&offset, &wanted)
    })
}
