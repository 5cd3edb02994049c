//! QR, singular values, and what follows from them. Singular vectors and eigenvectors are left out, because their
//! signs would not be those that LAPACK happens to choose.

use super::distances::norm_of_matrices;
use super::prelude::*;
use crate::layers::elimination::{Lu, coordinates, identity_like};
use crate::layers::spectral::{Orthogonal, Reflections, singular_values, symmetric_eigenvalues};

pub const OPS: &[Entry] = &[
    many("geqrf", |call| {
        let Reflections { packed, factors } = Reflections::of(first(call)?)?;
        Ok(vec![rounded(call, packed)?, rounded(call, factors)?])
    }),
    many("linalg_qr qr", qr),
    op("linalg_householder_product orgqr", |call| {
        let reflections = given_reflections(call)?;
        rounded(call, reflections.columns(reflections.packed.size(reflections.packed.axis(-1)?))?)
    }),
    op("ormqr", |call| {
        let (reflections, other) = (given_reflections(call)?, call.tensor("input3")?.cast(Element::F64));
        let transposes = call.or("transpose", false)?;
        rounded(
            call,
            match call.or("left", true)? {
                true => reflections.times(other, transposes)?,
                false => reflections.times(other.transpose_matrices()?, !transposes)?.transpose_matrices()?,
            },
        )
    }),
    op("linalg_svdvals", |call| rounded(call, singular_values(first(call)?)?)),
    op("linalg_eigvalsh", |call| {
        rounded(call, symmetric_eigenvalues(symmetric(first(call)?, call.or("UPLO", "L")?)?)?)
    }),
    op(
        "linalg_pinv linalg_pinv.rcond_tensor linalg_pinv.atol_rtol_float linalg_pinv.atol_rtol_tensor pinverse",
        |call| {
            rounded(call, Orthogonal::of(maybe_symmetric(call)?)?.pseudo_inverse(|values| zero_limit(call, values))?)
        },
    ),
    op(
        "linalg_matrix_rank linalg_matrix_rank.tol_tensor linalg_matrix_rank.atol_rtol_float
         linalg_matrix_rank.atol_rtol_tensor",
        |call| {
            let values = singular_values(maybe_symmetric(call)?)?;
            let limit = zero_limit(call, values)?;
            values.gt(limit.unsqueeze(limit.rank())?).cast(Element::I64).sum(&[limit.rank()])
        },
    ),
    op("linalg_cond linalg_cond.p_str", condition),
];

fn first<'e>(call: &Call<'e>) -> Result<Tensor<'e>> {
    Ok(call.input()?.cast(Element::F64))
}

fn rounded<'e>(call: &Call<'e>, result: Tensor<'e>) -> Result<Tensor<'e>> {
    Ok(result.cast(call.result_element(0)?))
}

fn given_reflections<'e>(call: &Call<'e>) -> Result<Reflections<'e>> {
    let factors = call.tensor(if call.has("tau") { "tau" } else { "input2" })?.cast(Element::F64);
    Ok(Reflections { packed: first(call)?, factors })
}

fn qr<'e>(call: &Call<'e>) -> Result<Vec<Tensor<'e>>> {
    let (x, mode) = (first(call)?, call.or("mode", if call.or("some", true)? { "reduced" } else { "complete" })?);
    let (reflections, axis, (rows, columns)) = (Reflections::of(x)?, x.axis(-2)?, coordinates(x)?);
    let count = if mode == "complete" { x.size(axis) } else { x.size(axis).minimum(x.size(axis + 1)) };
    let upper = rows.le(columns).select(reflections.packed, 0).narrow(axis, 0, &count)?;
    Ok(vec![
        rounded(call, if mode == "r" { call.emit.iota(0)? } else { reflections.columns(count)? })?,
        rounded(call, upper)?,
    ])
}

/// The matrices that one triangle stands for.
fn symmetric<'e>(x: Tensor<'e>, triangle: &str) -> Result<Tensor<'e>> {
    let (rows, columns) = coordinates(x)?;
    let is_stored = if triangle.eq_ignore_ascii_case("L") { rows.ge(columns) } else { rows.le(columns) };
    Ok(is_stored.select(x, x.transpose_matrices()?))
}

fn maybe_symmetric<'e>(call: &Call<'e>) -> Result<Tensor<'e>> {
    if call.or("hermitian", false)? { symmetric(first(call)?, "L") } else { first(call) }
}

/// For each matrix, the greatest of its singular `values` that counts as zero.
fn zero_limit<'e>(call: &Call<'e>, values: Tensor<'e>) -> Result<Tensor<'e>> {
    let (emit, x) = (call.emit, call.input()?);
    let axis = x.axis(-2)?;
    let given = |names: [&str; 2]| Ok(call.optional::<Operand>(names[0])?.or(call.optional(names[1])?));
    let absolute = emit.tensor(given(["atol", "tol"])?.unwrap_or(0.into()), Element::F64);
    let relative = match given(["rtol", "rcond"])? {
        Some(relative) => emit.tensor(relative, Element::F64),
        None if call.name() == "pinverse" => emit.tensor(1e-15, Element::F64),
        None if call.has("tol") => emit.tensor(0, Element::F64),
        None => {
            let epsilon = if x.element() == Element::F64 { f64::EPSILON } else { f32::EPSILON.into() };
            absolute.gt(0).select(0, emit.tensor(x.size(axis).maximum(x.size(axis + 1)), Element::F64) * epsilon)
        }
    };
    let greatest = values.reduce(Combiner::Max, &[axis])?.maximum(0);
    Ok(absolute.maximum(relative * greatest))
}

fn condition<'e>(call: &Call<'e>) -> Result<Tensor<'e>> {
    let x = first(call)?;
    let (axes, order) = ([x.axis(-2)?, x.axis(-1)?], if call.has("p") { call.get::<f64>("p").ok() } else { Some(2.0) });
    let ratio = if let Some(order @ (2.0 | -2.0)) = order {
        let values = singular_values(x)?;
        let (greatest, least) = (values.reduce(Combiner::Max, &axes[..1])?, values.reduce(Combiner::Min, &axes[..1])?);
        if order > 0.0 { greatest / least } else { least / greatest }
    } else {
        let inverse = Lu::of(x)?.solve(identity_like(x)?, false)?;
        let product = norm_of_matrices(call, "p", x, axes)? * norm_of_matrices(call, "p", inverse, axes)?;
        product.is_nan().select(f64::INFINITY, product)
    };
    rounded(call, call.emit.tensor(x.count().equals(0), Element::Bool).select(0, ratio))
}
