//! QR, singular values and pseudo-inverses of batches of matrices.

use dynopt_dialects::NEGLIGIBLE;

use super::elimination::{Triangle, coordinates, identity_like, substitute};
use super::prelude::*;

/// Householder reflections as LAPACK stores them: each vector lies below the diagonal, under a 1 that is left out.
pub struct Reflections<'e> {
    pub packed: Tensor<'e>,
    pub factors: Tensor<'e>,
}

impl<'e> Reflections<'e> {
    /// Those of a QR factorisation, whose R is then the upper triangle of `packed`.
    pub fn of(matrices: Tensor<'e>) -> Result<Self> {
        let (axis, all) = (matrices.axis(-2)?, matrices.emit.build(Kind::Qr, &[matrices])?);
        let (height, width) = (matrices.size(axis), matrices.size(axis + 1));
        let factors = all.at(axis, &height)?.narrow(axis, 0, matrices.emit.simplify(&height.minimum(width)))?;
        Ok(Self { packed: all.narrow(axis, 0, height)?, factors })
    }

    /// Their product Q, or its transpose, times `right`. Each reflection takes a multiple of its vector from each column.
    /// That multiple depends on those of the reflections before it, so together they solve a triangular system.
    pub fn times(&self, right: Tensor<'e>, transposes: bool) -> Result<Tensor<'e>> {
        let last = self.factors.axis(-1)?;
        let packed = self.packed.narrow(last + 1, 0, self.factors.size(last))?;
        let vectors =
            coordinates(packed).map(|(rows, columns)| rows.gt(columns))?.select(packed, identity_like(packed)?);
        let scaled = vectors.transpose_matrices()? * self.factors.unsqueeze(last + 1)?;
        let triangle = if transposes { Triangle::Lower } else { Triangle::Upper };
        Ok(right - vectors.matmul(substitute(scaled.matmul(vectors)?, triangle, true, scaled.matmul(right)?)?)?)
    }

    /// The first columns of Q.
    pub fn columns(&self, count: Expr) -> Result<Tensor<'e>> {
        let shape = [&self.packed.shape()[..self.packed.axis(-1)?], &[count]].concat();
        self.times(identity_like(self.packed.emit.full(&shape, 0, self.packed.element())?)?, false)
    }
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

/// Of f64 matrices, the greatest first.
pub fn singular_values(matrices: Tensor<'_>) -> Result<Tensor<'_>> {
    matrices.emit.build(Kind::SingularValues, &[matrices])?.squeeze(matrices.axis(-2)?)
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

    /// Singular values count as zero up to a limit for each matrix, which `limit_of` finds from those very values.
    pub fn pseudo_inverse(&self, limit_of: impl FnOnce(Tensor<'e>) -> Result<Tensor<'e>>) -> Result<Tensor<'e>> {
        let (axis, lengths) = (self.columns.axis(-2)?, lengths(self.columns)?);
        let least =
            limit_of(lengths)?.maximum(lengths.reduce(Combiner::Max, &[axis])? * NEGLIGIBLE * 4).unsqueeze(axis)?;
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
