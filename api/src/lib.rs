//! Compiles a tensor program once, into an artifact that runs at every shape that its constraints allow.
//!
//! ```no_run
//! let options = dynopt::Options::default().dim("input_ids[1]", "max(512)");
//! let compiled = dynopt::compile("model.pt2", "model.dynx", &options)?;
//! eprint!("{}", compiled.warnings());
//! # Ok::<(), dynopt::Error>(())
//! ```

#![forbid(unsafe_code)]

pub mod builder;
mod cache;
mod custom;
#[doc(hidden)]
pub mod driver;
mod embed;
mod error;
mod extension;
pub mod graph;
mod nesting;
mod options;
mod overrides;
pub mod partition;
mod pipeline;
mod program;
mod source;
mod weights;

use std::path::Path;

pub use cache::Cache;
pub use dynopt_passes::manager::UserPass;
pub use dynopt_runtime::{
    CustomCall, CustomError, CustomOp, DType, Element, ErrorCode, InputError, Keyword, LoadError, Manifest,
    PluginError, Program, ResultType, RunError, Runner, Scalar, Session, Tensor, TensorError,
};
pub use embed::{Artifact, Compiler, Source};
pub use error::Error;
pub use options::Options;

/// What a [`UserPass`] works with. These are the compiler's insides, which may change in any release.
#[doc(hidden)]
pub mod ir {
    pub use dynopt_dialects::ir::{Block, Op, Value};
    pub use dynopt_dialects::{
        Array, Builder, Combiner, Diagnostic, Element, Function, Kind, MapFn, Origin, Result, TensorType, rewrite,
    };
    pub use dynopt_passes::{PassContext, remove_dead_code};
    pub use dynopt_shapes::Expr;
}

/// The outcome of a compile that succeeded.
#[derive(Debug)]
pub struct Compiled {
    warnings: String,
}

impl Compiled {
    /// What the command line would print; empty if there is nothing to say.
    pub fn warnings(&self) -> &str {
        &self.warnings
    }
}

/// Compiles a `.pt2`, `.mlir` or `.mlirbc` file. After an error, an existing `artifact` is as it was.
pub fn compile(program: impl AsRef<Path>, artifact: impl AsRef<Path>, options: &Options) -> Result<Compiled, Error> {
    let request = driver::Request {
        input: Some(program.as_ref().to_owned()),
        output: Some(artifact.as_ref().to_owned()),
        emit: Some(driver::Emit::Artifact),
        options: options.clone(),
        ..driver::Request::default()
    };
    let made = driver::run_embedded(&request, || source::Source::read(request.input.as_deref()), &mut |_, _, _| true)?;
    Ok(Compiled { warnings: made.messages })
}
