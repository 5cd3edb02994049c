//! Compiles, without the GIL.

use std::borrow::Borrow;
use std::path::PathBuf;

use dynopt::{ErrorCode, Options};
use dynopt_options::{Caller, Declaration};
use dynopt_python_rt::artifact::Artifact;
use dynopt_python_rt::custom::{self, CustomOp};
use dynopt_python_rt::dlpack::Lent;
use dynopt_python_rt::error::with_code;
use dynopt_python_rt::interrupt::interruptibly;
use pyo3::prelude::*;
use pyo3::types::PyCapsule;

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

    #[staticmethod]
    fn entries(entries: Vec<(String, PyRef<'_, Self>)>) -> Self {
        Self(dynopt::Source::entries(entries.into_iter().map(|(name, source)| (name, source.0.clone()))))
    }

    fn with_notes(&self, notes: String) -> Self {
        Self(self.0.clone().with_notes(notes))
    }

    fn with_nesting(&self, nesting: String) -> Self {
        Self(self.0.clone().with_nesting(nesting))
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

#[pyclass(frozen, module = "dynopt._native")]
pub struct Compiler {
    options: Options,
    uses_cache: bool,
}

impl Compiler {
    /// Ctrl-C cancels the work.
    fn run<T: Send>(
        &self,
        py: Python<'_>,
        work: impl FnOnce(dynopt::Compiler) -> Result<T, dynopt::Error> + Send,
    ) -> PyResult<T> {
        let outcome = interruptibly(py, |token| {
            let compiler = dynopt::Compiler::new(self.options.clone().cancel_token(token));
            work(if self.uses_cache { compiler } else { compiler.cache(None) })
        });
        outcome?.map_err(|error| with_code(error.code(), error))
    }
}

#[pymethods]
impl Compiler {
    /// `choices` is the package's `Options`.
    #[new]
    fn new(choices: &Bound<'_, PyAny>, custom_ops: Vec<PyRef<'_, CustomOp>>) -> PyResult<Self> {
        // A derived `FromPyObject` would intern the names under a lock, which a forked child could find taken.
        let settings: Vec<(String, String)> = choices.getattr("settings")?.extract()?;
        let mut options = custom::definitions(&custom_ops).iter().fold(Options::default(), Options::custom_op);
        let refuse = |message| with_code(ErrorCode::InvalidOption, message);
        for (name, value) in &settings {
            let option = Declaration::find(name).ok_or_else(|| refuse(format!("there is no option {name}")))?;
            let is_not = |wanted| refuse(format!("option '{}' must be {wanted}, not {value}", option.keyword()));
            options.choices_mut().set(option, value).map_err(is_not)?;
        }
        Ok(Self { options, uses_cache: choices.getattr("cache")?.extract()? })
    }

    fn check(&self, py: Python<'_>, source: &Source) -> PyResult<()> {
        self.run(py, |compiler| compiler.check(&source.0))
    }

    fn compile(&self, py: Python<'_>, source: &Source) -> PyResult<Artifact> {
        let artifact = self.run(py, |compiler| compiler.compile(&source.0))?;
        let (warnings, was_cached) = (Caller::Python.reword(artifact.warnings()), artifact.was_cached());
        Ok(Artifact { contents: Box::new(artifact), warnings, was_cached })
    }

    fn explain(&self, py: Python<'_>, source: &Source) -> PyResult<String> {
        self.run(py, |compiler| compiler.explain(&source.0)).map(|report| Caller::Python.reword(&report))
    }
}
