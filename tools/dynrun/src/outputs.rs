//! Names and saves results.

use std::collections::HashSet;
use std::io;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use dynopt_runtime::{AtomicFile, Manifest, Tensor};

use crate::formats;

/// A distinct name for each result: `out0`, `out1`, ... or the model's own. A mutated input keeps its name.
pub fn names(manifest: &Manifest, prefer_own: bool) -> Vec<String> {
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

/// A complete output file that has not yet replaced its destination.
pub struct StagedFile {
    file: AtomicFile,
    path: PathBuf,
}

impl StagedFile {
    pub fn write(path: &Path, names: &[String], results: &[Tensor]) -> Result<Self> {
        let arrays: Vec<_> = names.iter().map(String::as_str).zip(results).collect();
        Self::filled(path, |file| formats::write(file, path, &arrays))
    }

    pub fn filled(path: &Path, fill: impl FnOnce(&mut AtomicFile) -> Result<()>) -> Result<Self> {
        let mut file = AtomicFile::create(path).with_context(|| cannot_write(path))?;
        fill(&mut file).with_context(|| cannot_write(path))?;
        Ok(Self { file, path: path.to_owned() })
    }

    pub fn commit(self) -> Result<()> {
        ignore_closed_pipe(self.file.commit()).with_context(|| cannot_write(&self.path))
    }
}

fn cannot_write(path: &Path) -> String {
    format!("cannot write {}", path.display())
}

/// A reader that stops listening, as `head` does, is no failure.
pub fn ignore_closed_pipe(result: io::Result<()>) -> io::Result<()> {
    result.or_else(|error| if error.kind() == io::ErrorKind::BrokenPipe { Ok(()) } else { Err(error) })
}
