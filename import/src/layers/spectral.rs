//! QR by reflections, and singular values by rotations, on batches of matrices. Both suit small ones.

use dynopt_dialects::NEGLIGIBLE;

use super::elimination::{coordinates, identity_like, line};
use super::prelude::*;

/// Householder reflections as LAPACK stores them: each vector lies below the diagonal, under a 1 that is left out.
pub struct Reflections<'e> {
    pub packed: Tensor<'e>,
    pub factors: Tensor<'e>,
}

impl<'e> Reflections<'e> {
    /// Those of a QR factorisation, whose R is then the upper triangle of `packed`.
    pub fn of(matrices: Tensor<'e>) -> Result<Self> {
        let (emit, axis, (rows, columns)) = (matrices.emit, matrices.axis(-2)?, coordinates(matrices)?);
        let steps = emit.simplify(&matrices.size(axis).minimum(matrices.size(axis + 1)));
        let reflect = |k: Tensor<'e>, carried: Vec<Tensor<'e>>| {
            let column = line(carried[0], -1, k)?;
            let (head, tail) = (line(column, -2, k)?, rows.gt(k).select(column, 0));
            let rest = (tail * tail).sum(&[axis])?.keep(&[axis])?;
            let corner = rest.eq(0).select(head, -(head * head + rest).sqrt().zip(MapFn::Copysign, head));
            let factor = rest.eq(0).select(0, (corner - head) / corner);
            let vector = rows.eq(k).select(1, rest.eq(0).select(0, tail / (head - corner)));
            let own = rows.gt(k).select(vector, rows.eq(k).select(corner, column));
            let others = columns.gt(k).select(reflected(carried[0], vector, factor)?, carried[0]);
            Ok(vec![
                columns.eq(k).select(own, others),
                emit.iota(&steps)?.eq(k).select(factor.squeeze(axis)?, carried[1]),
            ])
        };
        let factors =
            emit.full(&[&matrices.shape()[..axis], std::slice::from_ref(&steps)].concat(), 0, matrices.element())?;
        let last = emit.repeat(&steps, &[matrices, factors], reflect)?;
        Ok(Self { packed: last[0], factors: last[1] })
    }

    /// Their product Q, or its transpose, times `right`.
    pub fn times(&self, right: Tensor<'e>, transposes: bool) -> Result<Tensor<'e>> {
        let (last, rows) = (self.factors.axis(-1)?, coordinates(self.packed)?.0);
        let count = self.factors.size(last);
        let reflect = |turn: Tensor<'e>, carried: Vec<Tensor<'e>>| {
            let k = if transposes { turn } else { Operand::from(&count - 1) - turn };
            let vector = rows.gt(k).select(line(self.packed, -1, k)?, rows.eq(k).cast(right.element()));
            Ok(vec![reflected(carried[0], vector, self.factors.index_select(last, k)?.keep(&[last, last + 1])?)?])
        };
        Ok(right.emit.repeat(&count, &[right], reflect)?[0])
    }

    /// The first columns of Q.
    pub fn columns(&self, count: Expr) -> Result<Tensor<'e>> {
        let shape = [&self.packed.shape()[..self.packed.axis(-1)?], &[count]].concat();
        self.times(identity_like(self.packed.emit.full(&shape, 0, self.packed.element())?)?, false)
    }
}

fn reflected<'e>(x: Tensor<'e>, vector: Tensor<'e>, factor: Tensor<'e>) -> Result<Tensor<'e>> {
    let axes = [x.axis(-2)?];
    Ok(x - factor * vector * (vector * x).sum(&axes)?.keep(&axes)?)
}

/// Matrices whose columns have been rotated until they are orthogonal, by Jacobi's one-sided method. The lengths of
/// the columns are then the singular values, with zeros for the columns that a wide matrix has too many.
pub struct Orthogonal<'e> {
    /// Both are transposed, so that what is rotated lies along rows.
    columns: Tensor<'e>,
    rotation: Tensor<'e>,
}

fn lengths(rows: Tensor<'_>) -> Result<Tensor<'_>> {
    Ok((rows * rows).sum(&[rows.axis(-1)?])?.sqrt())
}

fn sorted_lengths(rows: Tensor<'_>) -> Result<Tensor<'_>> {
    let count = rows.size(rows.axis(-2)?).minimum(rows.size(rows.axis(-1)?));
    Ok(super::selection::first_in_order(lengths(rows)?, -1, true, Some(count))?[0])
}

/// Of f64 matrices, the greatest first.
pub fn singular_values(matrices: Tensor<'_>) -> Result<Tensor<'_>> {
    sorted_lengths(matrices.emit.build(Kind::Orthogonalize { followers: false }, &[matrices.transpose_matrices()?])?)
}

impl<'e> Orthogonal<'e> {
    /// The matrices are in f64.
    pub fn of(matrices: Tensor<'e>) -> Result<Self> {
        let (axis, columns) = (matrices.axis(-2)?, matrices.transpose_matrices()?);
        let squares = [&columns.shape()[..=axis], &[columns.size(axis)]].concat();
        let (emit, height, width) = (matrices.emit, columns.size(axis + 1), columns.size(axis));
        let both = emit.concat(&[columns, identity_like(emit.full(&squares, 0, Element::F64)?)?], axis + 1)?;
        let both = emit.build(Kind::Orthogonalize { followers: true }, &[both])?;
        Ok(Self { columns: both.narrow(axis + 1, 0, &height)?, rotation: both.narrow(axis + 1, height, width)? })
    }

    /// The greatest first.
    pub fn singular_values(&self) -> Result<Tensor<'e>> {
        sorted_lengths(self.columns)
    }

    /// Singular values up to `limit`, which is one number for each matrix, count as zero.
    pub fn pseudo_inverse(&self, limit: Tensor<'e>) -> Result<Tensor<'e>> {
        let (axis, lengths) = (self.columns.axis(-2)?, lengths(self.columns)?);
        let least = limit.maximum(lengths.reduce(Combiner::Max, &[axis])? * NEGLIGIBLE * 4).unsqueeze(axis)?;
        let factors = lengths.le(least).select(0, 1.0 / (lengths * lengths)).unsqueeze(axis)?;
        (self.rotation.transpose_matrices()? * factors).matmul(self.columns)
    }
}

/// The eigenvalues of symmetric matrices in f64, the least first.
pub fn symmetric_eigenvalues(matrices: Tensor<'_>) -> Result<Tensor<'_>> {
    let axes = [matrices.axis(-2)?, matrices.axis(-1)?];
    // Shifted by its norm, a matrix has no negative eigenvalue, and so they are its singular values.
    let shift = (matrices * matrices).sum(&axes)?.sqrt().unsqueeze(axes[0])?;
    let shifted = matrices + identity_like(matrices)? * shift.unsqueeze(axes[0])?;
    Ok(singular_values(shifted)?.flip(axes[0])? - shift)
}
