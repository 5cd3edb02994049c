//! What is in a `.pt2` file. Nothing in it is ever run or unpickled.

mod archive;
pub mod python;
pub mod schema;
pub mod tree;
mod weights;

pub use archive::{Archive, read_program};
pub use weights::{StoredTensors, load_weights};
