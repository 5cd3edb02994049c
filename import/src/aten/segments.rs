//! Ops on consecutive runs of rows that a tensor of offsets marks out: bags of embeddings, and experts' tokens.

use super::prelude::*;

pub const OPS: &[Entry] = &[
    many("embedding_bag embedding_bag.padding_idx _embedding_bag _embedding_bag_forward_only", embedding_bag),
    op("_grouped_mm", |call| {
        ensure!(!call.has("bias"), "a bias is not supported");
        grouped_product(call, call.tensor("mat2")?)
    }),
    op("transformers.grouped_mm_fallback.default", |call| grouped_product(call, call.tensor("weight")?)),
];

fn embedding_bag<'e>(call: &Call<'e>) -> Result<Vec<Tensor<'e>>> {
    const MEAN: i64 = 1;
    const MAX: i64 = 2;
    ensure!(
        (1..4).all(|result| !call.result_is_used(result)),
        "the results that serve the backward pass are not supported"
    );
    let (emit, table, mode) = (call.emit, call.tensor("weight")?, call.or("mode", 0)?);
    let (indices, offsets) = (call.tensor("indices")?.flatten()?, call.tensor("offsets")?.flatten()?);
    let bags = offsets.count() - i64::from(call.or("include_last_offset", false)?);

    let one = emit.tensor(1, Element::I64);
    let starts =
        emit.full(&[indices.count() + 1], 0, Element::I64)?.scatter(&[offsets], one, Some(Combiner::Add), false)?;
    let mut bag = starts.narrow(0, 0, indices.count())?.scan(Combiner::Add, 0)? - 1;
    // Padding goes to a spare bag at the end, as does whatever follows a last offset.
    if let Some(padding) = call.optional::<i64>("padding_idx")? {
        let counts_from_end = padding < 0 && call.name() == "embedding_bag";
        bag = indices.eq(if counts_from_end { table.size(0) + padding } else { padding.into() }).select(&bags, bag);
    }
    let mut rows = table.gather(&[indices], false)?.widen();
    if let Some(weights) = call.optional::<Tensor>("per_sample_weights")? {
        rows = rows * weights.along(0, 2)?;
    }
    let fold = |values: Tensor<'e>, width: Expr, combiner: Combiner| {
        let empty = emit.constant(combiner.identity(values.element())).expand(&[&bags + 1, width])?;
        empty.scatter(&[bag], values, Some(combiner), false)?.narrow(0, 0, &bags)
    };
    let sizes = fold(one, Expr::int(1), Combiner::Add)?;
    let folded = match mode {
        MAX => sizes.eq(0).select(0, fold(rows, table.size(1), Combiner::Max)?),
        MEAN => fold(rows, table.size(1), Combiner::Add)? / sizes.maximum(1),
        _ => fold(rows, table.size(1), Combiner::Add)?,
    };
    Ok(vec![folded.cast(table.element())])
}

/// Each run of rows times its own matrix. `offs` has the end of each run, and rows past the last give zeros.
fn grouped_product<'e>(call: &Call<'e>, matrices: Tensor<'e>) -> Result<Tensor<'e>> {
    const MAX_GROUPS: i64 = 1024;
    let (emit, x) = (call.emit, call.input()?);
    let Some(ends) = call.optional::<Tensor>("offs")? else { return x.matmul(matrices) };
    let ([rows, _], [groups, _, columns]) = (x.sizes()?, matrices.sizes()?);
    let Some(groups) = groups.as_int().filter(|&groups| groups <= MAX_GROUPS) else {
        bail!("the number of groups must be static, and at most {MAX_GROUPS}")
    };
    let (mut start, mut products) = (emit.tensor(0, ends.element()), Vec::new());
    for group in 0..groups {
        let end = ends.at(0, group)?;
        let run = emit.iota(emit.new_dim(end - start, Some(rows.clone()))?)? + start.cast(Element::I64);
        products.push((run, x.gather(&[run], false)?.matmul(matrices.at(0, group)?)?));
        start = end;
    }
    let zeros = emit.full(&[rows, columns], 0, x.element())?;
    products.into_iter().try_fold(zeros, |all, (run, product)| all.scatter(&[run], product, None, false))
}

/// `segment_reduce` where each position of the leading axes has segments of its own.
pub(super) fn reduce_batched_segments<'e>(call: &Call<'e>) -> Result<Tensor<'e>> {
    let (emit, x, reduction) = (call.emit, call.input()?.widen(), call.get::<&str>("reduce")?);
    let axis = x.axis(call.or("axis", 0)?)?;
    let bounds = match call.optional::<Tensor>("offsets")? {
        Some(offsets) => offsets.cast(Element::I64),
        None => call.tensor("lengths")?.cast(Element::I64).scan(Combiner::Add, axis)?.pad(axis, 1, 0, 0)?,
    };
    ensure!(bounds.rank() == axis + 1, "the segments must be listed along their last axis");
    let (count, trailing) = (bounds.size(axis) - 1, (axis + 1..x.rank()).collect::<Vec<_>>());
    let combiner = match reduction {
        "sum" | "mean" => Combiner::Add,
        "prod" => Combiner::Mul,
        "max" | "amax" => Combiner::Max,
        "min" | "amin" => Combiner::Min,
        other => bail!("there is no reduction called {other}"),
    };
    // The slot of a row is the number of bounds up to it, so the first and the last slot are for rows in no segment.
    let marks = emit.full(&[&x.shape()[..axis], &[x.size(axis) + 1]].concat(), 0, Element::I64)?;
    let marks =
        marks.scatter(&marks.indices_along(axis, bounds)?, emit.tensor(1, Element::I64), Some(Combiner::Add), false)?;
    let slots = marks.scan(Combiner::Add, axis)?.narrow(axis, 0, x.size(axis))?;
    let initial = call.or("initial", Operand::from(emit.constant(combiner.identity(x.element()))))?;
    let mut shape = x.shape();
    shape[axis] = &count + 2;
    let totals = emit.full(&shape, initial, x.element())?.scatter(
        &slots.indices_along(axis, slots)?,
        x,
        Some(combiner),
        false,
    )?;
    let mut result = totals.narrow(axis, 1, &count)?;
    if reduction == "mean" {
        let lengths = (bounds.narrow(axis, 1, &count)? - bounds.narrow(axis, 0, &count)?).keep(&trailing)?;
        result = result / if call.has("initial") { lengths.maximum(1) } else { lengths };
    }
    Ok(result.cast(call.result_element(0)?))
}
