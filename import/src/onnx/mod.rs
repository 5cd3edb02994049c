//! Reads an ONNX file into the `dyn` dialect. Each module uses only those listed before it:
//!
//! - `file` decodes the model and its tensors, and puts the nodes of a graph in order.
//! - `node` gives a handler the inputs and attributes of one node, and what is known of them before a run.
//! - `ops` has the handlers, which read a node and call `layers`.
//! - `translate` walks the graphs.

mod file;
mod node;
mod ops;
mod translate;

use dynopt_dialects::Diagnostic;
use dynopt_dialects::ir::Op;

pub use file::{OnnxFile, starts_like_onnx};
pub use translate::supported_onnx_ops;

use crate::options::{Imported, Options};

/// Builds `@main` in an empty module. After an error the module is fit only to be dropped.
///
/// `constrain` is called once the function has its inputs. What it says of their dims helps to translate the graph.
pub fn import_onnx(
    file: &OnnxFile,
    module: Op<'_>,
    options: &Options,
    constrain: &dyn Fn(Op<'_>),
) -> Result<Imported, Vec<Diagnostic>> {
    let in_file = |error| vec![file.blame(error)];
    let model = file.decode().map_err(in_file)?;
    let survey = translate::Survey::of(&model).map_err(in_file)?;
    if !survey.unsupported.is_empty() {
        return Err(survey.unsupported);
    }
    translate::model(&model, &survey, &file::Tensors::of(file), module, options, constrain).map_err(in_file)
}
