//! `dynopt._runtime`: what the Python package in `../dynopt` needs to run artifacts. `../compiler` adds the rest.

pub mod artifact;
pub mod custom;
pub mod dlpack;
pub mod error;
pub mod interrupt;
mod openmp;
mod ranks;
mod runner;
mod watch;

use pyo3::prelude::*;
use pyo3::types::IntoPyDict;

/// The table of options, as JSON.
#[pyfunction]
fn declarations() -> String {
    dynopt_options::table_as_json()
}

#[pymodule(name = "_runtime", gil_used = true)]
fn runtime(module: &Bound<'_, PyModule>) -> PyResult<()> {
    add_items(module)
}

pub fn add_items(module: &Bound<'_, PyModule>) -> PyResult<()> {
    module.add("VERSION", env!("CARGO_PKG_VERSION"))?;
    module.add_class::<artifact::Artifact>()?;
    module.add_class::<custom::CustomOp>()?;
    module.add_class::<dlpack::Exported>()?;
    module.add_class::<ranks::Ranks>()?;
    module.add_class::<runner::Runner>()?;
    module.add_class::<watch::Watch>()?;
    module.add_function(wrap_pyfunction!(artifact::describe, module)?)?;
    module.add_function(wrap_pyfunction!(custom::infer_shapes, module)?)?;
    module.add_function(wrap_pyfunction!(declarations, module)?)?;

    let py = module.py();
    // PyO3 makes these on first use, under a lock that a child would inherit if another thread forked just then.
    py.get_type::<error::Error>();
    py.get_type::<pyo3::panic::PanicException>();
    let hooks = [("before", wrap_pyfunction!(openmp::end_team, module)?)].into_py_dict(py)?;
    py.import("os")?.call_method("register_at_fork", (), Some(&hooks)).map(drop)
}
