//! The manifests of one rank's program: one for each entry and CPU.

use std::collections::{BTreeMap, HashSet};

use serde::{Deserialize, Serialize};

use super::{Input, Manifest, Target, Variant, is_default};

/// In JSON it is the first entry's manifest with further keys, so a manifest alone is a catalog too.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Catalog {
    /// Its target holds for all entries.
    #[serde(flatten)]
    pub first: Entry,
    /// All entries have the same weights, and share state by its name.
    #[serde(default, skip_serializing_if = "is_default")]
    pub other_entries: Vec<Entry>,
    /// The program for each further CPU, in the order in which they are tried.
    #[serde(default, skip_serializing_if = "is_default")]
    pub other_cpus: Vec<Variant>,
    /// The bytes of weights in each format. The keys are for people to read.
    #[serde(default, skip_serializing_if = "is_default")]
    pub weight_formats: BTreeMap<String, u64>,
    /// The code reads nothing past the end of an input, though the ABI allows it.
    #[serde(default, skip_serializing_if = "is_default")]
    pub stays_within_inputs: bool,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Entry {
    #[serde(rename = "entry", default, skip_serializing_if = "is_default")]
    pub given_name: Option<String>,
    #[serde(flatten)]
    pub manifest: Manifest,
}

impl Entry {
    pub fn new(given_name: Option<String>, manifest: Manifest) -> Self {
        Self { given_name, manifest }
    }

    pub fn name(&self) -> &str {
        self.given_name.as_deref().unwrap_or("main")
    }
}

impl From<Manifest> for Catalog {
    fn from(manifest: Manifest) -> Self {
        Self::new(Entry::new(None, manifest), Vec::new(), BTreeMap::new())
    }
}

impl Catalog {
    pub fn new(first: Entry, other_entries: Vec<Entry>, weight_formats: BTreeMap<String, u64>) -> Self {
        Self { first, other_entries, other_cpus: Vec::new(), weight_formats, stays_within_inputs: false }
    }

    pub fn entries(&self) -> impl Iterator<Item = &Entry> {
        std::iter::once(&self.first).chain(&self.other_entries)
    }

    /// That of each entry.
    pub fn manifests(&self) -> impl Iterator<Item = &Manifest> {
        self.entries().map(|entry| &entry.manifest)
    }

    pub fn target(&self) -> &Target {
        &self.first.manifest.target
    }

    /// Its own, and that of each other CPU.
    pub fn targets(&self) -> impl Iterator<Item = &Target> {
        std::iter::once(self.target()).chain(self.other_cpus.iter().map(|variant| variant.catalog.target()))
    }

    /// The state of all entries, once for each name.
    pub(crate) fn states(&self) -> Vec<&Input> {
        let mut names = HashSet::new();
        let inputs = self.manifests().flat_map(|manifest| &manifest.inputs);
        inputs.filter(|input| input.state.is_some() && names.insert(&input.name)).collect()
    }
}
