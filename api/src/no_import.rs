//! Refuses `.pt2` and weight files, for a build without the importer.

use std::path::Path;

use dynopt_dialects::{Diagnostic, Result, Weights, ir::Op};

#[derive(Default)]
pub struct Options {
    pub weights_as_inputs: bool,
}

pub struct Imported {
    pub weights: Weights,
}

pub fn import(_: &Path, _: Op<'_>, _: &Options) -> std::result::Result<Imported, Vec<Diagnostic>> {
    Err(vec![Diagnostic::error("this build has no importer")])
}

pub fn load_weights(_: &Path) -> Result<Weights> {
    Err(Diagnostic::error("this build has no importer"))
}
