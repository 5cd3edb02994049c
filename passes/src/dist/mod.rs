//! Programs for several ranks.

mod exchanges;
mod expand;
mod sync_shapes;
mod verify;

pub use expand::expand_primitives;
pub use sync_shapes::sync_shapes;
pub use verify::verify_communication;
