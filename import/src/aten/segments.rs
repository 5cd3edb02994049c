//! Ops on consecutive runs of rows that a tensor of offsets marks out: segments, bags of embeddings, and experts' tokens.

use super::prelude::*;

pub const OPS: &[Entry] = &[
    many("embedding_bag embedding_bag.padding_idx _embedding_bag _embedding_bag_forward_only", embedding_bag),
    op("segment_reduce", segment_reduce),
    op("_grouped_mm", |call| {
        ensure!(!call.has("bias"), "a bias is not supported");
        grouped_product(call, call.tensor("mat2")?)
    }),
    op("transformers.grouped_mm_fallback.default", |call| grouped_product(call, call.tensor("weight")?)),
];

pub(super) fn as_offsets(offsets: Tensor<'_>) -> Result<Tensor<'_>> {
    ensure!(offsets.rank() == 1 && !offsets.element().is_float(), "the offsets must be a vector of integers");
    Ok(offsets.cast(Element::I64))
}

/// One total for the rows between each offset and the next.
pub(super) fn reduce<'e>(rows: Tensor<'e>, offsets: Tensor<'e>, combiner: Combiner) -> Result<Tensor<'e>> {
    rows.emit.build(Kind::RaggedReduce(combiner), &[rows, as_offsets(offsets)?])
}

/// The distance from each offset to the next, along their last axis.
fn lengths(offsets: Tensor<'_>) -> Result<Tensor<'_>> {
    let axis = offsets.axis(-1)?;
    let count = offsets.size(axis) - 1;
    Ok(offsets.narrow(axis, 1, &count)? - offsets.narrow(axis, 0, count)?)
}

fn embedding_bag<'e>(call: &Call<'e>) -> Result<Vec<Tensor<'e>>> {
    const MEAN: i64 = 1;
    const MAX: i64 = 2;
    ensure!(
        (1..4).all(|result| !call.result_is_used(result)),
        "the results that serve the backward pass are not supported"
    );
    let (emit, table, mode) = (call.emit, call.tensor("weight")?, call.or("mode", 0)?);
    let (indices, offsets) = (call.tensor("indices")?.flatten()?, call.tensor("offsets")?.flatten()?);
    let mut offsets = as_offsets(offsets)?;
    if !call.or("include_last_offset", false)? {
        offsets = offsets.pad(0, 0, 1, emit.tensor(indices.count(), Element::I64))?;
    }
    let combiner = if mode == MAX { Combiner::Max } else { Combiner::Add };
    let (mut rows, mut sizes) = (table.gather(&[indices], false)?.widen(), None);
    if let Some(weights) = call.optional::<Tensor>("per_sample_weights")? {
        rows = rows * weights.along(0, 2)?;
    }
    if let Some(padding) = call.optional::<i64>("padding_idx")? {
        let counts_from_end = padding < 0 && call.name() == "embedding_bag";
        let counts = indices.ne(if counts_from_end { table.size(0) + padding } else { padding.into() });
        rows = counts.unsqueeze(1)?.select(rows, emit.constant(combiner.identity(rows.element())));
        sizes = Some(reduce(counts.cast(Element::I64), offsets, Combiner::Add)?);
    }
    let totals = reduce(rows, offsets, combiner)?;
    let sizes = sizes.map_or_else(|| lengths(offsets), Ok)?.unsqueeze(1)?;
    let bags = match mode {
        MAX => sizes.eq(0).select(0, totals),
        MEAN => totals / sizes.maximum(1),
        _ => totals,
    };
    Ok(vec![bags.cast(table.element())])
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

fn segment_reduce<'e>(call: &Call<'e>) -> Result<Tensor<'e>> {
    let (data, how) = (call.tensor("data")?, call.get::<&str>("reduce")?);
    let axis = data.axis(call.or("axis", 0)?)?;
    ensure!(!call.has("indices"), "segments are given by offsets or by lengths, not by indices");
    let listed = call.tensor(if call.has("offsets") { "offsets" } else { "lengths" })?;
    ensure!(!listed.element().is_float(), "the offsets or lengths must be integers");
    let (mut offsets, last) = (listed.cast(Element::I64), listed.axis(-1)?);
    ensure!(last == 0 || last == axis, "the segments must be listed along their last axis");
    if !call.has("offsets") {
        offsets = offsets.scan(Combiner::Add, last)?.pad(last, 1, 0, 0)?;
    }
    let combiner = match how {
        "sum" | "mean" => Combiner::Add,
        "prod" => Combiner::Mul,
        "max" | "amax" => Combiner::Max,
        "min" | "amin" => Combiner::Min,
        _ => bail!("the reduction must be sum, mean, prod, max or min, not `{how}`"),
    };
    let mut totals = reduce_in_batch(data.move_axis(axis, last)?.widen(), offsets, combiner)?;
    let initial = call.optional::<Operand>("initial")?;
    if let Some(initial) = &initial {
        totals = totals.zip(combiner.function(), initial);
    }
    if how == "mean" {
        let lengths = lengths(offsets)?.keep(&(last + 1..data.rank()).collect::<Vec<_>>())?;
        totals = totals / if initial.is_some() { lengths.maximum(1) } else { lengths };
    }
    totals.cast(data.element()).move_axis(last, axis)
}

/// As [`reduce`], where each position of any leading axes has offsets of its own. Their rows are laid end to end, with one
/// more segment for each, which holds the rows that are in none.
fn reduce_in_batch<'e>(rows: Tensor<'e>, offsets: Tensor<'e>, combiner: Combiner) -> Result<Tensor<'e>> {
    let (emit, axis) = (rows.emit, offsets.rank() - 1);
    if axis == 0 {
        return reduce(rows, offsets, combiner);
    }
    let (batch, length, all) = (&offsets.shape()[..axis], rows.size(axis), rows.merge_axes(0..axis + 1)?);
    for (size, other) in batch.iter().zip(rows.shape()) {
        emit.assert(&size.equals(other), "the segments and the data must have the same leading axes")?;
    }
    emit.require(offsets.ge(0) & offsets.le(&length), "an offset is negative, or past the end of the rows")?;
    let starts = emit.iota(Expr::product(batch))?.reshape(batch)?.unsqueeze(axis)? * &length;
    let joined = (offsets + starts).flatten()?.pad(0, 0, 1, emit.tensor(all.size(0), Element::I64))?;
    reduce(all, joined, combiner)?.reshape_axes(0..1, &offsets.shape())?.narrow(axis, 0, offsets.size(axis) - 1)
}
