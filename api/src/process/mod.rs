//! The calls to the operating system that the standard library lacks. No other module of the crate has unsafe code.

#![allow(unsafe_code)]

mod child;
mod exit;
mod heap;

pub(crate) use child::{Limits, run_in_child};
pub(crate) use exit::join_at_exit;
pub(crate) use heap::release_free_pages;
