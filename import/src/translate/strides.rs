//! What depends on how PyTorch lays tensors out: whether an op copies, and what `as_strided` reads.

use std::cmp::Reverse;

use dynopt_dialects::{Diagnostic, Result};
use dynopt_shapes::Expr;

use super::Call;
use crate::file::python::Python;
use crate::file::schema::{SymInt, TensorMeta};
use crate::tensor::Tensor;

/// Stands for a data-dependent size, which has no example, when layouts are compared.
const TYPICAL_SIZE: i64 = 5;

/// The axes that are longer than 1 for the example inputs, each with its size and stride.
fn long_axes(meta: &TensorMeta, call: &Call<'_>) -> Option<Vec<(usize, i64, i64)>> {
    let example = |size: &SymInt| match size {
        SymInt::Expr { expr_str, hint: None } => {
            let symbol = |name: &str| Some(call.symbols.example(name).unwrap_or(TYPICAL_SIZE).into());
            Python::parse(expr_str).ok()?.to_size(&symbol)?.as_int()
        }
        _ => size.example(),
    };
    let axis = |(axis, (size, stride))| Some((axis, example(size)?, example(stride)?));
    let axes: Option<Vec<_>> = meta.sizes.iter().zip(&meta.strides).enumerate().map(axis).collect();
    Some(axes?.into_iter().filter(|&(_, size, _)| size > 1).collect())
}

fn is_row_major(axes: &[(usize, i64, i64)]) -> bool {
    let step = |expected: i64, &(_, size, stride): &(usize, i64, i64)| {
        expected.checked_mul(size).filter(|_| stride == expected)
    };
    axes.iter().rev().try_fold(1, step).is_some()
}

impl<'e> Call<'e> {
    fn input_meta(&self) -> Option<&'e TensorMeta> {
        self.graph.tensor_values.get(*self.node.inputs.first()?.arg.names().first()?)
    }

    /// Whether the result has the element type and the strides of the first argument.
    pub fn keeps_layout(&self) -> bool {
        let layout = |meta: Option<&TensorMeta>| Some((meta?.element().ok()?, long_axes(meta?, self)));
        layout(self.input_meta()) == layout(self.result_meta(0))
    }

    /// Whether a reshape is a view. A copy is row-major, which a view is only if its input is.
    pub fn reshapes_in_place(&self) -> bool {
        let row_major = |meta: Option<&TensorMeta>| Some(is_row_major(&long_axes(meta?, self)?));
        row_major(self.input_meta()) != Some(false) || row_major(self.result_meta(0)) == Some(false)
    }

    /// The whole storage of the first argument, as a vector in the order of memory.
    pub fn storage(&self) -> Result<Tensor<'e>> {
        let place = self.first_place()?;
        let root = place.root().read()?;
        let meta = place.root_meta().filter(|meta| meta.storage_offset.example() == Some(0));
        let Some(mut axes) = meta.and_then(|meta| long_axes(meta, self)) else {
            bail!("the layout of the tensor's storage is not known")
        };
        axes.sort_by_key(|&(_, _, stride)| Reverse(stride));
        ensure!(is_row_major(&axes), "the tensor is part of a storage that the program does not have in full");
        let long: Vec<_> = axes.iter().map(|&(axis, ..)| axis).collect();
        let mut sorted = long.iter().copied();
        let order = |axis| if long.contains(&axis) { sorted.next().unwrap_or(axis) } else { axis };
        root.permute(&root.all_axes().into_iter().map(order).collect::<Vec<_>>())?.flatten()
    }

    /// Whether the first argument is row-major and starts its storage, so that a place in one is a place in the other.
    pub fn covers_storage(&self) -> bool {
        let from_start = self.input_meta().filter(|meta| meta.storage_offset.example() == Some(0));
        from_start.and_then(|meta| long_axes(meta, self)).is_some_and(|axes| is_row_major(&axes))
    }

    /// Where the first argument starts in [`Self::storage`].
    pub fn storage_offset(&self) -> Result<Expr> {
        let offset = self.input_meta().and_then(|meta| self.symbols.size(&meta.storage_offset));
        offset.ok_or_else(|| Diagnostic::error("the tensor's offset in its storage is not known"))
    }
}
