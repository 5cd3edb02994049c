//! What each ATen op means in terms of `dyn`: one file for each family, with a table of its overloads.
//!
//! An entry lists overloads separated by spaces, and `relu` is short for `relu.default`. The in-place form `foo_` of an
//! op needs no entry. A handler must return an error, not panic, whatever the ranks and values of its arguments.
//! The translator compares each result's rank, element type and example shape with what PyTorch recorded.

mod activations;
mod attention;
mod backward;
mod bessel;
mod complex;
mod convolution;
mod creation;
mod data_dependent;
mod detection;
mod distances;
mod einsum;
mod fourier;
mod gamma;
mod grids;
mod indexing;
mod interpolation;
mod jagged;
mod joining;
mod linalg;
mod lists;
mod logic;
mod losses;
mod norms;
mod padding;
mod pointwise;
mod polynomials;
mod pooling;
mod products;
mod random;
mod rearranging;
mod recurrent;
mod reductions;
mod scalars;
mod scans;
mod scatter;
mod segments;
mod sequences;
mod slicing;
mod sorting;
mod special;
mod spectral;
mod statistics;
mod transformer;
mod views;

use std::collections::BTreeMap;
use std::sync::LazyLock;

use dynopt_dialects::Result;

pub use complex::adapt as for_complex;

use crate::call::Call;
use crate::call::target::{pure_form, split};
use crate::tensor::{Operand, Tensor};

const FAMILIES: &[&[Entry]] = &[
    activations::OPS,
    attention::OPS,
    backward::OPS,
    bessel::OPS,
    complex::OPS,
    convolution::OPS,
    creation::OPS,
    data_dependent::OPS,
    detection::OPS,
    distances::OPS,
    einsum::OPS,
    fourier::OPS,
    gamma::OPS,
    grids::OPS,
    indexing::OPS,
    interpolation::OPS,
    jagged::OPS,
    joining::OPS,
    linalg::OPS,
    logic::OPS,
    losses::OPS,
    norms::OPS,
    padding::OPS,
    pointwise::OPS,
    polynomials::OPS,
    pooling::OPS,
    products::OPS,
    random::OPS,
    rearranging::OPS,
    recurrent::OPS,
    reductions::OPS,
    scalars::OPS,
    scans::OPS,
    scatter::OPS,
    segments::OPS,
    sequences::OPS,
    slicing::OPS,
    sorting::OPS,
    special::OPS,
    spectral::OPS,
    statistics::OPS,
    transformer::OPS,
    views::OPS,
];

/// What the file of a family needs.
mod prelude {
    pub use dynopt_dialects::{Combiner, Element, Kind, MapFn, Result};
    pub use dynopt_shapes::{Claim, Expr};

    pub(super) use super::{Entry, effect, many, number, op};
    pub use crate::call::Call;
    pub use crate::tensor::{Operand, Tensor, inverse_order, opmath, result_type, wrap_axis};
}

#[derive(Clone, Copy)]
pub enum Handler {
    One(for<'e> fn(&Call<'e>) -> Result<Tensor<'e>>),
    Many(for<'e> fn(&Call<'e>) -> Result<Vec<Tensor<'e>>>),
    Number(for<'e> fn(&Call<'e>) -> Result<Operand<'e>>),
    Effect(for<'e> fn(&Call<'e>) -> Result<()>),
}

/// Whether the results share memory with the first argument in eager PyTorch. Those that do must be made from it by
/// views and gathers alone.
#[derive(Clone, Copy)]
pub enum Aliasing {
    Never,
    Always,
    When(for<'e> fn(&Call<'e>) -> bool),
    /// Always, and they are made from `Call::storage`.
    Storage,
    /// Always, and it is `Tensor::reinterpret` of the argument.
    Reinterpreted,
    /// Each shares memory with its own tensor of a list, if it is made from that by views alone.
    Listed,
}

#[derive(Clone, Copy)]
pub struct Entry {
    overloads: &'static str,
    pub handler: Handler,
    pub aliasing: Aliasing,
    /// The result is written to the argument `out`, or else to the first.
    pub in_place: bool,
}

