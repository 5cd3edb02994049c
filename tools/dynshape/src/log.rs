//! Saves, loads and validates reasoning logs.

use std::fs;
use std::io::{self, Write};
use std::path::Path;

use dynopt_shapes::{ReasoningLog, validate};

use crate::failure::{Failure, Source};

pub fn save(log: &ReasoningLog, path: &Path) -> Result<(), Failure> {
    replace(path, &log.to_string()).map_err(|error| Failure::new(format!("cannot write {}: {error}", path.display())))
}

/// A failed write leaves an existing file as it was.
fn replace(path: &Path, text: &str) -> io::Result<()> {
    let target = fs::canonicalize(path).unwrap_or_else(|_| path.to_owned());
    if target.exists() && !target.is_file() {
        return fs::write(path, text);
    }
    let folder = target.parent().unwrap_or(Path::new("."));
    let mut draft = tempfile::Builder::new().make_in(folder, |path| fs::File::create_new(path))?;
    draft.write_all(text.as_bytes())?;
    draft.persist(target)?;
    Ok(())
}

pub fn check(log: &ReasoningLog) -> Result<String, Failure> {
    validate(log).map(|validation| validation.to_string()).map_err(Failure::new)
}

pub fn replay(path: &Path) -> Result<String, Failure> {
    let name = path.display().to_string();
    let text = fs::read_to_string(path).map_err(|error| Failure::new(format!("cannot read {name}: {error}")))?;
    check(&Source::new(&name, &text).parse()?)
}
