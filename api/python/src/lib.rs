//! `dynopt._native`, on which the Python package in `../dynopt` stands. `_native.pyi` describes it.

mod compiler;
mod custom;
mod dlpack;
mod error;
mod interrupt;
mod openmp;
mod ranks;
mod runner;
mod watch;

#[pyo3::pymodule(name = "_native", gil_used = true)]
mod native {
    use pyo3::prelude::*;
    use pyo3::types::IntoPyDict;

    #[pymodule_export]
    use super::compiler::{Artifact, Compiler, Source, is_supported};
    #[pymodule_export]
    use super::custom::{CustomOp, infer_shapes};
    #[pymodule_export]
    use super::dlpack::Exported;
    #[pymodule_export]
    use super::ranks::Ranks;
    #[pymodule_export]
    use super::runner::Runner;
    #[pymodule_export]
    use super::watch::Watch;

    #[pymodule_export]
    const VERSION: &str = env!("CARGO_PKG_VERSION");

    #[pymodule_init]
    fn init(module: &Bound<'_, PyModule>) -> PyResult<()> {
        let py = module.py();
        // PyO3 makes these on first use, under a lock that a child would inherit if another thread forked just then.
        py.get_type::<super::error::Error>();
        py.get_type::<pyo3::panic::PanicException>();
        let hooks = [("before", wrap_pyfunction!(super::openmp::end_team, module)?)].into_py_dict(py)?;
        py.import("os")?.call_method("register_at_fork", (), Some(&hooks)).map(drop)
    }
}
