//! Compiles, without the GIL.

use std::borrow::Borrow;
use std::path::PathBuf;

use dynopt::{ErrorCode, Options};
use dynopt_options::{Caller, Declaration};
use pyo3::prelude::*;
use pyo3::types::PyCapsule;

use crate::custom::{self, CustomOp};
use crate::dlpack::Lent;
use crate::error::{raised, with_code};
use crate::runner::Runner;

#[pyfunction]
pub fn is_supported(target: &str) -> bool {
    dynopt_import::is_supported(target)
}

#[pyclass(frozen, module = "dynopt._native")]
pub struct Source(dynopt::Source);

#[pymethods]
impl Source {
    #[staticmethod]
    fn file(path: PathBuf) -> Self {
        Self(dynopt::Source::file(path))
    }

    #[staticmethod]
    fn contents(contents: &[u8], name: String) -> Self {
        Self(dynopt::Source::bytes(contents).named(name))
    }

    #[staticmethod]
    fn traced(json: String) -> Self {
        Self(dynopt::Source::traced(json))
    }

    /// The same program, with copies of these weights.
    fn with_weights(&self, py: Python<'_>, weights: Vec<(String, Bound<'_, PyCapsule>)>) -> PyResult<Self> {
        let lent = weights.iter().map(|(key, capsule)| Ok((key, Lent::of(capsule)?))).collect::<PyResult<Vec<_>>>()?;
        let add = |source: dynopt::Source, (key, lent): &(&String, Lent<'_>)| {
            Ok(source.weight(key.as_str(), lent.tensor()?.borrow()))
        };
        py.detach(|| lent.iter().try_fold(self.0.clone(), add)).map(Self)
    }
}

/// What the compiler needs of the package's `Options`.
#[derive(FromPyObject)]
struct Choices {
    settings: Vec<(String, String)>,
    cache: bool,
}

#[pyclass(frozen, module = "dynopt._native")]
pub struct Compiler(dynopt::Compiler);

#[pymethods]
impl Compiler {
    #[new]
    fn new(choices: Choices, custom_ops: Vec<PyRef<'_, CustomOp>>) -> PyResult<Self> {
        let mut options = custom::definitions(&custom_ops).iter().fold(Options::default(), Options::custom_op);
        let refuse = |message| with_code(ErrorCode::InvalidOption, message);
        for (name, value) in &choices.settings {
            let option = Declaration::find(name).ok_or_else(|| refuse(format!("there is no option {name}")))?;
            let is_not = |wanted| refuse(format!("option '{}' must be {wanted}, not {value}", option.keyword()));
            options.choices_mut().set(option, value).map_err(is_not)?;
        }
        let compiler = dynopt::Compiler::new(options);
        Ok(Self(if choices.cache { compiler } else { compiler.cache(None) }))
    }

    /// The table of options, as JSON.
    #[staticmethod]
    fn declarations() -> String {
        dynopt_options::table_as_json()
    }

    fn check(&self, py: Python<'_>, source: &Source) -> PyResult<()> {
        py.detach(|| self.0.check(&source.0)).map_err(raised)
    }

    fn compile(&self, py: Python<'_>, source: &Source) -> PyResult<Artifact> {
        py.detach(|| self.0.compile(&source.0)).map(Artifact).map_err(raised)
    }

    fn explain(&self, py: Python<'_>, source: &Source) -> PyResult<String> {
        py.detach(|| self.0.explain(&source.0)).map(|report| Caller::Python.reword(&report)).map_err(raised)
    }
}

#[pyclass(frozen, module = "dynopt._native")]
pub struct Artifact(dynopt::Artifact);

#[pymethods]
impl Artifact {
    #[getter]
    fn warnings(&self) -> String {
        Caller::Python.reword(self.0.warnings())
    }

    #[getter]
    fn was_cached(&self) -> bool {
        self.0.was_cached()
    }

    fn save(&self, py: Python<'_>, path: PathBuf) -> PyResult<()> {
        py.detach(|| self.0.save(path)).map_err(raised)
    }

    fn load(&self, py: Python<'_>, custom_ops: Vec<PyRef<'_, CustomOp>>) -> PyResult<Runner> {
        Runner::new(&py.detach(|| self.0.load()).map_err(raised)?, &custom_ops)
    }
}
