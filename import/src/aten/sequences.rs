//! Window functions, and tensors that list positions, pairs or powers.

use super::bessel::scaled_i;
use super::prelude::*;
use crate::layers::selection::first_true_positions;
use crate::layers::signals::{self, cosines};
use crate::tensor::Emitter;

pub const OPS: &[Entry] = &[
    op("hann_window hann_window.periodic", |call| window(call, |phase| cosines(phase, &[0.5, -0.5]))),
    op(
        "hamming_window hamming_window.periodic hamming_window.periodic_alpha hamming_window.periodic_alpha_beta",
        |call| {
            let weights = [call.or("alpha", 0.54)?, -call.or("beta", 0.46)?];
            window(call, |phase| cosines(phase, &weights))
        },
    ),
    op("blackman_window blackman_window.periodic", |call| window(call, |phase| cosines(phase, &[0.42, -0.5, 0.08]))),
    op("bartlett_window bartlett_window.periodic", |call| window(call, |phase| 1.0 - (phase * 2 - 1).abs())),
    op("kaiser_window kaiser_window.periodic kaiser_window.beta", |call| {
        let beta = call.emit.tensor(call.or("beta", 12.0)?, Element::F64).abs();
        window(call, |phase| {
            let x = (phase * (1.0 - phase)).sqrt() * 2 * beta;
            scaled_i(x, 0) / scaled_i(beta, 0) * (x - beta).exp()
        })
    }),
    op("tril_indices", |call| triangle(call, MapFn::Le)),
    op("triu_indices", |call| triangle(call, MapFn::Ge)),
    op("cartesian_prod", cartesian_product),
    op("vander linalg_vander", vandermonde),
];

/// `shape` gets each position as a fraction of the period.
fn window<'e>(call: &Call<'e>, shape: impl FnOnce(Tensor<'e>) -> Tensor<'e>) -> Result<Tensor<'e>> {
    let (emit, length) = (call.emit, call.get::<Expr>("window_length")?);
    let values = signals::window(emit, &length, call.or("periodic", true)?, shape)?;
    Ok(emit.tensor(length.equals(1), Element::Bool).select(1, values).cast(call.result_element(0)?))
}

/// The rows and the columns of the elements on or below (`Le`), or on or above (`Ge`), a diagonal.
pub fn triangle_indices<'e>(
    emit: &'e Emitter<'e>,
    rows: &Expr,
    columns: &Expr,
    offset: i64,
    keeps: MapFn,
) -> Result<[Tensor<'e>; 2]> {
    let triangular = |side: Expr| (side.maximum(0) * (side.maximum(0) + 1)).floor_div(2);
    let unbounded = |offset: Expr| triangular(rows + &offset) - triangular(offset);
    let lower = |offset: i64| unbounded(offset.into()) - unbounded(Expr::int(offset) - columns);
    let count = match keeps {
        MapFn::Le => lower(offset),
        _ if rows == columns && offset >= 0 => triangular(rows - offset),
        _ => rows * columns - lower(offset - 1),
    };
    let is_kept = (emit.iota(columns)? - emit.iota(rows)?.unsqueeze(1)?).zip(keeps, offset);
    let positions = first_true_positions(is_kept.flatten()?, &emit.simplify(&count))?;
    Ok([positions.quotient(columns), positions.fmod(columns)])
}

fn triangle<'e>(call: &Call<'e>, keeps: MapFn) -> Result<Tensor<'e>> {
    let indices = triangle_indices(call.emit, &call.get("row")?, &call.get("col")?, call.or("offset", 0)?, keeps)?;
    Ok(call.emit.stack(&indices, 0)?.cast(call.result_element(0)?))
}

/// Each vector, repeated over the grid that they span, as a vector again.
fn grid_columns<'e>(vectors: &[Tensor<'e>]) -> Result<Vec<Tensor<'e>>> {
    let shape: Vec<_> = vectors.iter().map(|vector| vector.count()).collect();
    let column = |(axis, vector): (usize, &Tensor<'e>)| vector.along(axis, shape.len())?.expand(&shape)?.flatten();
    vectors.iter().enumerate().map(column).collect()
}

fn cartesian_product<'e>(call: &Call<'e>) -> Result<Tensor<'e>> {
    match &grid_columns(&call.get::<Vec<_>>("tensors")?)?[..] {
        [only] => Ok(*only),
        columns => call.emit.stack(columns, 1),
    }
}

fn vandermonde<'e>(call: &Call<'e>) -> Result<Tensor<'e>> {
    let x = call.input()?.at_least_1d()?.cast(call.result_element(0)?);
    let exponents = call.emit.iota(call.or("N", x.size(x.rank() - 1))?)?;
    let powers = exponents.eq(0).select(1, x.unsqueeze(x.rank())?).scan(Combiner::Mul, x.rank())?;
    if call.or("increasing", call.name() == "linalg_vander")? { Ok(powers) } else { powers.flip(x.rank()) }
}
