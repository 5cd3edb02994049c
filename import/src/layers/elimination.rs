//! Linear systems, determinants and Cholesky factors of batches of f64 matrices.

use dynopt_dialects::LU_NOTES;

use super::prelude::*;

/// The row numbers, as a column, and the column numbers, as a row.
pub fn coordinates(matrices: Tensor<'_>) -> Result<(Tensor<'_>, Tensor<'_>)> {
    let numbers = |dim| matrices.emit.iota(matrices.size(matrices.axis(dim)?));
    Ok((numbers(-2)?.unsqueeze(1)?, numbers(-1)?))
}

pub fn diagonal(matrices: Tensor<'_>) -> Result<Tensor<'_>> {
    super::einsum::diagonal_of(matrices, matrices.axis(-2)?, matrices.axis(-1)?, 0.into())
}

pub fn identity_like(matrices: Tensor<'_>) -> Result<Tensor<'_>> {
    let (rows, columns) = coordinates(matrices)?;
    rows.eq(columns).cast(matrices.element()).expand(&matrices.shape())
}

/// The number, from 1, of the first true element of each row; 0 if there is none. LAPACK reports failures so.
fn first_failure(fails: Tensor<'_>) -> Result<Tensor<'_>> {
    let (any, position) = fails.extreme(Combiner::Max, fails.axis(-1)?)?;
    Ok(any.select(position + 1, 0).cast(Element::I32))
}

/// Row i of the result is row `order[i]`.
pub fn reorder_rows<'e>(matrices: Tensor<'e>, order: Tensor<'e>) -> Result<Tensor<'e>> {
    matrices.take_along(matrices.axis(-2)?, order.unsqueeze(order.rank())?.expand(&matrices.shape())?)
}

/// The order of `count` rows in which row `k` and each matrix's `pivot` have changed places.
fn exchange<'e>(count: &Expr, k: Tensor<'e>, pivot: Tensor<'e>) -> Result<Tensor<'e>> {
    let (rows, pivot) = (k.emit.iota(count)?, pivot.unsqueeze(pivot.rank())?);
    Ok(rows.eq(k).select(pivot, rows.eq(pivot).select(k, rows)))
}

/// An LU factorisation with partial pivoting, as LAPACK stores it.
pub struct Lu<'e> {
    pub factors: Tensor<'e>,
    /// The row, from 0, that changed places with each row in turn.
    pub pivots: Tensor<'e>,
    /// See [`Self::row_order`].
    order: Option<Tensor<'e>>,
}

impl<'e> Lu<'e> {
    pub fn of(matrices: Tensor<'e>) -> Result<Self> {
        let (emit, axis) = (matrices.emit, matrices.axis(-2)?);
        let steps = emit.simplify(&matrices.size(axis).minimum(matrices.size(axis + 1)));
        let all = emit.build(Kind::Lu, &[matrices.cast(Element::F64)])?;
        let note = |column: i64| all.at(axis + 1, column).map(|numbers| numbers.cast(Element::I64));
        let factors = all.narrow(axis + 1, LU_NOTES, matrices.size(axis + 1))?.cast(matrices.element());
        Ok(Self { factors, pivots: note(1)?.narrow(axis, 0, steps)?, order: Some(note(0)?) })
    }

    pub fn given(factors: Tensor<'e>, pivots: Tensor<'e>) -> Self {
        Self { factors, pivots, order: None }
    }

    /// Which row of the matrix each row of the factors' product is.
    pub fn row_order(&self) -> Result<Tensor<'e>> {
        if let Some(order) = self.order {
            return Ok(order);
        }
        let (emit, last) = (self.pivots.emit, self.pivots.axis(-1)?);
        let height = self.factors.size(self.factors.axis(-2)?);
        let initial =
            emit.iota(&height)?.expand(&[&self.pivots.shape()[..last], std::slice::from_ref(&height)].concat())?;
        let swap = |k, order: Vec<Tensor<'e>>| {
            Ok(vec![order[0].take_along(last, exchange(&height, k, self.pivots.index_select(last, k)?)?)?])
        };
        Ok(emit.repeat(&self.pivots.size(last), &[initial], swap)?[0])
    }

    /// For each step, -1 if it exchanged two rows, and else 1.
    fn signs(&self) -> Result<Tensor<'e>> {
        Ok(self.pivots.eq(self.pivots.emit.iota(self.pivots.size(self.pivots.axis(-1)?))?).select(1, -1))
    }

    /// The determinant of the row exchanges.
    pub fn parity(&self) -> Result<Tensor<'e>> {
        self.signs()?.reduce(Combiner::Mul, &[self.pivots.axis(-1)?])
    }

    pub fn determinant(&self) -> Result<Tensor<'e>> {
        (diagonal(self.factors)? * self.signs()?).reduce(Combiner::Mul, &[self.pivots.axis(-1)?])
    }

    pub fn first_zero_pivot(&self) -> Result<Tensor<'e>> {
        first_failure(diagonal(self.factors)?.eq(0))
    }

    /// The X for which the matrix, or its transpose, times X is `right`.
    pub fn solve(&self, right: Tensor<'e>, transposes: bool) -> Result<Tensor<'e>> {
        let (right, order) = (with_batch_of(right, self.factors)?, self.row_order()?);
        if !transposes {
            let partial = substitute(self.factors, Triangle::Lower, true, reorder_rows(right, order)?)?;
            return substitute(self.factors, Triangle::Upper, false, partial);
        }
        let factors = self.factors.transpose_matrices()?;
        let partial = substitute(factors, Triangle::Lower, false, right)?;
        let inverse_order = right.emit.build(Kind::Argsort { descending: false }, &[order])?;
        reorder_rows(substitute(factors, Triangle::Upper, true, partial)?, inverse_order)
    }
}

