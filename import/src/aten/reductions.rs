//! Sums, means, extremes and their kin.

use super::prelude::*;

pub const OPS: &[Entry] = &[
    op("sum sum.dim_IntList", |call| {
        let element = call.result_element(0)?;
        fold(call, |x, axes| x.cast(element).sum(axes))
    }),
    op("mean mean.dim", |call| {
        let element = call.result_element(0)?;
        fold(call, |x, axes| x.cast(element).mean(axes))
    }),
    op("any.dim", |call| {
        let element = call.result_element(0)?;
        fold(call, |x, axes| Ok(x.cast(Element::Bool).reduce(Combiner::Or, axes)?.cast(element)))
    }),
    many("max.dim", |call| extreme(call, Combiner::Max)),
    many("min.dim", |call| extreme(call, Combiner::Min)),
];

/// Folds the axes `dim`, or all of them if it lists none, and heeds `keepdim`.
fn fold<'e>(
    call: &Call<'e>,
    combine: impl FnOnce(Tensor<'e>, &[usize]) -> Result<Tensor<'e>>,
) -> Result<Tensor<'e>> {
    let (x, dims) = (call.input()?, call.or("dim", Vec::new())?);
    let axes = if dims.is_empty() { x.all_axes() } else { x.axes(&dims)? };
    let folded = combine(x, &axes)?;
    if call.or("keepdim", false)? { folded.keep(&axes) } else { Ok(folded) }
}

fn extreme<'e>(call: &Call<'e>, combiner: Combiner) -> Result<Vec<Tensor<'e>>> {
    let input = call.input()?;
    let x = input.at_least_1d()?;
    let axis = x.axis(call.get("dim")?)?;
    call.emit.assert(&x.size(axis).above(0), "an empty axis has no greatest or least element")?;
    let (best, position) = x.extreme(combiner, axis)?;
    let kept = if call.or("keepdim", false)? && input.rank() > 0 { vec![axis] } else { Vec::new() };
    Ok(vec![best.keep(&kept)?, position.keep(&kept)?])
}
