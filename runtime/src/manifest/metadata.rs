//! What an artifact stores for its hosts.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

/// Facts that the runtime keeps, and does not read. They are the key `metadata` of the manifest's JSON.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Metadata {
    /// How a model's arguments and results are made of the program's flat ones, as JSON of the Python package's.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub nesting: Option<String>,
    /// Any text that the host gave with the program.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub notes: Option<String>,
    /// The release of dynopt that made the artifact.
    #[serde(default)]
    pub version: Option<String>,
    /// The name and the value of each compile option that was given.
    #[serde(default)]
    pub options: Vec<(String, String)>,
    /// The bytes of weights of each element type, over all ranks.
    #[serde(default)]
    pub weight_bytes: BTreeMap<String, u64>,
}
