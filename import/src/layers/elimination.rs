//! Gaussian elimination on batches of matrices, as loops over the columns. It suits small matrices.

use super::prelude::*;

/// The row numbers, as a column, and the column numbers, as a row.
pub fn coordinates(matrices: Tensor<'_>) -> Result<(Tensor<'_>, Tensor<'_>)> {
    let numbers = |dim| matrices.emit.iota(matrices.size(matrices.axis(dim)?));
    Ok((numbers(-2)?.unsqueeze(1)?, numbers(-1)?))
}

/// The row (`dim` -2) or column (`dim` -1) with a run-time number, as a matrix.
fn line<'e>(matrices: Tensor<'e>, dim: i64, number: Tensor<'e>) -> Result<Tensor<'e>> {
    matrices.index_select(matrices.axis(dim)?, number.flatten()?)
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
}

impl<'e> Lu<'e> {
    pub fn of(matrices: Tensor<'e>) -> Result<Self> {
        let (emit, axis, (rows, columns)) = (matrices.emit, matrices.axis(-2)?, coordinates(matrices)?);
        let (height, steps) =
            (matrices.size(axis), emit.simplify(&matrices.size(axis).minimum(matrices.size(axis + 1))));
        let eliminate = |k: Tensor<'e>, carried: Vec<Tensor<'e>>| {
            let candidates = rows.ge(k).select(line(carried[0], -1, k)?.abs(), -1).squeeze(axis + 1)?;
            let pivot = candidates.extreme(Combiner::Max, axis)?.1;
            let swapped = reorder_rows(carried[0], exchange(&height, k, pivot)?)?;
            let (row, column) = (line(swapped, -2, k)?, line(swapped, -1, k)?);
            let corner = line(row, -1, k)?;
            let multipliers = corner.eq(0).select(column, column / corner);
            let below = columns.eq(k).select(multipliers, swapped - multipliers * row);
            let pivots = emit.iota(&steps)?.eq(k).select(pivot.unsqueeze(axis)?, carried[1]);
            Ok(vec![(rows.gt(k) & columns.ge(k)).select(below, swapped), pivots])
        };
        let pivots = emit.full(&[&matrices.shape()[..axis], std::slice::from_ref(&steps)].concat(), 0, Element::I64)?;
        let last = emit.repeat(&steps, &[matrices, pivots], eliminate)?;
        Ok(Self { factors: last[0], pivots: last[1] })
    }

    /// Which row of the matrix each row of the factors' product is.
    pub fn row_order(&self) -> Result<Tensor<'e>> {
        let (emit, last) = (self.pivots.emit, self.pivots.axis(-1)?);
        let height = self.factors.size(self.factors.axis(-2)?);
        let initial =
            emit.iota(&height)?.expand(&[&self.pivots.shape()[..last], std::slice::from_ref(&height)].concat())?;
        let swap = |k, order: Vec<Tensor<'e>>| {
            Ok(vec![order[0].take_along(last, exchange(&height, k, self.pivots.index_select(last, k)?)?)?])
        };
        Ok(emit.repeat(&self.pivots.size(last), &[initial], swap)?[0])
    }

    /// The determinant of the row exchanges.
    pub fn parity(&self) -> Result<Tensor<'e>> {
        let last = self.pivots.axis(-1)?;
        let stays = self.pivots.eq(self.pivots.emit.iota(self.pivots.size(last))?);
        stays.select(1, -1).reduce(Combiner::Mul, &[last])
    }

    pub fn determinant(&self) -> Result<Tensor<'e>> {
        let pivots = diagonal(self.factors)?;
        Ok(pivots.reduce(Combiner::Mul, &[pivots.axis(-1)?])? * self.parity()?)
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
    let (rows, size) = (coordinates(right)?.0, right.size(right.axis(-2)?));
    for dim in [-2, -1] {
        emit.assert(
            &system.size(system.axis(dim)?).equals(&size),
            "a linear system needs a square matrix that fits its right side",
        )?;
    }
    let eliminate = |turn: Tensor<'e>, carried: Vec<Tensor<'e>>| {
        let k = if triangle == Triangle::Lower { turn } else { Operand::from(&size - 1) - turn };
        let (column, row) = (line(system, -1, k)?, line(carried[0], -2, k)?);
        let solved = if has_unit_diagonal { row } else { row / line(column, -2, k)? };
        let is_pending = if triangle == Triangle::Lower { rows.gt(k) } else { rows.lt(k) };
        Ok(vec![rows.eq(k).select(solved, is_pending.select(carried[0] - column * solved, carried[0]))])
    };
    Ok(emit.repeat(&size, &[right], eliminate)?[0])
}

/// The lower Cholesky factor, from the lower triangle, and the order of the first minor that is not positive.
pub fn cholesky(matrices: Tensor<'_>) -> Result<(Tensor<'_>, Tensor<'_>)> {
    let (rows, columns) = coordinates(matrices)?;
    let factors = matrices.emit.repeat(&columns.count(), &[matrices], |k, carried| {
        let column = line(carried[0], -1, k)?;
        let scaled = column / line(column, -2, k)?.sqrt();
        let rest = columns.gt(k).select(carried[0] - scaled * scaled.transpose_matrices()?, carried[0]);
        Ok(vec![columns.eq(k).select(scaled, rest)])
    })?[0];
    Ok((rows.ge(columns).select(factors, 0), first_failure(!diagonal(factors)?.gt(0))?))
}
