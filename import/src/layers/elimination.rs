//! Gaussian elimination on batches of matrices. Each turn of a loop finishes one row, or one row and one column, from
//! sums over those that are finished already. So it reads part of the matrix, and writes only those lines, in place.

use super::prelude::*;

/// The row numbers, as a column, and the column numbers, as a row.
pub fn coordinates(matrices: Tensor<'_>) -> Result<(Tensor<'_>, Tensor<'_>)> {
    let numbers = |dim| matrices.emit.iota(matrices.size(matrices.axis(dim)?));
    Ok((numbers(-2)?.unsqueeze(1)?, numbers(-1)?))
}

/// Carries values through `count` turns of a loop. The body gets the number of the turn as a size.
fn each_line<'e>(
    count: &Expr,
    initial: &[Tensor<'e>],
    body: impl FnOnce(Expr, Vec<Tensor<'e>>) -> Result<Vec<Tensor<'e>>>,
) -> Result<Vec<Tensor<'e>>> {
    let emit = initial[0].emit;
    if emit.equal(count, 0) {
        return Ok(initial.to_vec());
    }
    emit.repeat(count, initial, |turn, carried| body(emit.new_dim(turn, Some(count - 1))?, carried))
}

/// The sum of some rows, each times its weight, as a matrix of one row. The weights are a column.
fn combination<'e>(weights: Tensor<'e>, rows: Tensor<'e>) -> Result<Tensor<'e>> {
    let axis = rows.axis(-2)?;
    (rows * weights).sum(&[axis])?.unsqueeze(axis)
}

/// The row (`dim` -2) or column (`dim` -1) with a run-time number, as a matrix.
pub fn line<'e>(matrices: Tensor<'e>, dim: i64, number: Tensor<'e>) -> Result<Tensor<'e>> {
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
        let (emit, axis) = (matrices.emit, matrices.axis(-2)?);
        let steps = emit.simplify(&matrices.size(axis).minimum(matrices.size(axis + 1)));
        let eliminate = |k: Expr, carried: Vec<Tensor<'e>>| {
            let (factors, pivot) = Self::eliminate(carried[0], &k)?;
            Ok(vec![factors, emit.iota(&steps)?.eq(&k).select(pivot.unsqueeze(axis)?, carried[1])])
        };
        let pivots = emit.full(&[&matrices.shape()[..axis], std::slice::from_ref(&steps)].concat(), 0, Element::I64)?;
        let last = each_line(&steps, &[matrices, pivots], eliminate)?;
        Ok(Self { factors: last[0], pivots: last[1] })
    }

    /// Crout's step. It finishes column and row `k`, and gives the row that has changed places with that.
    fn eliminate(factors: Tensor<'e>, k: &Expr) -> Result<(Tensor<'e>, Tensor<'e>)> {
        let (emit, axis) = (factors.emit, factors.axis(-2)?);
        let (left, old_column) = (factors.size(axis) - k, factors.narrow(axis + 1, k, 1)?.squeeze(axis + 1)?);
        let (above, lower) = (old_column.narrow(axis, 0, k)?, factors.narrow(axis, k, &left)?.narrow(axis + 1, 0, k)?);
        let column = old_column.narrow(axis, k, &left)? - (lower * above.unsqueeze(axis)?).sum(&[axis + 1])?;

        let below = column.abs().extreme(Combiner::Max, axis)?.1;
        let (places, chosen, pivot) = (emit.iota(&left)?, below.unsqueeze(axis)?, below + k);
        let corner = column.take_along(axis, chosen)?;
        let swapped = places.eq(chosen).select(column.narrow(axis, 0, 1)?, column);
        let multipliers = places.eq(0).select(corner, corner.eq(0).select(swapped, swapped / corner));

        let batch = (0..axis).map(|each| emit.positions(&pivot.shape(), each));
        let pivot_rows = batch.chain([Ok(pivot)]).collect::<Result<Vec<_>>>()?;
        let row = factors.gather(&pivot_rows, false)?.unsqueeze(axis)?;
        let upper = row - combination(row.narrow(axis + 1, 0, k)?.transpose_matrices()?, factors.narrow(axis, 0, k)?)?;
        let row = coordinates(factors)?.1.gt(k).select(upper, row);

        let factors = factors.scatter(&pivot_rows, factors.at(axis, k)?, None, false)?.with_slice(axis, k, 1, row)?;
        let column = emit.concat(&[above, multipliers], axis)?.unsqueeze(axis + 1)?;
        Ok((factors.with_slice(axis + 1, k, 1, column)?, pivot))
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
    let (axis, system_axis) = (right.axis(-2)?, system.axis(-2)?);
    let size = right.size(axis);
    for dim in [-2, -1] {
        emit.assert(
            &system.size(system.axis(dim)?).equals(&size),
            "a linear system needs a square matrix that fits its right side",
        )?;
    }
    let eliminate = |done: Expr, carried: Vec<Tensor<'e>>| {
        let (k, first) =
            if triangle == Triangle::Lower { (done.clone(), Expr::int(0)) } else { (&size - 1 - &done, &size - &done) };
        let equation = system.narrow(system_axis, &k, 1)?.transpose_matrices()?;
        let known = combination(equation.narrow(system_axis, &first, &done)?, carried[0].narrow(axis, &first, &done)?)?;
        let row = carried[0].narrow(axis, &k, 1)? - known;
        let solved = if has_unit_diagonal { row } else { row / equation.narrow(system_axis, &k, 1)? };
        Ok(vec![carried[0].with_slice(axis, &k, 1, solved)?])
    };
    Ok(each_line(&size, &[right], eliminate)?[0])
}

/// The lower Cholesky factor, from the lower triangle, and the order of the first minor that is not positive.
pub fn cholesky(matrices: Tensor<'_>) -> Result<(Tensor<'_>, Tensor<'_>)> {
    let (emit, axis) = (matrices.emit, matrices.axis(-2)?);
    let size = matrices.size(axis);
    // The loop builds the transpose, whose rows are the factor's columns.
    let upper = each_line(&size, &[emit.full(&matrices.shape(), 0, matrices.element())?], |k, upper| {
        let weights = upper[0].narrow(axis + 1, &k, 1)?.narrow(axis, 0, &k)?;
        let done = upper[0].narrow(axis, 0, &k)?.narrow(axis + 1, &k, &size - &k)?;
        let given = matrices.narrow(axis + 1, &k, 1)?.narrow(axis, &k, &size - &k)?.transpose_matrices()?;
        let row = given - combination(weights, done)?;
        let scaled = row / row.narrow(axis + 1, 0, 1)?.sqrt();
        Ok(vec![upper[0].with_slice(axis, &k, 1, scaled.pad(axis + 1, &k, 0, 0)?)?])
    })?[0];
    Ok((upper.transpose_matrices()?, first_failure(!diagonal(upper)?.gt(0))?))
}
