//! Loads and runs compiled artifacts. Knows nothing of MLIR or LLVM.
//!
//! ```no_run
//! use dynopt_runtime::{DType, Program, Session, Tensor};
//!
//! # fn main() -> Result<(), Box<dyn std::error::Error>> {
//! let program = Program::load("model.dynx")?;
//! let mut session = Session::new(&program, std::thread::available_parallelism()?)?;
//! let results = session.run(&[Tensor::zeros(DType::F32, vec![2, 7, 64])?])?;
//! # Ok(())
//! # }
//! ```

pub mod abi;
mod artifact;
mod atomic_file;
mod backend;
mod binder;
mod borrowed;
mod cancel;
mod code;
mod convert;
mod cpu;
mod cuda;
mod custom;
mod deferred;
mod device_tensor;
mod dtype;
mod elements;
mod error;
mod error_code;
#[doc(hidden)]
pub mod fork;
mod loader;
pub mod manifest;
mod memory;
mod monitor;
mod panics;
mod pool;
mod program;
mod ranks;
mod runner;
mod services;
mod session;
mod signature;
mod stack;
mod state;
mod tensor;
#[doc(hidden)]
pub mod timeline;

pub use artifact::{ArtifactError, Part, weight_offsets, write_artifact, write_ranks};
#[doc(hidden)]
pub use artifact::{CatalogPart, Description, RankDescription, write_ranks_with};
pub use atomic_file::AtomicFile;
#[doc(hidden)]
pub use borrowed::BorrowedTensor;
pub use cancel::{CancelToken, Canceller};
pub use convert::{ConvertError, Scalar};
#[doc(hidden)]
pub use cpu::X86_LEVELS;
pub use cpu::{TargetError, checkable_features};
pub use cuda::GpuError;
#[doc(hidden)]
pub use custom::foreign;
pub use custom::{CustomCall, CustomError, CustomOp, Keyword, PluginError, ResultType};
pub use device_tensor::{DeviceTensor, Placed};
pub use dtype::{DType, ElementType};
pub use elements::Element;
pub use error::RunError;
pub use error_code::ErrorCode;
pub use manifest::{Manifest, Metadata};
pub use memory::MemoryError;
#[doc(hidden)]
pub use memory::in_units;
#[doc(hidden)]
pub use panics::contain_panic;
#[doc(hidden)]
pub use pool::Guests;
pub use program::{LoadError, LoadFailure, Program};
pub use ranks::{Flow, RankError, Ranks, Traffic};
pub use runner::Runner;
pub use services::KernelTime;
pub use session::{MAX_THREADS, Session};
pub use signature::InputError;
pub use tensor::{Tensor, TensorError};
