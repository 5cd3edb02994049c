//! Reports and pictures of a program.

mod dot;
mod explain;
pub(crate) mod provenance;

pub(crate) use dot::draw;
pub(crate) use explain::explain;
