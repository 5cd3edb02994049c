//! The invariants of a manifest, checked when an artifact is written and again when it is read.

use std::collections::{BTreeSet, HashMap, HashSet};

use dynopt_shapes::{Expr, unsolvable_dims};

use super::{BlankSize, Catalog, Dim, Entry, Input, Manifest, Seat, Written};

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum ManifestError {
    #[error("two {what} are called '{name}'")]
    Duplicate { what: &'static str, name: String },
    #[error("{user} uses '{dim}', which is not a dim that is known by then")]
    UnknownDim { user: String, dim: String },
    #[error("the shapes of the inputs do not determine dim '{0}'")]
    Undetermined(String),
    #[error("state '{0}' is not blank, and has no static shape or no initial value in the weight section")]
    State(String),
    #[error("the form of state '{0}' does not suit its shape, or differs between entries")]
    StateForm(String),
    #[error("the weights for {0} are not in the weight section, or it lists other CPUs itself")]
    Variant(String),
    #[error("output '{output}' cannot update input {input}: it must exist, and state must keep its type")]
    Update { output: String, input: usize },
    /// No longer given, since any rank may have them.
    #[error("rank {rank} has inputs or outputs, which belong to rank 0")]
    Interface { rank: usize },
    #[error("transfer {index} of rank {rank} must {rule}")]
    Transfer { rank: usize, index: usize, rule: &'static str },
}

impl Catalog {
    pub(crate) fn validate(&self, weight_bytes: u64, seat: Seat) -> Result<(), ManifestError> {
        distinct("entries", self.entries().map(Entry::name))?;
        for entry in self.manifests() {
            distinct("dims", entry.dims.iter().map(|dim| dim.name.as_str()))?;
            distinct("inputs", entry.inputs.iter().map(|input| input.name.as_str()))?;
            entry.validate_dims()?;
            entry.validate_transfers(seat)?;
            entry.validate_state(weight_bytes)?;
        }
        self.other_cpus.iter().try_for_each(|variant| variant.validate(weight_bytes, seat))?;
        self.validate_shared_state()
    }

    fn validate_shared_state(&self) -> Result<(), ManifestError> {
        let mut first = HashMap::new();
        for input in self.manifests().flat_map(|entry| &entry.inputs).filter(|input| input.state.is_some()) {
            let stored = (input.element_type(), input.shape.len(), input.initial_bytes(), input.form.outer_axis);
            if *first.entry(&input.name).or_insert_with(|| stored.clone()) != stored {
                return Err(ManifestError::StateForm(input.name.clone()));
            }
        }
        Ok(())
    }
}

impl Manifest {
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

        let sizes = self.inputs.iter().flat_map(|input| &input.shape);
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
            let is_stored = input.initial_bytes().is_some_and(|bytes| bytes.end as u64 <= weight_bytes);
            if input.form.blank.is_none() && !is_stored {
                return Err(ManifestError::State(input.name.clone()));
            }
            if !self.has_fitting_form(input) {
                return Err(ManifestError::StateForm(input.name.clone()));
            }
        }
        for output in &self.outputs {
            let Some(index) = output.updates else { continue };
            let fits = self.inputs.get(index).is_some_and(|input| match (input.state, &input.form.blank) {
                (None, _) if output.written == Written::Anew => true,
                (None, _) => output.written == Written::InPlace && input.element_type() == output.element_type(),
                _ if (input.element_type(), input.shape.len()) != (output.element_type(), output.shape.len()) => false,
                (_, None) => input.shape == output.shape,
                (_, Some(_)) => true,
            });
            if !fits {
                return Err(ManifestError::Update { output: output.name.clone(), input: index });
            }
        }
        Ok(())
    }

    fn has_fitting_form(&self, state: &Input) -> bool {
        let exists = |size: &BlankSize| match *size {
            BlankSize::Like { input, axis } => {
                self.inputs.get(input).is_some_and(|other| other.state.is_none() && axis < other.shape.len())
            }
            _ => true,
        };
        match &state.form.blank {
            Some(sizes) => {
                sizes.len() == state.shape.len()
                    && sizes.iter().all(exists)
                    && state.form.outer_axis < sizes.len().max(1)
            }
            None => state.form.outer_axis == 0,
        }
    }
}

fn names<'a>(dims: impl IntoIterator<Item = &'a Dim>) -> HashSet<&'a str> {
    dims.into_iter().map(|dim| dim.name.as_str()).collect()
}

fn distinct<'a>(what: &'static str, mut names: impl Iterator<Item = &'a str>) -> Result<(), ManifestError> {
    let mut seen = HashSet::new();
    match names.find(|name| !seen.insert(*name)) {
        Some(name) => Err(ManifestError::Duplicate { what, name: name.to_owned() }),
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
