//! What an artifact stores for its hosts.

use serde::{Deserialize, Serialize};

/// Facts that the runtime keeps, and does not read. They are the key `metadata` of the manifest's JSON.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Metadata {
    /// How a model's arguments and results are made of the program's flat ones, as JSON of the Python package's.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub nesting: Option<String>,
}