/// An op that gives one tensor.
const fn op(overloads: &'static str, handler: for<'e> fn(&Call<'e>) -> Result<Tensor<'e>>) -> Entry {
    Entry::new(overloads, Handler::One(handler))
}

/// An op that gives a tuple or a list of tensors.
const fn many(overloads: &'static str, handler: for<'e> fn(&Call<'e>) -> Result<Vec<Tensor<'e>>>) -> Entry {
    Entry::new(overloads, Handler::Many(handler))
}

/// An op that gives a Python number.
const fn number(overloads: &'static str, handler: for<'e> fn(&Call<'e>) -> Result<Operand<'e>>) -> Entry {
    Entry::new(overloads, Handler::Number(handler))
}

/// An op that gives nothing.
const fn effect(overloads: &'static str, handler: for<'e> fn(&Call<'e>) -> Result<()>) -> Entry {
    Entry::new(overloads, Handler::Effect(handler))
}

impl Entry {
    const fn new(overloads: &'static str, handler: Handler) -> Self {
        Self { overloads, handler, aliasing: Aliasing::Never, in_place: false }
    }

    /// The results are views of the first argument. The op's `_copy` form then needs no entry either.
    const fn view(self) -> Self {
        Self { aliasing: Aliasing::Always, ..self }
    }

    const fn views_of_list(self) -> Self {
        Self { aliasing: Aliasing::Listed, ..self }
    }

    const fn view_when(self, is_view: for<'e> fn(&Call<'e>) -> bool) -> Self {
        Self { aliasing: Aliasing::When(is_view), ..self }
    }
}

static TABLE: LazyLock<BTreeMap<&str, Entry>> = LazyLock::new(|| overloads().collect());

fn overloads() -> impl Iterator<Item = (&'static str, Entry)> {
    let entries = FAMILIES.iter().copied().flatten();
    entries.flat_map(|entry| entry.overloads.split_whitespace().map(|overload| (overload, *entry)))
}

/// The overloads that have an entry, such as `add.Tensor`, `relu` and `_operator.mul`.
pub fn supported_ops() -> impl Iterator<Item = &'static str> {
    TABLE.keys().copied()
}

/// Ops whose `out` overload has the arguments of the plain one, and only converts its result.
const WITH_OUT: &str = "abs add addmm atan2 bmm cat cos div exp log matmul maximum minimum mm mul neg sigmoid sin \
    sqrt stack sub tanh";

pub fn find(target: &str) -> Option<Entry> {
    let Some((name, overload)) = split(target) else {
        // The functions of Python numbers are listed with their modules.
        return TABLE
            .get(target.strip_prefix("torch.ops.").unwrap_or(target))
            .copied()
            .filter(|_| target.contains('.'));
    };
    let entry = |name: &str, overload: &str| match overload {
        "default" => TABLE.get(name).copied(),
        _ => TABLE.get(format!("{name}.{overload}").as_str()).copied(),
    };
    if name.starts_with("_foreach_") {
        return lists::find(target);
    }
    if let Some(pure) = pure_form(name) {
        // The two forms do not always name their overloads alike.
        let twin = match (pure, overload) {
            ("pow", "Scalar") => "Tensor_Scalar",
            ("pow", "Tensor") => "Tensor_Tensor",
            ("floor_divide", "Tensor") | ("heaviside", _) => "default",
            ("transpose", _) => "int",
            _ => overload,
        };
        return entry(name, overload).or_else(|| entry(pure, twin)).map(|entry| Entry { in_place: true, ..entry });
    }
    if overload == "out" && WITH_OUT.split_whitespace().any(|known| known == name) {
        let pure = entry(name, "default").or_else(|| entry(name, "Tensor"));
        return pure.map(|entry| Entry { in_place: true, ..entry });
    }
    entry(name, overload).or_else(|| {
        let view = entry(name.strip_suffix("_copy")?, overload)?;
        (!matches!(view.aliasing, Aliasing::Never)).then_some(Entry { aliasing: Aliasing::Never, ..view })
    })
}

/// Whether autocast lowers the precision of the op's arguments.
pub fn follows_autocast(name: &str) -> bool {
    const PRODUCTS: &str = "addbmm addmm baddbmm bmm conv1d conv2d conv3d conv_transpose1d conv_transpose2d \
        conv_transpose3d einsum linalg_vecdot linear matmul mm prelu scaled_dot_product_attention";
    PRODUCTS.split_whitespace().any(|product| product == name)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_overload_has_two_entries() {
        let mut names: Vec<_> = overloads().map(|(name, _)| name).collect();
        names.sort_unstable();
        let repeated: Vec<_> = names.windows(2).filter(|pair| pair[0] == pair[1]).collect();
        assert!(repeated.is_empty(), "{repeated:?}");
    }
}
