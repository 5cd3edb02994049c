//! The pointers that C passes in. Only C can make these types, and the header says what they must point to.

use std::ffi::{CStr, OsStr, c_char};
use std::mem::MaybeUninit;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::slice;

use dynopt_runtime::foreign::{View, numbered_dtype};
use dynopt_runtime::{DeviceTensor, ElementType, Tensor};

use crate::status::{Failure, Result};

/// Far more than any program takes, so a larger rank is a wild value.
const MAX_RANK: usize = 64;

/// Where a function stores a result; `None` for a null pointer.
pub type Out<'a, T> = Option<&'a mut MaybeUninit<T>>;

/// Stores a result that the caller may do without.
pub fn offer<T>(out: Out<'_, T>, value: T) {
    if let Some(out) = out {
        out.write(value);
    }
}

pub fn required<T>(pointer: Option<T>, what: &str) -> Result<T> {
    pointer.ok_or_else(|| Failure::misuse(format!("{what} is null")))
}

/// `const char *`
#[repr(transparent)]
pub struct Text(*const c_char);

impl Text {
    fn bytes(&self, what: &str) -> Result<&[u8]> {
        let start = required(Some(self.0).filter(|start| !start.is_null()), what)?;
        // SAFETY: the header asks for strings that end with a NUL.
        Ok(unsafe { CStr::from_ptr(start) }.to_bytes())
    }

    pub fn text(&self, what: &str) -> Result<&str> {
        str::from_utf8(self.bytes(what)?).map_err(|_| Failure::misuse(format!("{what} is not UTF-8")))
    }

    pub fn path(&self) -> Result<&Path> {
        Ok(OsStr::from_bytes(self.bytes("the path")?).as_ref())
    }
}

/// # Safety
///
/// Unless it is null, `start` must point to `length` items that last for `'a`.
pub unsafe fn array<'a, T>(start: *const T, length: usize, what: &str) -> Result<&'a [T]> {
    if length == 0 {
        return Ok(&[]);
    }
    required(Some(()).filter(|()| !start.is_null()), what)?;
    if !start.is_aligned() || length > isize::MAX as usize / size_of::<T>() {
        return Err(Failure::misuse(format!("{what} is misaligned, or cannot have the length {length}")));
    }
    // SAFETY: the caller vouches for the items, and the pointer and the length have been checked.
    Ok(unsafe { slice::from_raw_parts(start, length) })
}

/// A copy of the tensor that a view shows.
///
/// # Safety
///
/// The view must point to `rank` sizes and `bytes` bytes.
pub unsafe fn tensor(view: &View, what: &str) -> Result<Tensor> {
    // SAFETY: the caller vouches for the sizes and the bytes.
    let ((dtype, shape), bytes) =
        unsafe { (type_of(view, what)?, array(view.data.cast(), view.bytes, &format!("the data of {what}"))?) };
    Ok(Tensor::from_bytes(dtype, shape, bytes)?)
}

/// # Safety
///
/// As for [`tensor`], with the bytes on a GPU.
pub unsafe fn device_tensor(view: &View, what: &str) -> Result<DeviceTensor> {
    // SAFETY: the caller vouches for the sizes and the bytes.
    unsafe {
        let (dtype, shape) = type_of(view, what)?;
        Ok(DeviceTensor::from_raw(dtype, shape, view.data.addr() as u64)?)
    }
}

/// # Safety
///
/// The view must point to `rank` sizes.
unsafe fn type_of(view: &View, what: &str) -> Result<(ElementType, Vec<usize>)> {
    let refuse = |why: String| Failure::misuse(format!("{what} {why}"));
    let dtype = numbered_dtype(view.dtype).ok_or_else(|| refuse(format!("has the unknown dtype {}", view.dtype)))?;
    if view.rank > MAX_RANK {
        return Err(refuse(format!("has rank {}, but the limit is {MAX_RANK}", view.rank)));
    }
    // SAFETY: the caller vouches for the sizes.
    let sizes = unsafe { array(view.shape, view.rank, &format!("the shape of {what}")) }?;
    let shape: Option<Vec<usize>> = sizes.iter().map(|&size| size.try_into().ok()).collect();
    let shape = shape.ok_or_else(|| refuse(format!("has a negative size: {sizes:?}")))?;
    if dtype.dtype().bytes_for(&shape) != Some(view.bytes) {
        return Err(refuse(format!("is {dtype} {shape:?}, which does not take {} bytes", view.bytes)));
    }
    Ok((dtype, shape))
}
