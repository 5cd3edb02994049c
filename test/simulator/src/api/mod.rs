//! The C interface of the CUDA driver, for one device at a time and its primary context, and that of [`nccl`].
//!
//! Work is queued on its stream, after any NCCL work there. As with the real driver, callers vouch for their
//! pointers: each must be null or valid for what NVIDIA's documentation says that the function does with it.

#![allow(non_snake_case)]

mod context;
mod graph;
mod memory;
mod module;
mod nccl;
mod state;
mod stream;
mod unsupported;
mod work;

use std::ffi::c_char;
use std::ptr;

use crate::error::{Error, Result};

/// Stands for any of the driver's opaque pointers.
type Handle = usize;

/// A pointer through which a function gives a result. `None` is null.
type Out<'a, T> = Option<&'a mut std::mem::MaybeUninit<T>>;

fn give<T>(out: Out<'_, T>, value: T) -> Result<()> {
    out.ok_or_else(null_pointer)?.write(value);
    Ok(())
}

fn null_pointer() -> Error {
    Error::invalid_value("a pointer is null")
}

/// Writes as much of a text as fits, and a terminator.
///
/// # Safety
/// `buffer` must be null or have room for `capacity` bytes.
unsafe fn write_text(text: &str, buffer: *mut c_char, capacity: usize) {
    if buffer.is_null() || capacity == 0 {
        return;
    }
    let length = text.len().min(capacity - 1);
    // SAFETY: `length` bytes and the terminator fit in the buffer.
    unsafe {
        ptr::copy_nonoverlapping(text.as_ptr().cast(), buffer, length);
        buffer.add(length).write(0);
    }
}
