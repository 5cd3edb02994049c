//! Sorting, order statistics and binary search. Equal elements keep their order.

use super::pointwise::lerp;
use super::prelude::*;
use super::reductions::{keep_if_asked, rows};
use crate::layers::selection::{first_in_order, order};

pub const OPS: &[Entry] = &[
    many("sort sort.stable", sort),
    op("argsort argsort.stable", |call| Ok(sort(call)?[1])),
    op("msort", |call| Ok(first_in_order(call.input()?, 0, false, None)?[0])),
    many("topk", |call| {
        first_in_order(call.input()?, call.or("dim", -1)?, call.or("largest", true)?, Some(call.get("k")?))
    }),
    many("kthvalue", kth_value),
    op("median nanmedian", |call| {
        let x = call.input()?.flatten()?;
        let filler = call.emit.tensor(f64::NAN, Element::F64).cast(x.element());
        // No elements have the median NaN.
        let x = if call.emit.holds(&x.count().above(0)) {
            x
        } else {
            x.pad(0, 0, Expr::int(1) - x.count().minimum(1), filler)?
        };
        pick(x, median_source(x, call.name() == "nanmedian")?)
    }),
    many("median.dim nanmedian.dim", |call| {
        let x = filled_rows(call)?;
        order_statistic(call, x, median_source(x, call.name() == "nanmedian")?)
    }),
    many("mode", mode),
    op("quantile quantile.scalar nanquantile nanquantile.scalar", quantile),
    op("searchsorted.Tensor searchsorted.Scalar", |call| search(call, call.tensor("sorted_sequence")?)),
    op("bucketize.Tensor bucketize.Scalar", |call| search(call, call.tensor("boundaries")?)),
    op("isin.Tensor_Tensor isin.Tensor_Scalar isin.Scalar_Tensor", is_in),
];

fn sorted(rows: Tensor<'_>) -> Result<Tensor<'_>> {
    rows.take_along(rows.axis(-1)?, order(rows, false)?)
}

/// One element of each row.
fn pick<'e>(rows: Tensor<'e>, positions: Tensor<'e>) -> Result<Tensor<'e>> {
    let last = rows.axis(-1)?;
    rows.take_along(last, positions.expand(&rows.shape()[..last])?.unsqueeze(last)?)?.squeeze(last)
}

fn sort<'e>(call: &Call<'e>) -> Result<Vec<Tensor<'e>>> {
    first_in_order(call.input()?, call.or("dim", -1)?, call.or("descending", false)?, None)
}

/// The input with the axis `dim`, which must not be empty, last.
fn filled_rows<'e>(call: &Call<'e>) -> Result<Tensor<'e>> {
    let x = if call.has("dim") { rows(call)? } else { call.input()?.at_least_1d()? };
    call.emit.assert(&x.size(x.rank() - 1).above(0), "an order statistic needs at least one element")?;
    Ok(x)
}

/// Where the element lies that takes this place in each sorted row. Finding it takes no full sort.
fn source_of(rows: Tensor<'_>, place: Expr) -> Result<Tensor<'_>> {
    order(rows, false)?.at(rows.rank() - 1, place)
}

/// The elements at these positions of the rows, and the positions.
fn order_statistic<'e>(call: &Call<'e>, rows: Tensor<'e>, sources: Tensor<'e>) -> Result<Vec<Tensor<'e>>> {
    let keeps_last = !call.has("dim") && call.or("keepdim", false)? && call.input()?.rank() > 0;
    let finish = |result: Tensor<'e>| match call.has("dim") {
        true => keep_if_asked(call, result),
        false if keeps_last => result.unsqueeze(result.rank()),
        false => Ok(result),
    };
    Ok(vec![finish(pick(rows, sources)?)?, finish(sources)?])
}

fn kth_value<'e>(call: &Call<'e>) -> Result<Vec<Tensor<'e>>> {
    let (x, k) = (filled_rows(call)?, call.get::<Expr>("k")?);
    call.emit.assert(&k.at_most(x.size(x.rank() - 1)), "kthvalue needs an axis with at least k elements")?;
    order_statistic(call, x, source_of(x, k - 1)?)
}

/// How many elements of each row are not NaN. They come first once it is sorted.
fn number_count(rows: Tensor<'_>) -> Result<Tensor<'_>> {
    rows.eq(rows).cast(Element::I64).sum(&[rows.axis(-1)?])
}

/// Where in each row is the lower middle of its numbers, or else its first NaN.
fn median_source(rows: Tensor<'_>, skips_nan: bool) -> Result<Tensor<'_>> {
    let (last, has_nan) = (rows.rank() - 1, rows.element().is_float());
    if has_nan && skips_nan {
        return pick(order(rows, false)?, (number_count(rows)? - 1).quotient(2));
    }
    let middle = source_of(rows, (rows.size(last) - 1).floor_div(2))?;
    if !has_nan {
        return Ok(middle);
    }
    let nans = rows.is_nan().select(rows.emit.positions(&rows.shape(), last)?, i64::MAX);
    let first_nan = nans.reduce(Combiner::Min, &[last])?;
    Ok(first_nan.eq(i64::MAX).select(middle, first_nan))
}

/// The end of the first longest run in each sorted row.
fn mode<'e>(call: &Call<'e>) -> Result<Vec<Tensor<'e>>> {
    let x = filled_rows(call)?;
    let (last, values) = (x.rank() - 1, sorted(x)?);
    let positions = call.emit.iota(x.size(last))?;
    let starts_run = values.ne(values.index_select(last, (positions - 1).maximum(0))?);
    let run_lengths = positions - starts_run.select(positions, 0).scan(Combiner::Max, last)?;
    order_statistic(call, x, pick(order(x, false)?, run_lengths.extreme(Combiner::Max, last)?.1)?)
}

