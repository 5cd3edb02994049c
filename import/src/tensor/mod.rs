//! Tensor expressions with PyTorch's broadcasting and type promotion, so that a composite op reads like its formula:
//! `x * 0.5 * (1.0 + (x * FRAC_1_SQRT_2).erf())`.
//!
//! Elementwise ops return no `Result`. One that fails notes its error in the [`Emitter`] and gives back an operand;
//! the error is reported when the ATen op's handler returns. Everything else is fallible in the usual way.

mod branches;
mod elementwise;
mod emitter;
mod fold;
mod layout;
mod loops;
pub mod number;
mod operand;

use dynopt_dialects::ir::Value;
use dynopt_dialects::{Diagnostic, Element, Result, TensorType};
use dynopt_shapes::Expr;

pub use branches::Choice;
pub use emitter::Emitter;
pub use layout::{inverse_order, wrap_axis};
pub use operand::{Operand, opmath, promote, result_type};

/// A `dyn` value, and the emitter that builds ops on it.
#[derive(Clone, Copy)]
pub struct Tensor<'e> {
    pub emit: &'e Emitter<'e>,
    pub value: Value<'e>,
}

impl Tensor<'_> {
    pub fn ty(self) -> TensorType {
        self.value.ty()
    }

    pub fn element(self) -> Element {
        self.value.element()
    }

    pub fn shape(self) -> Vec<Expr> {
        self.value.shape()
    }

    pub fn rank(self) -> usize {
        self.value.rank()
    }

    /// The sizes of a tensor that must have `N` axes.
    pub fn sizes<const N: usize>(self) -> Result<[Expr; N]> {
        let wrong_rank = |_| Diagnostic::error(format!("expected a tensor with {N} axes, not {}", self.ty()));
        self.shape().try_into().map_err(wrong_rank)
    }

    /// Axes past the last have size 1, which is how PyTorch treats the axis of a rank-0 tensor.
    pub fn size(self, axis: usize) -> Expr {
        self.shape().get(axis).cloned().unwrap_or(Expr::int(1))
    }

    /// The number of elements.
    pub fn count(self) -> Expr {
        self.emit.simplify(&self.ty().count())
    }

    /// The axis that a `dim` argument names; a negative one counts from the end.
    pub fn axis(self, dim: i64) -> Result<usize> {
        wrap_axis(dim, self.rank())
    }

    /// The axes that a list of dims names, ascending. A rank-0 tensor accepts 0 and -1, and has no axes.
    pub fn axes(self, dims: &[i64]) -> Result<Vec<usize>> {
        let mut axes = dims.iter().map(|&dim| wrap_axis(dim, self.rank().max(1))).collect::<Result<Vec<_>>>()?;
        axes.sort_unstable();
        ensure!(axes.is_sorted_by(|a, b| a < b), "the dims {dims:?} name an axis twice");
        axes.truncate(self.rank());
        Ok(axes)
    }

    pub fn all_axes(self) -> Vec<usize> {
        (0..self.rank()).collect()
    }
}
