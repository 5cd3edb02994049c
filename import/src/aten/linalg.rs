//! Determinants, inverses, linear systems and the small products of `torch.linalg`. Factorisations work in f64.

use super::prelude::*;
use crate::layers::arithmetic::sign;
use crate::layers::elimination::{
    Lu, Triangle, cholesky, coordinates, diagonal, identity_like, substitute, with_batch_of,
};

pub const OPS: &[Entry] = &[
    op("linalg_cross cross", cross),
    op("linalg_vecdot", |call| {
        let products = call.tensor("x")?.widen() * call.tensor("y")?.widen();
        Ok(products.sum(&products.axes(&[call.or("dim", -1)?])?)?.cast(call.result_element(0)?))
    }),
    op("linalg_multi_dot", |call| chain(call.get("tensors")?)),
    op("chain_matmul", |call| chain(call.get("matrices")?)),
    op("linalg_matrix_power matrix_power", matrix_power),
    op("linalg_matrix_exp matrix_exp", |call| Ok(matrix_exponential(first(call)?)?.cast(call.result_element(0)?))),
    op("linalg_tensorinv", |call| {
        let (x, split) = (first(call)?, call.input()?.axis(call.or("ind", 2)?)?);
        let lu = invertible(call, x.merge_axes(split..x.rank())?.merge_axes(0..split)?)?;
        let shape = [&x.shape()[split..], &x.shape()[..split]].concat();
        Ok(lu.solve(identity_like(lu.factors)?, false)?.reshape(&shape)?.cast(call.result_element(0)?))
    }),
    op("linalg_tensorsolve", tensor_solve),
    many("linalg_det det _linalg_det", |call| {
        let lu = Lu::of(first(call)?)?;
        rounded(call, vec![lu.determinant()?, lu.factors, lu.pivots + 1])
    }),
    many("linalg_slogdet slogdet _linalg_slogdet", |call| rounded(call, signed_log_determinant(call)?)),
    many("logdet", |call| {
        let parts = signed_log_determinant(call)?;
        rounded(call, vec![parts[0].lt(0).select(f64::NAN, parts[1])])
    }),
    many("linalg_inv inverse linalg_inv_ex", |call| {
        let lu = invertible(call, first(call)?)?;
        rounded(call, vec![lu.solve(identity_like(lu.factors)?, false)?, lu.first_zero_pivot()?])
    }),
    many("linalg_solve linalg_solve_ex _linalg_solve_ex", solve),
    many("linalg_solve_triangular", |call| {
        let solution = on_either_side(call, wide(call, "B")?, |right, transposes| {
            solve_triangular(call, first(call)?, transposes, right)
        })?;
        rounded(call, vec![solution])
    }),
    many("triangular_solve", |call| {
        let (right, system) = (first(call)?, wide(call, "A")?);
        rounded(
            call,
            vec![solve_triangular(call, system, call.or("transpose", false)?, right)?, with_batch_of(system, right)?],
        )
    }),
    many("linalg_lu_factor linalg_lu_factor_ex _lu_with_info", |call| {
        ensure!(call.or("pivot", true)?, "a factorisation without pivoting is not supported");
        let lu = if call.name() == "linalg_lu_factor" || call.or("check_errors", false)? {
            invertible(call, first(call)?)?
        } else {
            Lu::of(first(call)?)?
        };
        rounded(call, vec![lu.factors, lu.pivots + 1, lu.first_zero_pivot()?])
    }),
    many("linalg_lu", |call| rounded(call, unpack(&Lu::of(first(call)?)?)?)),
    many("lu_unpack", |call| rounded(call, unpack(&given_lu(call, "LU_data", "LU_pivots")?)?)),
    many("linalg_lu_solve", |call| {
        let (lu, is_adjoint) = (given_lu(call, "LU", "pivots")?, call.or("adjoint", false)?);
        rounded(
            call,
            vec![on_either_side(call, wide(call, "B")?, |right, transposes| {
                lu.solve(right, transposes != is_adjoint)
            })?],
        )
    }),
    many("lu_solve", |call| rounded(call, vec![given_lu(call, "LU_data", "LU_pivots")?.solve(first(call)?, false)?])),
    many("linalg_cholesky linalg_cholesky_ex cholesky", |call| {
        let (factors, failure) = cholesky(as_lower(call, first(call)?)?)?;
        check(call, failure, "the matrix is not positive definite")?;
        rounded(call, vec![as_lower(call, factors)?, failure])
    }),
    many("cholesky_solve", |call| rounded(call, vec![solve_by_cholesky(call, wide(call, "input2")?, first(call)?)?])),
    many("cholesky_inverse", |call| {
        rounded(call, vec![solve_by_cholesky(call, first(call)?, identity_like(first(call)?)?)?])
    }),
    effect("_linalg_check_errors", |call| {
        call.emit
            .require(call.input()?.eq(0), &format!("{} could not factorise its matrix", call.get::<&str>("api_name")?))
    }),
];

