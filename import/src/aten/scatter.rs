//! Writing at indices.

use super::indexing::{AdvancedIndex, check_mask, clamped_indices, is_mask};
use super::prelude::*;
use super::views::{diagonal, strided_positions};

pub const OPS: &[Entry] = &[
    op("index_put _unsafe_index_put", index_put),
    op("_unsafe_masked_index_put_accumulate", |call| {
        let (x, values) = (call.input()?, call.tensor("mask")?.select(call.tensor("values")?, 0));
        if x.count().as_int() == Some(0) { Ok(x) } else { put_at(x, clamped_indices(call)?, values, true) }
    }),
    op("index_add", |call| {
        let (source, alpha) = (call.tensor("source")?, call.or("alpha", Operand::from(1))?);
        let scaled = if alpha.constant() == Some(1.0) { source } else { source * alpha };
        along_index(call, scaled, Some("sum"))
    }),
    op("index_copy", |call| along_index(call, call.tensor("source")?, None)),
    op("index_reduce", |call| along_index(call, call.tensor("source")?, Some(call.get("reduce")?))),
    op("index_fill.int_Scalar index_fill.int_Tensor", |call| {
        along_index(call, call.emit.tensor(call.operand("value")?, call.input()?.element()), None)
    }),
    op("scatter.src scatter.value scatter.reduce scatter.value_reduce scatter_reduce.two", |call| {
        scatter(call, call.optional("reduce")?)
    }),
    op("scatter_add", |call| scatter(call, Some("sum"))),
    op("put", |call| {
        let (x, index) = (call.input()?, call.tensor("index")?.flatten()?);
        let combiner = call.or("accumulate", false)?.then_some(Combiner::Add);
        x.flatten()?.scatter(&[index], call.tensor("source")?.flatten()?, combiner, true)?.reshape(&x.shape())
    }),
    op("masked_scatter", masked_scatter),
    op("diagonal_scatter", |call| {
        let x = call.input()?;
        write_flat(call, diagonal(call.emit.iota(x.count())?.reshape(&x.shape())?, call)?)
    }),
    op("as_strided_scatter", |call| {
        call.require_whole_storage()?;
        write_flat(call, strided_positions(call, call.or("storage_offset", Expr::int(0))?)?)
    }),
];

fn write_flat<'e>(call: &Call<'e>, positions: Tensor<'e>) -> Result<Tensor<'e>> {
    let x = call.input()?;
    x.flatten()?.scatter(&[positions], call.tensor("src")?, None, false)?.reshape(&x.shape())
}

fn index_put<'e>(call: &Call<'e>) -> Result<Tensor<'e>> {
    put_at(call.input()?, call.get("indices")?, call.tensor("values")?, call.or("accumulate", false)?)
}

fn put_at<'e>(
    x: Tensor<'e>,
    indices: Vec<Option<Tensor<'e>>>,
    values: Tensor<'e>,
    accumulates: bool,
) -> Result<Tensor<'e>> {
    let mut values = values.cast(x.element());
    // One value under one mask needs no data-dependent size.
    if let [skipped @ .., Some(mask)] = &indices[..]
        && skipped.iter().all(Option::is_none)
        && is_mask(*mask)
        && values.count().as_int() == Some(1)
    {
        check_mask(x, skipped.len(), *mask)?;
        let trailing = vec![Expr::int(1); x.rank() - skipped.len() - mask.rank()];
        let (mask, value) = (mask.reshape(&[mask.shape(), trailing].concat())?, values.reshape(&[])?);
        return Ok(mask.select(if accumulates { x + value } else { value }, x));
    }
    let index = AdvancedIndex::new(x, indices)?;
    let base = x.permute(&index.order)?;
    let picked = [&index.tensors[0].shape()[..], &base.shape()[index.tensors.len()..]].concat();
    while values.rank() > picked.len() {
        values = values.squeeze(0)?;
    }
    let shape: Vec<_> = index.result_order.iter().map(|&axis| picked[axis].clone()).collect();
    let updates = values.expand(&shape)?.permute(&inverse_order(&index.result_order))?;
    base.scatter(&index.tensors, updates, accumulates.then_some(Combiner::Add), true)?
        .permute(&inverse_order(&index.order))
}

/// Writes whole slices of the axis `dim`, at the positions in the vector `index`.
fn along_index<'e>(call: &Call<'e>, source: Tensor<'e>, reduction: Option<&str>) -> Result<Tensor<'e>> {
    let (input, index) = (call.input()?, call.tensor("index")?.flatten()?);
    let x = input.at_least_1d()?;
    let axis = x.axis(call.get("dim")?)?;
    let updates = if source.rank() == 0 { source } else { source.move_axis(axis, 0)? };
    let mut combined = combine(call, x.move_axis(axis, 0)?, &[index], updates, reduction)?;
    if reduction == Some("mean") {
        combined = mean(combined, term_counts(call, &[x.size(axis)], &[index])?.along(0, x.rank())?);
    }
    combined.move_axis(0, axis)?.reshape(&input.shape())
}

