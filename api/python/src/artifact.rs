//! Artifacts that are not loaded, and so may be for another machine.

use std::io::Write;
use std::path::PathBuf;

use dynopt_options::Caller;
use dynopt_runtime::{AtomicFile, Description, ErrorCode, Program};
use pyo3::prelude::*;

use crate::custom::CustomOp;
use crate::error::{raised, with_code};
use crate::runner::Runner;

/// What the file holds, as JSON and as text.
#[pyfunction]
pub fn describe(py: Python<'_>, path: PathBuf) -> PyResult<(String, String)> {
    let description = py.detach(|| Description::read(path)).map_err(raised)?;
    Ok((description.json(), description.text(Caller::Python)))
}

#[pyclass(frozen, module = "dynopt._native")]
pub struct Artifact {
    pub contents: Box<dyn AsRef<[u8]> + Send + Sync>,
    #[pyo3(get)]
    pub warnings: String,
    #[pyo3(get)]
    pub was_cached: bool,
}

#[pymethods]
impl Artifact {
    #[staticmethod]
    fn from_bytes(contents: &[u8]) -> Self {
        Self { contents: Box::new(contents.to_vec()), warnings: String::new(), was_cached: false }
    }

    fn bytes(&self) -> &[u8] {
        (*self.contents).as_ref()
    }

    fn save(&self, py: Python<'_>, path: PathBuf) -> PyResult<()> {
        let save = || {
            let mut file = AtomicFile::create(&path)?;
            file.write_all(self.bytes()).and_then(|()| file.commit())
        };
        py.detach(save).map_err(|error| with_code(ErrorCode::Io, format!("cannot write {}: {error}", path.display())))
    }

    fn load(&self, py: Python<'_>, custom_ops: Vec<PyRef<'_, CustomOp>>) -> PyResult<Runner> {
        Runner::new(&py.detach(|| Program::from_bytes(self.bytes())).map_err(raised)?, &custom_ops)
    }
}
