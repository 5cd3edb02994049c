//! Passes over `dyn` functions. Each is a function of a [`dynopt_dialects::Function`] and a [`PassContext`].

mod context;
mod dead_code;

pub use context::{PassContext, VectorUnit};
pub use dead_code::remove_dead_code;