fn scatter<'e>(call: &Call<'e>, reduction: Option<&str>) -> Result<Tensor<'e>> {
    let (input, index) = (call.input()?, call.tensor("index")?.at_least_1d()?);
    if index.count().as_int() == Some(0) {
        return Ok(input);
    }
    let x = input.at_least_1d()?;
    let updates = match call.optional::<Tensor>("src")? {
        // The source may be larger than the index.
        Some(source) => {
            (0..index.rank()).try_fold(source.at_least_1d()?, |part, axis| part.narrow(axis, 0, index.size(axis)))?
        }
        None => call.emit.tensor(call.operand("value")?, x.element()),
    };
    let axis = x.axis(call.get("dim")?)?;
    let mut combined = combine(call, x, &x.indices_along(axis, index)?, updates, reduction)?;
    if reduction == Some("mean") {
        combined = mean(combined, term_counts_along(call, x, axis, index)?);
    }
    combined.reshape(&input.shape())
}

/// How many terms the mean at each place of `shape` has, or 1 for none.
fn term_counts<'e>(call: &Call<'e>, shape: &[Expr], indices: &[Tensor<'e>]) -> Result<Tensor<'e>> {
    let counts = call.emit.full(shape, call.or("include_self", true)?, Element::I64)?;
    Ok(counts.scatter(indices, call.emit.tensor(1, Element::I64), Some(Combiner::Add), false)?.maximum(1))
}

/// An index is usually repeated along the features, and then only the first of them is counted.
fn term_counts_along<'e>(call: &Call<'e>, x: Tensor<'e>, axis: usize, index: Tensor<'e>) -> Result<Tensor<'e>> {
    let source = match index.value.definition() {
        Some((Kind::Broadcast(_), operands)) => operands[0].shape(),
        _ => index.shape(),
    };
    let added = index.rank() - source.len();
    let is_repeated = |&other: &usize| other != axis && (other < added || source[other - added].as_int() == Some(1));
    let (repeated, mut shape, mut first) = ((0..index.rank()).filter(is_repeated), x.shape(), index);
    for other in repeated.clone() {
        (shape[other], first) =
            (Expr::int(1), first.narrow(other, 0, call.emit.simplify(&index.size(other).minimum(1)))?);
    }
    // The index may be shorter than `x` along those axes.
    repeated.into_iter().try_fold(term_counts(call, &shape, &x.indices_along(axis, first)?)?, |counts, other| {
        Ok(call.emit.iota(x.size(other))?.along(other, x.rank())?.lt(index.size(other)).select(counts, 1))
    })
}

fn mean<'e>(sums: Tensor<'e>, counts: Tensor<'e>) -> Tensor<'e> {
    if sums.element().is_float() { sums / counts } else { sums.floor_div(counts).cast(sums.element()) }
}

fn combine<'e>(
    call: &Call<'e>,
    mut base: Tensor<'e>,
    indices: &[Tensor<'e>],
    updates: Tensor<'e>,
    reduction: Option<&str>,
) -> Result<Tensor<'e>> {
    let combiner = match reduction {
        None => return base.scatter(indices, updates, None, call.name() == "index_fill"),
        Some("sum" | "add" | "mean") => Combiner::Add,
        Some("prod" | "multiply") => Combiner::Mul,
        Some("amax" | "max") => Combiner::Max,
        Some("amin" | "min") => Combiner::Min,
        Some(other) => bail!("there is no reduction called {other}"),
    };
    if !call.or("include_self", true)? {
        base = base.scatter(indices, call.emit.constant(combiner.identity(base.element())), None, false)?;
    }
    base.scatter(indices, updates, Some(combiner), false)
}

fn masked_scatter<'e>(call: &Call<'e>) -> Result<Tensor<'e>> {
    let (emit, source) = (call.emit, call.tensor("source")?.flatten()?);
    let both = emit.broadcast(&[call.input()?, call.tensor("mask")?.cast(Element::Bool)])?;
    let (x, mask) = (both[0].flatten()?, both[1].flatten()?);
    let taken = mask.cast(Element::I64);
    emit.require(
        taken.sum(&[0])?.le(source.count()),
        "masked_scatter needs a source element for each true in its mask",
    )?;
    // Unmasked places read a filler, which exists even if the source is empty.
    let picked = source.pad(0, 1, 0, 0)?.gather(&[taken.scan(Combiner::Add, 0)?], false)?;
    mask.select(picked, x).reshape(&both[0].shape())
}