fn wide<'e>(call: &Call<'e>, name: &str) -> Result<Tensor<'e>> {
    Ok(call.tensor(name)?.cast(Element::F64))
}

fn first<'e>(call: &Call<'e>) -> Result<Tensor<'e>> {
    Ok(call.input()?.cast(Element::F64))
}

/// As many results as the op gives, each in its recorded type.
fn rounded<'e>(call: &Call<'e>, results: Vec<Tensor<'e>>) -> Result<Vec<Tensor<'e>>> {
    let round = |(number, result): (usize, Tensor<'e>)| {
        Ok(if call.result_is_empty(number) { call.emit.iota(0)? } else { result }.cast(call.result_element(number)?))
    };
    results.into_iter().take(call.result_count()).enumerate().map(round).collect()
}

fn cross<'e>(call: &Call<'e>) -> Result<Tensor<'e>> {
    let both = call.emit.broadcast(&[call.input()?.widen(), call.tensor("other")?.widen()])?;
    let mut dim = call.optional("dim")?.or((call.name() == "linalg_cross").then_some(-1));
    for (candidate, size) in (0..).zip(call.input()?.shape()) {
        if dim.is_none() && call.emit.decide(&size.equals(3), false, "cross takes the first axis of size 3")? {
            dim = Some(candidate);
        }
    }
    let Some(dim) = dim else { bail!("there is no axis of size 3") };
    let axis = both[0].axis(dim)?;
    call.emit.assert(&both[0].size(axis).equals(3), "a cross product needs an axis of size 3")?;
    let term = |a: i64, b: i64| Ok(both[0].at(axis, a % 3)? * both[1].at(axis, b % 3)?);
    let components = (0..3).map(|k| Ok(term(k + 1, k + 2)? - term(k + 2, k + 1)?)).collect::<Result<Vec<_>>>()?;
    Ok(call.emit.stack(&components, axis)?.cast(call.result_element(0)?))
}

fn chain(factors: Vec<Tensor<'_>>) -> Result<Tensor<'_>> {
    let Some((&head, rest)) = factors.split_first() else { bail!("there is nothing to multiply") };
    Ok(rest.iter().try_fold(head.widen(), |product, next| product.matmul(next.widen()))?.cast(head.element()))
}

fn matrix_power<'e>(call: &Call<'e>) -> Result<Tensor<'e>> {
    let (x, exponent) = (call.input()?, call.get::<i64>("n")?);
    let mut square = x.widen();
    if exponent < 0 {
        square = invertible(call, first(call)?)?.solve(identity_like(first(call)?)?, false)?;
    }
    let mut factors = Vec::new();
    for bit in 0..i64::BITS - exponent.abs().leading_zeros() {
        factors.extend((exponent.abs() >> bit & 1 == 1).then_some(square));
        square = square.matmul(square)?;
    }
    if exponent == 0 { identity_like(x) } else { Ok(chain(factors)?.cast(x.element())) }
}

/// Halves each matrix until its Taylor series converges quickly, and then squares the sum as often.
fn matrix_exponential(x: Tensor<'_>) -> Result<Tensor<'_>> {
    const TERMS: i64 = 18;
    let (emit, axes, identity) = (x.emit, x.axes(&[-2, -1])?, identity_like(x)?);
    let size = x.abs().sum(&axes)?.keep(&axes)?;
    let halvings = size.is_finite().select(size.map(MapFn::Log2).map(MapFn::Ceil).maximum(0), 0);
    let small = x * emit.tensor(0.5, Element::F64).zip(MapFn::Pow, halvings);
    let sum = emit.repeat(&Expr::int(TERMS), &[identity], |turn, sum| {
        Ok(vec![identity + small.matmul(sum[0])? / (TERMS - turn)])
    })?;
    let square = |carried: Vec<_>| {
        let [left, power]: [Tensor<'_>; 2] = [carried[0], carried[1]];
        Ok(vec![left - 1, left.gt(0).select(power.matmul(power)?, power)])
    };
    Ok(emit.repeat_while(&[halvings, sum[0]], |carried| carried[0].gt(0).any(&x.all_axes()), square)?[1])
}

fn tensor_solve<'e>(call: &Call<'e>) -> Result<Tensor<'e>> {
    let (x, right) = (first(call)?, wide(call, "other")?);
    let moved = call.or("dims", Vec::new())?.into_iter().map(|dim| x.axis(dim)).collect::<Result<Vec<_>>>()?;
    let x = x.permute(&(0..x.rank()).filter(|axis| !moved.contains(axis)).chain(moved.clone()).collect::<Vec<_>>())?;
    let lu = invertible(call, x.merge_axes(right.rank()..x.rank())?.merge_axes(0..right.rank())?)?;
    let solution = lu.solve(right.flatten()?.unsqueeze(1)?, false)?;
    Ok(solution.reshape(&x.shape()[right.rank()..])?.cast(call.result_element(0)?))
}

