//! `dynopt._native`: all of `dynopt._runtime`, and the compiler. `../dynopt/_native.pyi` describes it.

mod compiler;

#[pyo3::pymodule(name = "_native", gil_used = true)]
mod native {
    use std::ffi::OsString;
    use std::io::{self, Write};
    use std::path::PathBuf;

    use pyo3::prelude::*;

    #[pymodule_export]
    use super::compiler::{Compiler, Source, is_supported};

    /// The `dynopt` command, so that the wheel holds LLVM once. It takes over the process, as a `main` does.
    #[pyfunction]
    fn run_command(py: Python<'_>, executable: PathBuf, arguments: Vec<OsString>) -> bool {
        let succeeded = py.detach(|| dynopt_cli::run(Some(executable), &arguments, &dynopt::Options::default()));
        // Only the `main` of a Rust program would do this by itself.
        let _ = io::stdout().flush();
        succeeded
    }

    #[pymodule_init]
    fn init(module: &Bound<'_, PyModule>) -> PyResult<()> {
        dynopt_python_rt::add_items(module)
    }
}
