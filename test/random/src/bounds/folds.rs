//! Radii after folds and contractions, whatever the order of their terms.

use dynopt_dialects::{
    Array, Attention, Combiner, Element, Interpreted, Kind, MapFn, Result, Rounding, TensorType, round_blocks,
};

use super::{ANY_ZERO, Applied, Bounded, Format, UNKNOWN, numbers};

/// Roundings beside those of the terms: a rewrite may move a few scalings across a contraction.
const SPARE_ROUNDINGS: usize = 8;

pub(super) fn fold_radii(op: &Applied<'_>, combiner: Combiner) -> Result<Vec<f64>> {
    let input = &op.data[0].value;
    let (terms, largest) = match op.kind.clone() {
        Kind::Reduce { axes, .. } => (input.count() / op.value.count(), Kind::Reduce { combiner: Combiner::Max, axes }),
        Kind::Scatter { wrap, .. } => {
            (op.indices[0].value.count() + 1, Kind::Scatter { combiner: Some(Combiner::Max), wrap })
        }
        _ => (input.shape()[input.shape().len() - 1], Kind::Scan(Combiner::Max)),
    };
    let widest = Applied { kind: &largest, ..*op }.on(|_, radius| radius)?;
    let radii = match combiner {
        _ if !input.element().is_float() => vec![0.0; widest.len()],
        Combiner::Add => sum_radii(op, terms, true)?,
        Combiner::Mul => product_radii(op, terms)?,
        _ => extreme_radii(op)?,
    };
    Ok(radii.into_iter().zip(widest).map(|(radius, widest)| if widest == UNKNOWN { UNKNOWN } else { radius }).collect())
}

pub(super) fn contraction_radii(op: &Applied<'_>) -> Result<Vec<f64>> {
    let is_exact = op.data.iter().all(Bounded::is_exact);
    if !op.value.element().is_float() {
        return Ok(vec![if is_exact { 0.0 } else { UNKNOWN }; op.value.count()]);
    }
    let rhs = op.data[1].value.shape();
    let terms = if *op.kind == Kind::Matmul { rhs[rhs.len() - 2] } else { rhs[1..].iter().product() };
    sum_radii(op, terms, is_exact)
}

/// An exact block has only one right rounding. In any other, a number may round to the next code.
pub(super) fn int8_product_radii(op: &Applied<'_>, block: usize, rounding: Rounding) -> Result<Vec<f64>> {
    let lhs = &op.data[0];
    let (value, depth) =
        (round_blocks(&lhs.value, block, rounding), lhs.value.shape()[lhs.value.shape().len() - 1].max(1));
    let numbers: Vec<_> = numbers(&lhs.value).into_iter().zip(lhs.radii.iter().copied()).collect();
    let mut radii = Vec::new();
    for block in numbers.chunks(depth).flat_map(|row| row.chunks(block)) {
        let peak = block.iter().fold(0.0_f64, |peak, (number, radius)| peak.max(number.abs() + radius));
        let step = (peak * f64::from(rounding.share)).max(rounding.least.into());
        let is_exact = block.iter().all(|&(_, radius)| radius <= ANY_ZERO);
        radii.extend(block.iter().map(|(_, radius)| if is_exact { 0.0 } else { radius + 1.01 * step }));
    }
    contraction_radii(&Applied { kind: &Kind::Matmul, data: &[Bounded { value, radii }, op.data[1].clone()], ..*op })
}

fn finite_size(value: f64) -> f64 {
    if value.is_finite() { value.abs() } else { 0.0 }
}

/// For a sum of elements or of their products. `keeps_specials`: an infinite or NaN term is surely that.
fn sum_radii(op: &Applied<'_>, terms: usize, keeps_specials: bool) -> Result<Vec<f64>> {
    let element = op.value.element();
    let Format { epsilon, least_normal, .. } = Format::computing(element);
    let (sizes, reaches) = (op.on(|value, _| finite_size(value))?, op.on(|value, radius| finite_size(value) + radius)?);
    let radius = |(position, (size, reach)): (usize, (f64, f64))| {
        let value = op.value.f64_at(position);
        let cannot_overflow = reach < Format::of(element).greatest / 2.0;
        if !cannot_overflow || !value.is_finite() {
            return if cannot_overflow && keeps_specials { 0.0 } else { UNKNOWN };
        }
        let rounding = (terms + SPARE_ROUNDINGS) as f64 * epsilon * (reach + least_normal);
        Format::of(element).rounded(value, reach - size + rounding)
    };
    Ok(sizes.into_iter().zip(reaches).enumerate().map(radius).collect())
}

fn product_radii(op: &Applied<'_>, terms: usize) -> Result<Vec<f64>> {
    let Format { epsilon, least_normal, greatest } = Format::computing(op.value.element());
    // No partial product is larger than this, and an underflow is magnified by no more.
    let peaks = op.on(|value, radius| (value.abs() + radius).max(1.0))?;
    let radius = |(radius, peak): (f64, f64)| {
        if peak < greatest / 2.0 { radius + terms as f64 * epsilon * least_normal * peak } else { UNKNOWN }
    };
    Ok(sum_radii(op, terms, false)?.into_iter().zip(peaks).map(radius).collect())
}

