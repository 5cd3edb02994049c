//! Compiles a tensor program once, into an artifact that runs at every shape that its constraints allow.
//!
//! ```no_run
//! let options = dynopt::Options::default().dim("input_ids[1]", "max(512)");
//! let compiled = dynopt::compile("model.pt2", "model.dynx", &options)?;
//! eprint!("{}", compiled.warnings());
//! # Ok::<(), dynopt::Error>(())
//! ```

#![deny(unsafe_code)]

// Data flows one way, so each group of modules uses only the groups above it in this list.

// A plain compile.
mod compile;
mod custom;
mod options;
pub mod partition;
mod pipeline;
mod process;
mod read;
mod source;
mod weights;

// What surrounds one: its thread, output, messages, reports, reproducer and cache.
mod cache;
mod error;
mod messages;
mod output;
mod report;
mod reproducer;
mod worker;

// What hosts call.
pub mod builder;
mod embed;
pub mod graph;

// The command, and the debugging tools.
#[doc(hidden)]
pub mod driver;

pub use cache::Cache;
pub use dynopt_passes::manager::UserPass;
pub use dynopt_runtime::{
    CancelToken, CustomCall, CustomError, CustomOp, DType, DeviceTensor, Element, ElementType, ErrorCode, InputError,
    Keyword, LoadError, Manifest, Placed, PluginError, Program, ResultType, RunError, Runner, Scalar, Session, Tensor,
    TensorError,
};
pub use embed::{Artifact, Compiled, Compiler, Source, compile};
pub use error::Error;
pub use options::Options;

/// What a [`UserPass`] works with. These are the compiler's insides, which may change in any release.
#[doc(hidden)]
pub mod ir {
    pub use dynopt_dialects::ir::{Block, Op, Value};
    pub use dynopt_dialects::{
        Array, Builder, Combiner, Diagnostic, Element, Function, Kind, MapFn, Opcode, Origin, Result, TensorType,
        rewrite,
    };
    pub use dynopt_passes::{PassContext, remove_dead_code};
    pub use dynopt_shapes::Expr;
}
