//! What depends on how PyTorch lays tensors out: whether an op copies, and what `as_strided` reads.

use std::cmp::Reverse;

use dynopt_dialects::{Diagnostic, Fault, Result};
use dynopt_shapes::Expr;

use super::{Call, Place};
use crate::file::python::Python;
use crate::file::schema::{SymInt, TensorMeta, Tracer};
use crate::tensor::Tensor;

/// Stands for a data-dependent size, which has no example, when layouts are compared.
const TYPICAL_SIZE: i64 = 5;

/// Ops that give a row-major result whatever they are given.
const ALWAYS_ROW_MAJOR: &str = "addmm baddbmm bmm contiguous embedding mm";
/// Ops whose result PyTorch traces with the strides that it really has, even if an argument is transposed or channels
/// last. For others, such as `roll`, `copysign` and `batch_norm`, it does not always.
const TRACED_FAITHFULLY: &str = "_to_copy abs add cat clamp clone cos empty_like eq exp flatten full_like ge gelu gt \
    le log lt masked_fill mul ne neg ones_like pow relu reshape reshape_as rsqrt sigmoid silu sin sqrt sub tanh to \
    type_as where zeros_like constant_pad_nd layer_norm linear matmul mean softmax sum";

/// The axes that are longer than 1 for the example inputs, each with its size and stride.
fn long_axes(meta: &TensorMeta, call: &Call<'_>) -> Option<Vec<(usize, i64, i64)>> {
    let example = |size: &SymInt| match size {
        SymInt::Expr { expr_str, hint: None } => {
            let symbol = |name: &str| Some(call.around.symbols.example(name).unwrap_or(TYPICAL_SIZE).into());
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
        self.around.graph.tensor_values.get(*self.node.inputs.first()?.arg.names().first()?)
    }

    /// A storage of its own for a result.
    pub fn new_place(&self, result: Tensor<'e>) -> Place<'e> {
        let meta = self.result_meta(0).filter(|_| self.result_count() == 1);
        Place::with_doubt(result, meta, self.doubt())
    }

    /// The op, this one or an earlier one, because of which the result's recorded strides may be wrong. When dynopt
    /// does the tracing, it corrects them as it goes.
    fn doubt(&self) -> Option<&'e str> {
        let is_among = |names: &str| names.split_whitespace().any(|name| name == self.name());
        if self.around.symbols.tracer != Tracer::Export || is_among(ALWAYS_ROW_MAJOR) {
            return None;
        }
        let is_permuted = |name: &str| {
            let axes = self.around.graph.tensor_values.get(name).and_then(|meta| long_axes(meta, self));
            !axes
                .unwrap_or_default()
                .iter()
                .map(|&(_, _, stride)| stride)
                .filter(|&stride| stride > 0)
                .rev()
                .is_sorted()
        };
        let has_permuted = || self.node.inputs.iter().flat_map(|input| input.arg.names()).any(is_permuted);
        let inherited = self.places().find_map(Place::doubt);
        inherited.or_else(|| (!is_among(TRACED_FAITHFULLY) && has_permuted()).then(|| self.node.op_name()))
    }

    /// The first argument, if we can rely on how PyTorch says that its storage is laid out.
    fn place_with_known_layout(&self) -> Result<Place<'e>> {
        let place = self.first_place()?;
        let Some(op) = place.doubt() else { return Ok(place) };
        let message = format!(
            "this depends on the strides of the result of {op}, which an export does not reliably record when an \
             argument is transposed or channels last"
        );
        Err(Diagnostic::error(message).due_to(Fault::Unsupported).with_note(format!(
            "call .contiguous() on the arguments of {op}, or give dynopt.compile the model and not its export"
        )))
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
        let place = self.place_with_known_layout()?;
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

    /// Refuses a first argument whose elements are not in the same places as in its storage.
    pub fn require_whole_storage(&self) -> Result<()> {
        self.place_with_known_layout()?;
        let from_start = self.input_meta().filter(|meta| meta.storage_offset.example() == Some(0));
        let is_whole = from_start.and_then(|meta| long_axes(meta, self)).is_some_and(|axes| is_row_major(&axes));
        ensure!(is_whole, "the input must be contiguous, and the whole of its storage");
        Ok(())
    }

    /// Where the first argument starts in [`Self::storage`].
    pub fn storage_offset(&self) -> Result<Expr> {
        let offset = self.input_meta().and_then(|meta| self.around.symbols.size(&meta.storage_offset));
        offset.ok_or_else(|| Diagnostic::error("the tensor's offset in its storage is not known"))
    }
}
