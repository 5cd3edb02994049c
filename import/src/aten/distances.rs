//! Vector and matrix norms, and the distances that they define.

use super::pointwise::working;
use super::prelude::*;
use super::reductions::{fold, keep_if_asked};
use super::sequences::triangle_indices;
use crate::layers::arithmetic::power;
use crate::layers::spectral;
use crate::tensor::Choice;

pub const OPS: &[Entry] = &[
    op("linalg_vector_norm", |call| fold_by_norm(call, call.or("ord", 2.0)?)),
    op("norm.Scalar norm.ScalarOpt_dim norm.ScalarOpt_dtype norm.ScalarOpt_dim_dtype frobenius_norm.dim", |call| {
        fold_by_norm(call, call.or("p", 2.0)?)
    }),
    op("linalg__powsum", |call| {
        let (order, element) = (call.or("ord", Operand::from(2))?, call.result_element(0)?);
        fold(call, |x, axes| Ok(power(x.cast(element).widen().abs(), &order).sum(axes)?.cast(element)))
    }),
    op("linalg_matrix_norm linalg_matrix_norm.str_ord nuclear_norm nuclear_norm.dim", matrix_norm),
    op("linalg_norm linalg_norm.ord_str", |call| {
        let axis_count = call.optional::<Vec<i64>>("dim")?.map_or(call.input()?.rank(), |dims| dims.len());
        if call.has("ord") && axis_count == 2 { matrix_norm(call) } else { fold_by_norm(call, call.or("ord", 2.0)?) }
    }),
    op("dist", |call| {
        let [a, b] = working(call, ["self", "other"])?;
        let gaps = a - b;
        Ok(norm(gaps, call.or("p", 2.0)?, &gaps.all_axes())?.cast(call.result_element(0)?))
    }),
    op("pairwise_distance", |call| {
        let (a, b) = (call.tensor("x1")?, call.tensor("x2")?);
        let distances = pairwise_distance(call, a, b)?;
        let keeps_axis = call.or("keepdim", false)? && a.rank().max(b.rank()) > 0;
        if keeps_axis { distances.unsqueeze(distances.rank()) } else { Ok(distances) }
    }),
    op("cdist _cdist_forward _euclidean_dist", all_distances),
    op("pdist _pdist_forward", |call| {
        let x = call.input()?.widen();
        let [first, second] = triangle_indices(call.emit, &x.size(0), &x.size(0), 1, MapFn::Ge)?;
        row_distances(call, x.gather(&[first], false)?, x.gather(&[second], false)?)
    }),
    op("cosine_similarity", cosine_similarity),
    op("renorm", |call| {
        let x = call.input()?;
        limit_norms(x, x.axis(call.get("dim")?)?, call.get("p")?, call.get("maxnorm")?)
    }),
    op("embedding_renorm", |call| {
        let (table, rows) = (call.input()?, [call.tensor("indices")?.flatten()?]);
        let limited = limit_norms(table.gather(&rows, true)?, 0, call.get("norm_type")?, call.get("max_norm")?)?;
        table.scatter(&rows, limited, None, true)
    }),
];

fn norm<'e>(x: Tensor<'e>, order: f64, axes: &[usize]) -> Result<Tensor<'e>> {
    Ok(match order {
        0.0 => x.ne(0).cast(x.element()).sum(axes)?,
        2.0 => (x * x).sum(axes)?.sqrt(),
        f64::INFINITY => x.abs().reduce(Combiner::Max, axes)?.maximum(0),
        f64::NEG_INFINITY => x.abs().reduce(Combiner::Min, axes)?,
        _ => power(power(x.abs(), &order.into()).sum(axes)?, &(1.0 / order).into()),
    })
}

/// Scales down each slice along an axis whose norm is above the limit.
fn limit_norms(x: Tensor<'_>, kept: usize, order: f64, limit: f64) -> Result<Tensor<'_>> {
    let axes: Vec<_> = (0..x.rank()).filter(|&axis| axis != kept).collect();
    let norms = norm(x.widen(), order, &axes)?.keep(&axes)?;
    Ok((x * norms.gt(limit).select(limit / (norms + 1e-7), 1)).cast(x.element()))
}

fn fold_by_norm<'e>(call: &Call<'e>, order: f64) -> Result<Tensor<'e>> {
    let element = call.result_element(0)?;
    fold(call, |x, axes| Ok(norm(x.cast(element).widen(), order, axes)?.cast(element)))
}

fn matrix_norm<'e>(call: &Call<'e>) -> Result<Tensor<'e>> {
    let (element, dims) = (call.result_element(0)?, call.each("dim", 2, &[-2, -1])?);
    let x = call.input()?.cast(element).widen();
    let (rows, columns, axes) = (x.axis(dims[0])?, x.axis(dims[1])?, x.axes(&dims)?);
    let norms = norm_of_matrices(call, "ord", x, [rows, columns])?;
    if call.has("dim") {
        return keep_if_asked(call, norms.cast(element));
    }
    norms.cast(element).keep(if call.or("keepdim", false)? { &axes } else { &[] })
}