pub fn with_batch_of<'e>(matrices: Tensor<'e>, other: Tensor<'e>) -> Result<Tensor<'e>> {
    let batch = |x: Tensor<'e>| Ok(x.shape()[..x.axis(-2)?].to_vec());
    matrices.expand_batch(&matrices.emit.common_shape(&batch(matrices)?, &batch(other)?)?)
}

#[derive(Clone, Copy, PartialEq)]
pub enum Triangle {
    Lower,
    Upper,
}

/// Solves a triangular system, reading only that triangle, and not its diagonal if that counts as ones.
pub fn substitute<'e>(
    system: Tensor<'e>,
    triangle: Triangle,
    has_unit_diagonal: bool,
    right: Tensor<'e>,
) -> Result<Tensor<'e>> {
    let (emit, right) = (system.emit, with_batch_of(right, system)?);
    let axis = right.axis(-2)?;
    let size = right.size(axis);
    for dim in [-2, -1] {
        emit.assert(
            &system.size(system.axis(dim)?).equals(&size),
            "a linear system needs a square matrix that fits its right side",
        )?;
    }
    let system = with_batch_of(system, right)?;
    let solve = |system, right| emit.build(Kind::Substitute { unit: has_unit_diagonal }, &[system, right]);
    match triangle {
        Triangle::Lower => solve(system, right),
        // With its equations and its unknowns in reverse, the system is a lower one.
        Triangle::Upper => solve(system.flip(axis)?.flip(axis + 1)?, right.flip(axis)?)?.flip(axis),
    }
}

/// The lower Cholesky factor, from the lower triangle, and the order of the first minor that is not positive.
pub fn cholesky(matrices: Tensor<'_>) -> Result<(Tensor<'_>, Tensor<'_>)> {
    let upper = matrices.emit.build(Kind::Cholesky, &[matrices.transpose_matrices()?])?;
    Ok((upper.transpose_matrices()?, first_failure(!diagonal(upper)?.gt(0))?))
}
