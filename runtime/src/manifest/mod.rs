//! What an artifact says about its program.

mod catalog;
mod custom;
mod metadata;
mod state;
mod text;
mod transfer;
mod validate;
mod validate_transfers;
mod variant;

use std::collections::HashSet;

use dynopt_shapes::{Claim, Constraint, Expr};
use serde::{Deserialize, Serialize};

use crate::{DType, ElementType};
#[doc(hidden)]
pub use catalog::{Catalog, Entry};
pub use custom::{CustomSite, SiteKeyword, SiteType};
pub use metadata::Metadata;
pub use state::{BlankSize, Deferred, Piece, StateForm, Written};
pub use transfer::{Pieces, Primitive, ShapeSync, Transfer};
pub use validate::ManifestError;
pub(crate) use validate_transfers::Seat;
pub use variant::{Variant, WeightSource};

/// The interface of one entry of a program. Generated code refers to the items of each list by position.
// Callers may name all its fields, so it gains none. `Catalog` and `Entry` can.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Manifest {
    pub target: Target,
    pub dims: Vec<Dim>,
    /// Checked before the program runs, so they cannot use data-dependent dims.
    #[serde(with = "text")]
    pub assumptions: Vec<Claim>,
    pub inputs: Vec<Input>,
    pub outputs: Vec<Output>,
    pub checks: Vec<Check>,
    pub kernels: Vec<Kernel>,
    /// What this rank exchanges with others.
    #[serde(default)]
    pub transfers: Vec<Transfer>,
    #[serde(default)]
    pub custom_calls: Vec<CustomSite>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Target {
    /// `x86_64` or `aarch64`.
    pub arch: String,
    /// For messages only.
    pub cpu: String,
    /// LLVM's names, without `+`, from [`checkable_features`](crate::checkable_features).
    pub features: Vec<String>,
    /// The fields above then describe the host code, which computes sizes and launches kernels.
    pub gpu: Option<Gpu>,
}

/// The kernels of a program for an NVIDIA GPU.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Gpu {
    /// The oldest compute capability that can run them, such as 80 for `sm_80`.
    pub sm: u32,
    /// They use instructions that later GPUs lack.
    #[serde(default, skip_serializing_if = "is_default")]
    pub is_exact: bool,
    pub ptx: String,
}

impl Gpu {
    /// As NVIDIA names the target.
    pub fn name(&self) -> String {
        format!("sm_{}{}", self.sm, if self.is_exact { "a" } else { "" })
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Dim {
    pub name: String,
    #[serde(with = "text")]
    pub constraint: Constraint,
    /// Generated code finds this dim's value and checks it. Any other dim follows from the shapes of the
    /// inputs, unless its constraint allows only one value.
    pub data_dependent: bool,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Input {
    pub name: String,
    pub dtype: DType,
    /// See [`element_type`](Self::element_type).
    #[serde(default, skip_serializing_if = "is_default")]
    pub unsigned: bool,
    #[serde(with = "text")]
    pub shape: Vec<Expr>,
    /// For a buffer that the session keeps between calls, where its initial value is in the weight section.
    /// It is 0 if [`StateForm::blank`] is set. The user does not supply such an input.
    pub state: Option<u64>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub form: StateForm,
    /// For a scalar that need not be given, the bits of its value.
    #[serde(default)]
    pub default: Option<u64>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Output {
    pub name: String,
    pub dtype: DType,
    /// See [`element_type`](Self::element_type).
    #[serde(default, skip_serializing_if = "is_default")]
    pub unsigned: bool,
    #[serde(with = "text")]
    pub shape: Vec<Expr>,
    /// The input whose new value this is.
    pub updates: Option<usize>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub written: Written,
}

impl Input {
    /// `dtype`, or with `unsigned` the unsigned integer of its width.
    pub fn element_type(&self) -> ElementType {
        ElementType::stored_as(self.dtype, self.unsigned)
    }
}

impl Output {
    /// `dtype`, or with `unsigned` the unsigned integer of its width.
    pub fn element_type(&self) -> ElementType {
        ElementType::stored_as(self.dtype, self.unsigned)
    }
}

/// A condition that generated code tests.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Check {
    /// `{value}` and `{limit}` stand for the numbers that are reported with the failure.
    pub message: String,
    /// The values of its dims are added to the message.
    #[serde(default, with = "text")]
    pub claim: Option<Claim>,
    pub location: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Kernel {
    /// On a GPU, the name of a PTX entry, which several kernels may share.
    pub name: String,
    pub location: Option<String>,
    /// The path of the model's module that it comes from.
    #[serde(default)]
    pub module: Option<String>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub deferred: Option<Deferred>,
}

fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}

impl Manifest {
    /// The inputs that a caller supplies: all but state.
    pub fn user_inputs(&self) -> impl Iterator<Item = &Input> {
        self.inputs.iter().filter(|input| input.state.is_none())
    }

    /// The outputs that a caller receives, with their positions in [`outputs`](Self::outputs): first the
    /// ordinary results, then the new values of mutated user inputs.
    pub fn results(&self) -> impl Iterator<Item = (usize, &Output)> {
        let outputs = || self.outputs.iter().enumerate();
        let is_user_input = |index: usize| self.inputs.get(index).is_some_and(|input| input.state.is_none());
        let mutated = outputs().filter(move |(_, output)| output.updates.is_some_and(is_user_input));
        outputs().filter(|(_, output)| output.updates.is_none()).chain(mutated)
    }
}

/// A distinct name for each result: `out0`, `out1`, ... or the model's own. A mutated input keeps its name.
pub fn result_names(manifest: &Manifest, prefer_own: bool) -> Vec<String> {
    let mut taken = HashSet::new();
    let mut names = Vec::new();
    for (position, (_, output)) in manifest.results().enumerate() {
        let mut name = match output.updates {
            Some(input) => manifest.inputs[input].name.clone(),
            None if prefer_own && !output.name.is_empty() => output.name.clone(),
            None => format!("out{position}"),
        };
        while !taken.insert(name.clone()) {
            name.push('_');
        }
        names.push(name);
    }
    names
}