fn extreme_radii(op: &Applied<'_>) -> Result<Vec<f64>> {
    let (lows, highs) = (op.on(|value, radius| value - radius)?, op.on(|value, radius| value + radius)?);
    let radius = |(position, (low, high)): (usize, (f64, f64))| match op.value.f64_at(position) {
        value if !value.is_finite() => 0.0,
        value => (value - low).max(high - value).max(if value == 0.0 { ANY_ZERO } else { 0.0 }),
    };
    Ok(lows.into_iter().zip(highs).enumerate().map(radius).collect())
}

pub(super) fn trained_attention_radii(op: &Applied<'_>, form: dynopt_dialects::TrainedAttention) -> Result<Vec<f64>> {
    let element = if op.value.element().is_half() { Element::F32 } else { op.value.element() };
    let typed: Vec<_> = op.data.iter().map(|operand| (operand.clone(), TensorType::of_array(&operand.value))).collect();
    let run = |kind: Kind, operands: &[Bounded]| Bounded::evaluate(&kind, operands, op.dims);
    let steps = form.in_steps(&typed, element, &run)?;
    let radius = |(position, radius): (usize, f64)| {
        Format::of(op.value.element()).rounded(op.value.f64_at(position), 2.0 * radius).max(ANY_ZERO)
    };
    Ok(steps.radii.into_iter().enumerate().map(radius).collect())
}

/// From the radii of the same attention written out as simple ops, in the type in which it computes.
pub(super) fn attention_radii(op: &Applied<'_>, options: &Attention) -> Result<Vec<f64>> {
    let element = if op.value.element().is_half() { Element::F32 } else { op.value.element() };
    let run = |kind: Kind, operands: &[&Bounded]| {
        Bounded::evaluate(&kind, &operands.iter().copied().cloned().collect::<Vec<_>>(), op.dims)
    };
    let widened = |operand: usize| run(Kind::Cast(element), &[&op.data[operand]]);
    let last = op.value.shape().len() - 1;
    let keys = run(Kind::Transpose((0..last - 1).chain([last, last - 1]).collect()), &[&widened(1)?])?;
    let mut scores = run(Kind::Matmul, &[&widened(0)?, &keys])?;

    let shape = TensorType::of_array(&scores.value).shape;
    let full = |number| run(Kind::Broadcast(shape.clone()), &[&Array::from_f64(element, number).into()]);
    let hide = |attends: &Bounded, scores: &Bounded| {
        run(Kind::Map(MapFn::Select), &[attends, scores, &full(f64::NEG_INFINITY)?])
    };
    scores = run(Kind::Map(MapFn::Mul), &[&scores, &full(options.scale)?])?;
    scores = match op.data.get(3) {
        Some(mask) if mask.value.element() == Element::Bool => hide(mask, &scores)?,
        Some(_) => run(Kind::Map(MapFn::Add), &[&scores, &widened(3)?])?,
        None => scores,
    };
    let (queries, keys) = (scores.value.shape()[last - 1] as i64, scores.value.shape()[last] as i64);
    if let Some(offset) = options.causal.offset(queries, keys) {
        let attends = |at: i64| u8::from(at % keys <= at / keys % queries + offset);
        let attends = (0..scores.value.count() as i64).map(attends).collect();
        scores = hide(&Array::new(Element::Bool, scores.value.shape().to_vec(), attends).into(), &scores)?;
    }
    let with_fold = |function, input: &Bounded, combiner| {
        let folded = run(Kind::Reduce { combiner, axes: vec![last] }, &[input])?;
        let column = run(Kind::Reshape([&shape[..last], &[1.into()]].concat()), &[&folded])?;
        run(Kind::Map(function), &[input, &run(Kind::Broadcast(shape.clone()), &[&column])?])
    };
    let powers = run(Kind::Map(MapFn::Exp), &[&with_fold(MapFn::Sub, &scores, Combiner::Max)?])?;
    let result = run(Kind::Matmul, &[&with_fold(MapFn::Div, &powers, Combiner::Add)?, &widened(2)?])?;

    // A row that is hidden whole is exactly zero or NaN.
    let largest = run(Kind::Reduce { combiner: Combiner::Max, axes: vec![last] }, &[&scores])?;
    let width = op.value.shape()[last];
    let radius = |(position, radius): (usize, &f64)| {
        let row = position / width;
        match (largest.value.f64_at(row), largest.radii[row]) {
            (f64::NEG_INFINITY, 0.0) => ANY_ZERO,
            _ => Format::of(op.value.element()).rounded(op.value.f64_at(position), 2.0 * radius),
        }
    };
    Ok(result.radii.iter().enumerate().map(radius).collect())
}