/// Fails the run on a failure, unless the op is one of the `_ex` forms, which report it instead.
fn check<'e>(call: &Call<'e>, failure: Tensor<'e>, message: &str) -> Result<()> {
    let fails = call.or("check_errors", !call.name().ends_with("_ex"))?;
    if fails { call.emit.require(failure.eq(0), message) } else { Ok(()) }
}

fn invertible<'e>(call: &Call<'e>, matrices: Tensor<'e>) -> Result<Lu<'e>> {
    let lu = Lu::of(matrices)?;
    check(call, lu.first_zero_pivot()?, "the matrix is singular").map(|()| lu)
}

fn given_lu<'e>(call: &Call<'e>, factors: &str, pivots: &str) -> Result<Lu<'e>> {
    Ok(Lu::given(wide(call, factors)?, call.tensor(pivots)?.cast(Element::I64) - 1))
}

fn signed_log_determinant<'e>(call: &Call<'e>) -> Result<Vec<Tensor<'e>>> {
    let lu = Lu::of(first(call)?)?;
    let pivots = diagonal(lu.factors)?;
    let last = [pivots.axis(-1)?];
    Ok(vec![
        sign(pivots).reduce(Combiner::Mul, &last)? * lu.parity()?,
        pivots.abs().log().sum(&last)?,
        lu.factors,
        lu.pivots + 1,
    ])
}

/// Unless `left` holds, the system is X A = B, which is solved as its transpose.
fn on_either_side<'e>(
    call: &Call<'e>,
    right: Tensor<'e>,
    solve: impl FnOnce(Tensor<'e>, bool) -> Result<Tensor<'e>>,
) -> Result<Tensor<'e>> {
    if call.or("left", true)? {
        solve(right, false)
    } else {
        solve(right.transpose_matrices()?, true)?.transpose_matrices()
    }
}

fn solve<'e>(call: &Call<'e>) -> Result<Vec<Tensor<'e>>> {
    let (system, right) = (first(call)?, wide(call, "B")?);
    let same_sizes =
        Claim::And(right.shape().iter().zip(system.shape()).map(|(size, other)| size.equals(other)).collect());
    let is_vector = right.rank() == 1
        || (right.rank() + 1 == system.rank()
            && call.emit.decide(&same_sizes, true, "the sizes decide whether B holds vectors")?);
    let lu = invertible(call, system)?;
    let columns = if is_vector { right.unsqueeze(right.rank())? } else { right };
    let solution = on_either_side(call, columns, |right, transposes| lu.solve(right, transposes))?;
    let solution = if is_vector { solution.squeeze(solution.rank() - 1)? } else { solution };
    let internals = if call.name() == "_linalg_solve_ex" { vec![lu.factors, lu.pivots + 1] } else { Vec::new() };
    rounded(call, [vec![solution], internals, vec![lu.first_zero_pivot()?]].concat())
}

fn solve_triangular<'e>(
    call: &Call<'e>,
    system: Tensor<'e>,
    transposes: bool,
    right: Tensor<'e>,
) -> Result<Tensor<'e>> {
    let triangle = if call.or("upper", true)? == transposes { Triangle::Lower } else { Triangle::Upper };
    let system = if transposes { system.transpose_matrices()? } else { system };
    substitute(system, triangle, call.or("unitriangular", false)?, right)
}

/// The matrices P, L and U.
fn unpack<'e>(lu: &Lu<'e>) -> Result<Vec<Tensor<'e>>> {
    let (factors, (rows, columns)) = (lu.factors, coordinates(lu.factors)?);
    let (axis, steps) = (factors.axis(-2)?, rows.count().minimum(columns.count()));
    let lower = rows.gt(columns).select(factors, identity_like(factors)?).narrow(axis + 1, 0, &steps)?;
    let upper = rows.le(columns).select(factors, 0).narrow(axis, 0, steps)?;
    Ok(vec![rows.eq(lu.row_order()?.unsqueeze(axis)?), lower, upper])
}

fn as_lower<'e>(call: &Call<'e>, matrices: Tensor<'e>) -> Result<Tensor<'e>> {
    if call.or("upper", false)? { matrices.transpose_matrices() } else { Ok(matrices) }
}

fn solve_by_cholesky<'e>(call: &Call<'e>, factors: Tensor<'e>, right: Tensor<'e>) -> Result<Tensor<'e>> {
    let lower = as_lower(call, factors)?;
    substitute(lower.transpose_matrices()?, Triangle::Upper, false, substitute(lower, Triangle::Lower, false, right)?)
}
