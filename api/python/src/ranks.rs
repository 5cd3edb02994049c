//! This process as one of several ranks.

use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::time::Duration;

use dynopt_runtime::{Program, RankError, RunError};
use pyo3::prelude::*;
use pyo3::types::PyBytes;

use crate::custom::CustomOp;
use crate::error::raised;
use crate::runner::Runner;

#[pyclass(frozen, module = "dynopt._native")]
pub struct Ranks(dynopt_runtime::Ranks);

fn of_ranks(error: RankError) -> PyErr {
    raised(RunError::from(error))
}

/// Any number too large for a duration, such as infinity, is no limit.
fn limit(seconds: f64) -> Duration {
    Duration::try_from_secs_f64(seconds).unwrap_or(Duration::MAX)
}

#[pymethods]
impl Ranks {
    #[staticmethod]
    fn is_launched() -> bool {
        dynopt_runtime::Ranks::is_launched()
    }

    #[new]
    fn join(py: Python<'_>, seconds: f64) -> PyResult<Self> {
        py.detach(|| dynopt_runtime::Ranks::join(limit(seconds))).map(Self).map_err(of_ranks)
    }

    #[getter]
    fn rank(&self) -> usize {
        self.0.rank()
    }

    #[getter]
    fn count(&self) -> usize {
        self.0.count()
    }

    fn set_timeout(&self, py: Python<'_>, seconds: f64) {
        py.detach(|| self.0.set_timeout(limit(seconds)));
    }

    fn claim_cores(&self, wanted: Option<NonZeroUsize>) -> NonZeroUsize {
        self.0.claim_cores(wanted)
    }

    fn load(&self, py: Python<'_>, path: PathBuf, custom_ops: Vec<PyRef<'_, CustomOp>>) -> PyResult<Runner> {
        Runner::new(&py.detach(|| Program::load_on(path, &self.0)).map_err(raised)?, &custom_ops)
    }

    fn load_bytes(&self, py: Python<'_>, bytes: &[u8], custom_ops: Vec<PyRef<'_, CustomOp>>) -> PyResult<Runner> {
        Runner::new(&py.detach(|| Program::from_bytes_on(bytes, &self.0)).map_err(raised)?, &custom_ops)
    }

    /// What each of the other ranks gives. With `is_patient`, they may take as long as they like to start.
    fn exchange<'py>(&self, py: Python<'py>, bytes: &[u8], is_patient: bool) -> PyResult<Vec<Bound<'py, PyBytes>>> {
        let given = py.detach(|| self.0.exchange(bytes, is_patient)).map_err(of_ranks)?;
        Ok(given.iter().map(|bytes| PyBytes::new(py, bytes)).collect())
    }

    /// Takes the place of the step that the others are in, and makes it fail there with this message.
    fn fail(&self, py: Python<'_>, message: String) {
        drop(py.detach(|| self.0.agree::<(), _>(Err(RankError::Mismatch(message)))));
    }

    fn finish(&self, py: Python<'_>) -> PyResult<()> {
        py.detach(|| self.0.clone().finish()).map_err(of_ranks)
    }
}
