//! What is in a `.pt2` file. Nothing in it is ever run or unpickled.

mod archive;
pub mod python;
pub mod schema;
pub mod tree;
mod weights;

use std::path::Path;

use dynopt_dialects::Diagnostic;

pub use archive::{Archive, read_program};
pub use weights::{StoredTensors, load_weights};

/// Names the file in a message that has no source line.
pub fn blame(path: &Path, mut error: Diagnostic) -> Diagnostic {
    if error.point.is_none() {
        error.message = format!("{}: {}", path.display(), error.message);
    }
    error
}
