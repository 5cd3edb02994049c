//! Products whose right operand is quantised.
//!
//! `widen` turns its codes into floats for the ordinary matrix kernel. The other files are `dyn.int8_matmul`, which has
//! two kernels: one rounds the left operand to bytes, and the next multiplies those by the codes.

mod dot;
pub(super) mod int8;
mod int8_tile;
mod panel;
mod rounding;
mod widen;

pub(super) use panel::{CodeFormat, CodePanel};
