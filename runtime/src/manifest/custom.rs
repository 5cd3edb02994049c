//! The places where a program calls a custom op.

use dynopt_shapes::Expr;
use serde::{Deserialize, Serialize};

use super::text;
use crate::DType;

/// One call of a custom op.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct CustomSite {
    pub name: String,
    /// For messages only: the types below say all that follows from it.
    pub annotation: String,
    pub inputs: Vec<SiteType>,
    pub keywords: Vec<(String, SiteKeyword)>,
    pub results: Vec<SiteType>,
    /// For each result, the arena that receives it.
    pub arenas: Vec<u32>,
    /// The data-dependent dims that the op decides. Each is the whole size of one axis of a result.
    pub defines: Vec<String>,
    pub location: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct SiteType {
    pub dtype: DType,
    #[serde(with = "text")]
    pub shape: Vec<Expr>,
}

/// A float is stored as its bits, because JSON has no infinity.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum SiteKeyword {
    None,
    Bool(bool),
    Int(#[serde(with = "text")] Expr),
    Float(u64),
    Text(String),
    Ints(#[serde(with = "text")] Vec<Expr>),
    Floats(Vec<u64>),
}
