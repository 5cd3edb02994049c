//! Passes over `dyn` functions. Each is a function of a [`dynopt_dialects::Function`] and a [`PassContext`].

mod context;
mod dead_code;
mod fusion;
pub mod index;
pub mod memory;
mod pack_weights;
pub mod panels;

pub use context::{PassContext, VectorUnit};
pub use dead_code::remove_dead_code;
pub use fusion::{ROW_AXES, fuse};
pub use memory::{MemoryPlan, plan_memory};
pub use pack_weights::pack_weights;
