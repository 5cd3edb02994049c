//! Passes over `dyn` functions. Each is a function of a [`dynopt_dialects::Function`] and a [`PassContext`].

mod context;
mod dead_code;
mod expand_conv;
mod fold_constants;
mod fusion;
pub mod index;
mod match_attention;
pub mod memory;
mod pack_weights;
pub mod panels;
mod patterns;
mod simplify;
mod sink_transposes;
mod widen_halves;

pub use context::{PassContext, VectorUnit};
pub use dead_code::remove_dead_code;
pub use expand_conv::expand_conv;
pub use fold_constants::fold_constants;
pub use fusion::{ROW_AXES, fuse};
pub use match_attention::match_attention;
pub use memory::{MemoryPlan, plan_memory};
pub use pack_weights::pack_weights;
pub use simplify::simplify;
pub use sink_transposes::sink_transposes;
pub use widen_halves::widen_halves;
mod dims;
mod fusion;
pub mod index;
mod infer_shapes;
pub mod manager;
pub mod memory;
mod pack_weights;
pub mod panels;
mod place_checks;
mod print_dims;
mod suggestions;

pub use context::{PassContext, VectorUnit};
pub use dead_code::remove_dead_code;
pub use dims::{InputAxis, input_axes, name_input_dims, used_dims};
pub use fusion::{ROW_AXES, fuse};
pub use infer_shapes::infer_shapes;
pub use memory::{MemoryPlan, plan_memory};
pub use pack_weights::pack_weights;
pub use place_checks::place_checks;
pub use print_dims::print_dims;
