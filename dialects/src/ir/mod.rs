//! Copyable handles to MLIR operations, values and blocks. Every raw MLIR call of the front end is in this module.
//!
//! An erased op is parked, and freed only once its pass has ended, so a pass cannot reach freed memory.

mod attributes;
mod handles;
mod locations;
mod registration;
mod text;
mod upstream;

pub use attributes::Attr;
pub use handles::{Block, Op, Value, holding_erased};
pub use locations::{fused_parts, location_id};
pub(crate) use locations::{fused_tag, location_name, plain_fused};
pub use registration::new_context;
pub(crate) use registration::{TextAttribute, layout_attribute, layout_parts, text_attribute, text_attribute_body};
pub use text::{
    Printing, parse_module, print_module, read_first_layout, verify_structure, with_diagnostics, write_bytecode,
};
pub use upstream::UpstreamPass;
