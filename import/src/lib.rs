//! Reads a `.pt2` file, as `torch.export.save` writes it, or an ONNX file into the `dyn` dialect.
//!
//! Each module uses only those listed before it. Both importers share these:
//!
//! - `storage` holds the bytes of files, and `names` makes names legal and distinct.
//! - `tensor` builds `dyn` ops from expressions that broadcast and promote as PyTorch's do.
//! - `layers` says what convolutions, pools, norms and the like compute, whatever format they come from.
//!
//! `onnx` is all the rest of the ONNX importer. That of the `.pt2` importer is:
//!
//! - `file` reads the archive.
//! - `call` gives a handler the arguments of one node.
//! - `aten` has the handlers, which say what each ATen op means.
//! - `translate` walks the graph.

/// Returns an error with a formatted message.
macro_rules! bail {
    ($($message:tt)*) => {
        return Err(dynopt_dialects::Diagnostic::error(format!($($message)*)))
    };
}

macro_rules! ensure {
    ($condition:expr, $($message:tt)*) => {{
        let holds: bool = $condition;
        if !holds {
            bail!($($message)*);
        }
    }};
}

mod aten;
mod call;
mod file;
mod layers;
mod names;
mod onnx;
mod options;
mod storage;
mod tensor;
mod translate;

use std::collections::BTreeMap;
use std::path::Path;

use dynopt_dialects::ir::Op;
use dynopt_dialects::{Diagnostic, Weights};

pub use aten::supported_ops;
pub use file::load_weights;
pub use onnx::{OnnxFile, import_onnx, starts_like_onnx, supported_onnx_ops};
pub use options::{CustomOp, Imported, Options};
pub use translate::is_supported;

use file::schema::{InMemory, Program, Tracer};

/// Builds `@main` in an empty module. After an error the module is fit only to be dropped.
pub fn import(path: &Path, module: Op<'_>, options: &Options) -> Result<Imported, Vec<Diagnostic>> {
    let in_file = |error| vec![storage::blame(path, error)];
    let archive = file::Archive::open(path).map_err(in_file)?;
    let program = Program { in_memory: None, ..archive.program().map_err(in_file)? };
    let stored = file::StoredTensors::of(&archive).map_err(in_file)?;
    translate::check_support(&program, options)?;
    translate::program(&program, &stored, module, options).map_err(in_file)
}

/// As [`import`], for a graph that the Python package has traced: the JSON that an archive would hold, and its weights
/// by name.
///
/// Unless the JSON says otherwise, the graph is from `torch.compile`, and an error in a node has the note
/// `in node NAME`.
pub fn import_traced(
    json: &str,
    weights: &Weights,
    module: Op<'_>,
    options: &Options,
) -> Result<Imported, Vec<Diagnostic>> {
    let mut program = file::read_program(json.as_bytes(), "the graph").map_err(|error| vec![error])?;
    let mut payloads = BTreeMap::new();
    program.tracer = Tracer::Compile;
    if let Some(InMemory { tracer, payloads: listed, .. }) = &mut program.in_memory {
        (program.tracer, payloads) = (*tracer, std::mem::take(listed));
        translate::check_support(&program, options)?;
    }
    let stored = file::StoredTensors::given(weights, payloads);
    translate::program(&program, &stored, module, options).map_err(|error| vec![error])
}
