//! What `--explain` says. This is also its JSON, which `docs/explain.md` describes.

use std::fmt;

use dynopt_dialects::ir::Value;
use dynopt_passes::{WeightFormat, WeightReport};
use serde::Serialize;

#[derive(Serialize)]
pub(super) struct Report {
    /// Its name, if the program has several.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub entry: Option<String>,
    pub inputs: Vec<Input>,
    pub results: Vec<Output>,
    pub dims: Vec<Dim>,
    pub assumptions: Vec<String>,
    pub unused_rows: Vec<UnusedRows>,
    #[serde(flatten)]
    pub first_rank: Rank,
    pub other_ranks: Vec<Rank>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub weights: Vec<Weight>,
    pub communication: Option<Communication>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub other_entries: Vec<Report>,
}

#[derive(Clone, PartialEq, Eq, Hash, Serialize)]
pub(super) struct Type {
    pub element: String,
    pub shape: Vec<String>,
}

#[derive(Serialize)]
pub(super) struct Input {
    pub name: String,
    #[serde(flatten)]
    pub ty: Type,
    pub is_state: bool,
}

#[derive(Serialize)]
pub(super) struct Output {
    pub name: String,
    #[serde(flatten)]
    pub ty: Type,
    /// It is the new value of the input with this name.
    pub is_update: bool,
    #[serde(flatten)]
    pub written: Option<Written>,
}

/// Where the new value of a state goes.
#[derive(Serialize)]
#[serde(tag = "written", content = "why", rename_all = "snake_case")]
pub(super) enum Written {
    Appended,
    InPlace,
    Copied(String),
}

#[derive(Serialize)]
pub(super) struct Dim {
    pub name: String,
    pub constraint: String,
    /// A further bound, in other dims.
    pub at_most: Option<String>,
    /// The axes of inputs that give it. There are none if it depends on data.
    pub axes: Vec<String>,
    pub origin: Origins,
}

/// Rows that are left out, or an op that keeps them.
#[derive(Serialize)]
pub(super) struct UnusedRows {
    pub outcome: &'static str,
    pub op: String,
    pub text: String,
    pub origin: Origins,
}

/// What one process does.
#[derive(Serialize)]
pub(super) struct Rank {
    pub rank: usize,
    pub checks: Vec<Check>,
    pub kernels: Vec<Kernel>,
    pub memory: Memory,
}

#[derive(Serialize)]
pub(super) struct Check {
    pub condition: String,
    pub why: Reason,
    pub origin: Origins,
}

#[derive(Clone, Copy, Serialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Reason {
    NotImplied,
    DependsOnData,
}

#[derive(Serialize)]
pub(super) struct Kernel {
    pub ops: Vec<String>,
    pub result: Type,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub other_results: Vec<Type>,
    pub origin: Origins,
}

#[derive(Clone, Default, PartialEq, Eq, Hash, Serialize)]
pub(super) struct Origins {
    pub lines: Vec<SourceLine>,
    pub modules: Vec<String>,
    pub source_ops: Vec<String>,
}

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize)]
pub(super) struct SourceLine {
    pub file: String,
    pub line: usize,
    /// For a model's source, if the file can be read.
    pub text: Option<String>,
}

#[derive(PartialEq, Serialize)]
pub(super) struct Memory {
    pub working: Amount,
    pub results: Amount,
    pub weights: Amount,
}

#[derive(Clone, PartialEq, Eq, Hash, Serialize)]
pub(super) struct Amount {
    /// An expression of the dims.
    pub bytes: String,
    pub worst_case: Option<i64>,
    /// The dims that need a max before there is a worst case.
    pub unbounded_dims: Vec<String>,
}

#[derive(Serialize)]
pub(super) struct Communication {
    pub ranks: usize,
    /// These two are missing for a program that was written for its ranks.
    pub policy: Option<String>,
    pub plan: Option<String>,
    /// By all ranks in one call.
    pub sent: Amount,
    pub transfers: Vec<Transfer>,
}

#[derive(Serialize)]
pub(super) struct Transfer {
    pub primitive: String,
    pub ranks: Vec<usize>,
    pub tensor: Type,
    pub sync_shape: bool,
    pub sent: Amount,
    pub origin: Origins,
}

/// One that quantising has looked at.
#[derive(Serialize)]
pub(super) struct Weight {
    pub name: String,
    pub format: String,
    pub bytes: usize,
    pub float_bytes: usize,
    /// The root mean square of the errors, over that of the weight.
    pub error: f64,
    /// Why it stays float.
    pub kept: Option<&'static str>,
}

impl Weight {
    pub fn of(WeightReport { name, format, bytes, float_bytes }: &WeightReport) -> Self {
        let (format, error, kept) = match *format {
            WeightFormat::Codes { bits, error } => (format!("int{bits}"), error, None),
            WeightFormat::Float { element, why } => (element.to_string(), 0.0, Some(why)),
        };
        Self { name: name.clone(), format, bytes: *bytes, float_bytes: *float_bytes, error, kept }
    }
}

impl Type {
    pub fn of(value: Value<'_>) -> Self {
        let ty = value.ty();
        Self { element: ty.element.to_string(), shape: ty.shape.iter().map(ToString::to_string).collect() }
    }
}

impl fmt::Display for Type {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}[{}]", self.element, self.shape.join(", "))
    }
}
