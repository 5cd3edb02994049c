//! The invariants of a manifest, checked when an artifact is written and again when it is read.

use std::collections::{BTreeSet, HashSet};

use dynopt_shapes::{Expr, unsolvable_dims};

use super::{Dim, Manifest, Seat, static_shape};

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum ManifestError {
    #[error("two {what} are called '{name}'")]
    Duplicate { what: &'static str, name: String },
    #[error("{user} uses '{dim}', which is not a dim that is known by then")]
    UnknownDim { user: String, dim: String },
    #[error("the shapes of the inputs do not determine dim '{0}'")]
    Undetermined(String),
    #[error("state '{0}' has no static shape, or its initial value is not in the weight section")]
    State(String),
    #[error("output '{output}' cannot update input {input}: it must exist, and state must keep its type")]
    Update { output: String, input: usize },
    #[error("rank {rank} has inputs or outputs, which belong to rank 0")]
    Interface { rank: usize },
    #[error("transfer {index} of rank {rank} must {rule}")]
    Transfer { rank: usize, index: usize, rule: &'static str },
}

impl Manifest {
    pub(crate) fn validate(&self, weight_bytes: u64, seat: Seat) -> Result<(), ManifestError> {
        distinct("dims", self.dims.iter().map(|dim| &dim.name))?;
        distinct("inputs", self.user_inputs().map(|input| &input.name))?;
        self.validate_dims()?;
        self.validate_transfers(seat)?;
        self.validate_state(weight_bytes)
    }

    fn validate_dims(&self) -> Result<(), ManifestError> {
        let early = || self.dims.iter().filter(|dim| !dim.data_dependent);
        let (early_names, all_names) = (names(early()), names(&self.dims));
        for input in &self.inputs {
            uses_only(&early_names, &input.shape, || format!("input '{}'", input.name))?;
        }
        for claim in &self.assumptions {
            uses_only(&early_names, claim.operands(), || format!("assumption `{claim}`"))?;
        }
        for output in &self.outputs {
            uses_only(&all_names, &output.shape, || format!("output '{}'", output.name))?;
        }

        let sizes = self.user_inputs().flat_map(|input| &input.shape);
        let sizes: Vec<Expr> = sizes.map(|size| self.without_fixed_dims(size)).collect();
        let mentioned: BTreeSet<String> = sizes.iter().flat_map(Expr::dims).collect();
        let determined = &mentioned - &unsolvable_dims(&sizes);
        match early().find(|dim| dim.constraint.single_value().is_none() && !determined.contains(&dim.name)) {
            Some(dim) => Err(ManifestError::Undetermined(dim.name.clone())),
            None => Ok(()),
        }
    }

    fn validate_state(&self, weight_bytes: u64) -> Result<(), ManifestError> {
        for input in self.inputs.iter().filter(|input| input.state.is_some()) {
            if input.initial_value().is_none_or(|(_, bytes)| bytes.end as u64 > weight_bytes) {
                return Err(ManifestError::State(input.name.clone()));
            }
        }
        for output in &self.outputs {
            let Some(index) = output.updates else { continue };
            let fits = self.inputs.get(index).is_some_and(|input| {
                input.state.is_none()
                    || (input.dtype, static_shape(&input.shape)) == (output.dtype, static_shape(&output.shape))
            });
            if !fits {
                return Err(ManifestError::Update { output: output.name.clone(), input: index });
            }
        }
        Ok(())
    }
}

fn names<'a>(dims: impl IntoIterator<Item = &'a Dim>) -> HashSet<&'a str> {
    dims.into_iter().map(|dim| dim.name.as_str()).collect()
}

fn distinct<'a>(what: &'static str, mut names: impl Iterator<Item = &'a String>) -> Result<(), ManifestError> {
    let mut seen = HashSet::new();
    match names.find(|name| !seen.insert(*name)) {
        Some(name) => Err(ManifestError::Duplicate { what, name: name.clone() }),
        None => Ok(()),
    }
}

fn uses_only<'a>(
    known: &HashSet<&str>,
    sizes: impl IntoIterator<Item = &'a Expr>,
    user: impl FnOnce() -> String,
) -> Result<(), ManifestError> {
    match sizes.into_iter().flat_map(Expr::dims).find(|dim| !known.contains(dim.as_str())) {
        Some(dim) => Err(ManifestError::UnknownDim { user: user(), dim }),
        None => Ok(()),
    }
}
