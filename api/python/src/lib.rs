//! `dynopt._native`, on which the Python package in `../dynopt` stands. `_native.pyi` describes it.

mod compiler;
mod custom;
mod dlpack;
mod error;
#[allow(dead_code)]
mod interrupt;
mod openmp;
mod runner;
mod watch;

#[pyo3::pymodule(name = "_native", gil_used = true)]
mod native {
    #[pymodule_export]
    use super::compiler::{Artifact, Compiler, Source, is_supported};
    #[pymodule_export]
    use super::custom::{CustomOp, infer_shapes};
    #[pymodule_export]
    use super::dlpack::Exported;
    #[pymodule_export]
    use super::runner::Runner;
    #[pymodule_export]
    use super::watch::Watch;

    #[pymodule_export]
    const VERSION: &str = env!("CARGO_PKG_VERSION");
}