/// The norm that this argument names, over an axis of rows and one of columns.
pub fn norm_of_matrices<'e>(
    call: &Call<'e>,
    argument: &str,
    x: Tensor<'e>,
    [rows, columns]: [usize; 2],
) -> Result<Tensor<'e>> {
    let singular_values = || {
        let others = x.all_axes().into_iter().filter(|&axis| axis != rows && axis != columns);
        let matrices = x.permute(&others.chain([rows, columns]).collect::<Vec<_>>())?;
        spectral::singular_values(matrices.cast(Element::F64))
    };
    let order = match call.or(argument, if call.name() == "nuclear_norm" { "nuc" } else { "fro" }) {
        Ok("fro") => return norm(x, 2.0, &[rows.min(columns), rows.max(columns)]),
        Ok("nuc") => return singular_values()?.sum(&[x.rank() - 2]),
        _ => call.get::<f64>(argument)?,
    };
    if order.abs() == 2.0 {
        return norm(singular_values()?, f64::INFINITY.copysign(order), &[x.rank() - 2]);
    }
    ensure!(order.abs() == 1.0 || order.is_infinite(), "there is no matrix norm of order {order}");
    let (summed, compared) = if order.is_infinite() { (columns, rows) } else { (rows, columns) };
    norm(x.abs().sum(&[summed])?.keep(&[summed])?, f64::INFINITY.copysign(order), &[compared])?
        .squeeze(summed - usize::from(compared < summed))
}

/// Along the last axis, by the arguments `p` and `eps`.
pub fn pairwise_distance<'e>(call: &Call<'e>, a: Tensor<'e>, b: Tensor<'e>) -> Result<Tensor<'e>> {
    // As in PyTorch, the difference is in the type of the operands, so it may round or wrap.
    let gaps = a - b + call.or("eps", 1e-6)?;
    Ok(norm(gaps.widen(), call.or("p", 2.0)?, &gaps.axes(&[-1])?)?.cast(gaps.element()))
}

fn row_distances<'e>(call: &Call<'e>, a: Tensor<'e>, b: Tensor<'e>) -> Result<Tensor<'e>> {
    let gaps = a - b;
    Ok(norm(gaps, call.or("p", 2.0)?, &[gaps.axis(-1)?])?.cast(call.result_element(0)?))
}

/// Between each row of one matrix and each of another. Like PyTorch, it finds many Euclidean distances by a matrix
/// product. That subtracts nearly equal numbers, so here it is done in f64, and only for narrower types.
fn all_distances<'e>(call: &Call<'e>) -> Result<Tensor<'e>> {
    const FEW_ROWS: i64 = 25;
    const NO_PRODUCT: i64 = 2;
    let [a, b] = working(call, ["x1", "x2"])?;
    let distances = |by_product: bool| {
        if !by_product {
            return row_distances(call, a.unsqueeze(a.axis(-1)?)?, b.unsqueeze(b.axis(-2)?)?);
        }
        let squares = |x: Tensor<'e>| (x * x).sum(&[x.axis(-1)?])?.unsqueeze(x.axis(-1)?);
        let (a, b) = (a.cast(Element::F64), b.cast(Element::F64));
        let sums = squares(a)? + squares(b)?.transpose_matrices()? - a.matmul(b.transpose_matrices()?)? * 2;
        Ok(sums.maximum(0).sqrt().cast(call.result_element(0)?))
    };
    if call.or("p", 2.0)? != 2.0 || a.element() != Element::F32 || call.or("compute_mode", 0)? == NO_PRODUCT {
        return distances(false);
    }
    let are_many = a.size(a.axis(-2)?).minimum(b.size(b.axis(-2)?)).above(FEW_ROWS);
    match call.emit.choose(are_many.into(), |by_product| Ok(vec![distances(by_product)?]))? {
        Choice::Always(by_product) => distances(by_product),
        Choice::Open(results) => Ok(results[0]),
    }
}

fn cosine_similarity<'e>(call: &Call<'e>) -> Result<Tensor<'e>> {
    let both = call.emit.broadcast(&working(call, ["x1", "x2"])?)?;
    let (axes, least) = (both[0].axes(&[call.or("dim", 1)?])?, call.or("eps", 1e-8)?);
    let unit = |x: Tensor<'e>| Ok(x / norm(x, 2.0, &axes)?.maximum(least).keep(&axes)?);
    Ok((unit(both[0])? * unit(both[1])?).sum(&axes)?.cast(call.result_element(0)?))
}
