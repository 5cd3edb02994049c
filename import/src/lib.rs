//! Reads a `.pt2` file, as `torch.export.save` writes it, into the `dyn` dialect.
//!
//! `file` reads the archive, `translate` walks its graph, `aten` says what each op means, and `tensor` is the
//! language in which it says so.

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
mod file;
mod tensor;
mod translate;

use std::path::Path;

use dynopt_dialects::ir::Op;
use dynopt_dialects::{Diagnostic, Weights};

pub use aten::supported_ops;
pub use file::load_weights;
pub use translate::is_supported;

#[derive(Clone, Debug, Default)]
pub struct Options {
    /// Leaves the parameters and persistent buffers as inputs, under their names in the `state_dict`.
    pub weights_as_inputs: bool,
    /// Drops the export's guards that only keep a size from being 0 or 1. Most are side effects of tracing, but one
    /// that the model's own `if` caused looks the same, and without it the result at that size is wrong.
    pub ignore_size_one_guards: bool,
    /// Each becomes a `dyn.custom`, even if dynopt has an op of that name.
    pub custom_ops: Vec<CustomOp>,
}

#[derive(Clone, Debug)]
pub struct CustomOp {
    /// `lib::op`, or `lib::op.overload`.
    pub name: String,
    pub annotation: Option<String>,
    pub has_effects: bool,
}

#[derive(Debug)]
pub struct Imported {
    /// The tensors that the program uses, tied ones once. Those left as inputs are here too, under the inputs' names.
    pub weights: Weights,
}

/// Builds `@main` in an empty module. After an error the module is fit only to be dropped.
pub fn import(path: &Path, module: Op<'_>, options: &Options) -> Result<Imported, Vec<Diagnostic>> {
    let in_file = |error| vec![file::blame(path, error)];
    let archive = file::Archive::open(path).map_err(in_file)?;
    let program = archive.program().map_err(in_file)?;
    let stored = file::StoredTensors::of(&archive).map_err(in_file)?;
    let unsupported = translate::unsupported_ops(
        &program.graph_module.graph,
        &options.custom_ops,
        &dynopt_dialects::Origin::default(),
    );
    if !unsupported.is_empty() {
        return Err(unsupported);
    }
    let weights = translate::program(&program, &stored, module, options).map_err(in_file)?;
    Ok(Imported { weights })
}

/// As [`import`], for a graph from `torch.compile`: the JSON that an archive would hold, and its weights by name.
///
/// Guards have already chosen the graph for its inputs, so its bounds hold as they are written. An error in a node has
/// the note `in node NAME`.
pub fn import_traced(
    json: &str,
    weights: &Weights,
    module: Op<'_>,
    options: &Options,
) -> Result<Imported, Vec<Diagnostic>> {
    let program = file::read_program(json.as_bytes(), "the graph").map_err(|error| vec![error])?;
    let program = file::schema::Program { is_traced: true, ..program };
    let stored = file::StoredTensors::given(weights);
    let weights = translate::program(&program, &stored, module, options).map_err(|error| vec![error])?;
    Ok(Imported { weights })
}