fn quantile<'e>(call: &Call<'e>) -> Result<Tensor<'e>> {
    let (emit, x) = (call.emit, rows(call)?);
    let (last, fractions) = (x.rank() - 1, emit.tensor(call.operand("q")?, x.element()));
    emit.assert(&x.size(last).above(0), "a quantile needs at least one element")?;
    emit.require(fractions.ge(0) & fractions.le(1), "q must be from 0 to 1")?;
    let (numbers, end) = (number_count(x)?.unsqueeze(last)?, x.size(last) - 1);
    let mut ranks = fractions.flatten()? * (numbers - 1).maximum(0);
    if call.name() == "quantile" {
        ranks = numbers.le(&end).select(&end, ranks);
    }
    let values = sorted(x)?;
    let at = |rounding| values.take_along(last, ranks.map(rounding).cast(Element::I64));
    let result = match call.or("interpolation", "linear")? {
        "lower" => at(MapFn::Floor)?,
        "higher" => at(MapFn::Ceil)?,
        "nearest" => at(MapFn::Round)?,
        "midpoint" => lerp(at(MapFn::Floor)?, at(MapFn::Ceil)?, emit.tensor(0.5, x.element())),
        "linear" => lerp(at(MapFn::Floor)?, at(MapFn::Ceil)?, ranks - ranks.floor()),
        other => bail!("there is no interpolation called {other}"),
    };
    let result = keep_if_asked(call, result)?;
    let final_axis = result.rank() - 1;
    if fractions.rank() == 0 { result.squeeze(final_axis) } else { result.move_axis(final_axis, 0) }
}

fn search<'e>(call: &Call<'e>, sequence: Tensor<'e>) -> Result<Tensor<'e>> {
    let (emit, values, last) = (call.emit, call.operand("self")?, sequence.axis(-1)?);
    let element = result_type(&[sequence.into(), values.clone()]);
    let (values, mut sequence) = (emit.tensor(values, element), sequence.cast(element));
    if let Some(sorter) = call.optional("sorter")? {
        sequence = sequence.take_along(last, sorter)?;
    }
    let goes_right = call.or("right", false)? || call.optional("side")? == Some("right");
    let stops_at = if goes_right { MapFn::Gt } else { MapFn::Ge };
    Ok(bisect(sequence, &values.shape(), |probes| probes.zip(stops_at, values))?.cast(call.result_element(0)?))
}

/// Runs one binary search for each position of `shape`, all at once. Each gives the first place in its sorted row at
/// which `is_reached` holds, or else the row's length.
fn bisect<'e>(rows: Tensor<'e>, shape: &[Expr], is_reached: impl Fn(Tensor<'e>) -> Tensor<'e>) -> Result<Tensor<'e>> {
    let (emit, last) = (rows.emit, rows.axis(-1)?);
    // A search that has ended may look one past the end.
    let padded = rows.pad(last, 0, 1, 0)?;
    let bound = |position: Expr| emit.full(shape, position, Element::I64);
    let halve = |range: Vec<Tensor<'e>>| {
        let (low, high) = (range[0], range[1]);
        let middle = (low + high).quotient(2);
        let probe = if last == 0 { padded.gather(&[middle], false)? } else { padded.take_along(last, middle)? };
        let is_above = is_reached(probe) | low.eq(high);
        Ok(vec![is_above.select(low, middle + 1), is_above.select(middle, high)])
    };
    let is_open = |range: Vec<Tensor<'e>>| range[0].lt(range[1]).any(&range[0].all_axes());
    Ok(emit.repeat_while(&[bound(Expr::int(0))?, bound(rows.size(last))?], is_open, halve)?[0])
}

fn is_in<'e>(call: &Call<'e>) -> Result<Tensor<'e>> {
    /// With no more elements than this on one side, comparing all pairs is quicker than sorting.
    const FEW: i64 = 64;
    let either = |one, many| call.operand(if call.has(one) { one } else { many });
    let operands = [either("element", "elements")?, either("test_element", "test_elements")?];
    let element = result_type(&operands);
    let [x, set] = operands.map(|operand| call.emit.tensor(operand, element));
    let set = set.flatten()?;
    let is_found = if [x, set].iter().any(|side| call.emit.holds(&side.count().at_most(FEW))) {
        x.unsqueeze(x.rank())?.eq(set).any(&[x.rank()])?
    } else {
        // NaN sorts last, and equals nothing.
        let set = sorted(set)?;
        let places = bisect(set, &x.shape(), |probes| !probes.lt(x))?;
        places.lt(set.count()) & set.pad(0, 0, 1, 0)?.gather(&[places], false)?.eq(x)
    };
    Ok(if call.or("invert", false)? { !is_found } else { is_found })
}
