//! Allocation, copies and fills.

use std::ptr;

use super::state::{State, blocking, with_context, with_stream};
use super::{Handle, Out, give, null_pointer};
use crate::error::{Error, Result, Status};
use crate::log::{Direction, Event};

#[unsafe(no_mangle)]
extern "C" fn cuMemGetInfo_v2(free: Out<'_, u64>, total: Out<'_, u64>) -> Status {
    with_context(|state| give(free, state.device.memory.free_bytes).and(give(total, state.device.settings.memory)))
}

#[unsafe(no_mangle)]
extern "C" fn cuMemAlloc_v2(address: Out<'_, u64>, bytes: usize) -> Status {
    with_context(|state| {
        give(address, state.device.allocate(bytes)?)?;
        state.record(Event::Allocate { bytes })
    })
}

#[unsafe(no_mangle)]
extern "C" fn cuPointerGetAttribute(value: Out<'_, i32>, attribute: u32, address: u64) -> Status {
    const DEVICE_ORDINAL: u32 = 9;
    with_context(|state| match attribute {
        // Asking about a host's pointer is no misuse, so it is not explained.
        DEVICE_ORDINAL if state.device.bytes(address, 1).is_err() => Err(Error::invalid_value("")),
        DEVICE_ORDINAL => give(value, state.ordinal),
        _ => Err(Error::new(Status::NotSupported, format!("pointer attribute {attribute} is not supported"))),
    })
}

#[unsafe(no_mangle)]
extern "C" fn cuMemFree_v2(address: u64) -> Status {
    with_context(|state| match address {
        0 => Ok(()),
        _ if state.nccl.unfinished_groups() > 0 => {
            state.context.sticky_error = Some(Status::LaunchFailed);
            Err(Error::new(Status::LaunchFailed, "freeing waits for queued NCCL work, for ever if a peer has stalled"))
        }
        _ => {
            state.drain_all()?;
            state.device.free(address).and_then(|bytes| state.record(Event::Free { bytes }))
        }
    })
}

#[unsafe(no_mangle)]
unsafe extern "C" fn cuMemcpyHtoDAsync_v2(to: u64, from: *const u8, bytes: usize, stream: Handle) -> Status {
    with_stream(stream, |state| {
        if from.is_null() && bytes != 0 {
            return Err(null_pointer());
        }
        state.device.bytes(to, bytes)?;
        let from = from.expose_provenance();
        state.run_later(stream, move |state| {
            let to = state.device.bytes(to, bytes)?;
            // SAFETY: the caller keeps that many bytes readable until it has waited, and has no pointer into device memory.
            unsafe { ptr::copy_nonoverlapping(ptr::with_exposed_provenance(from), to.as_mut_ptr(), bytes) };
            state.record(Event::Copy { direction: Direction::HostToDevice, bytes })
        })
    })
}

#[unsafe(no_mangle)]
unsafe extern "C" fn cuMemcpyDtoHAsync_v2(to: *mut u8, from: u64, bytes: usize, stream: Handle) -> Status {
    with_stream(stream, |state| {
        if to.is_null() && bytes != 0 {
            return Err(null_pointer());
        }
        state.device.bytes(from, bytes)?;
        let to = to.expose_provenance();
        state.run_later(stream, move |state| {
            let from = state.device.bytes(from, bytes)?;
            // SAFETY: the caller keeps that many bytes writable until it has waited, and has no pointer into device memory.
            unsafe { ptr::copy_nonoverlapping(from.as_ptr(), ptr::with_exposed_provenance_mut(to), bytes) };
            state.record(Event::Copy { direction: Direction::DeviceToHost, bytes })
        })
    })
}

#[unsafe(no_mangle)]
extern "C" fn cuMemcpyDtoDAsync_v2(to: u64, from: u64, bytes: usize, stream: Handle) -> Status {
    with_stream(stream, |state| {
        if to.abs_diff(from) < bytes as u64 {
            return Err(Error::invalid_value(format!("the {bytes} bytes at {from:#x} and at {to:#x} overlap")));
        }
        copy_rows(state, stream, vec![[to, from]], bytes)
    })
}

/// Each row is its target and its source.
fn copy_rows(state: &mut State, stream: Handle, rows: Vec<[u64; 2]>, width: usize) -> Result<()> {
    rows.as_flattened().iter().try_for_each(|&address| state.device.bytes(address, width).map(drop))?;
    state.run_later(stream, move |state| {
        for &[to, from] in &rows {
            let data = state.device.bytes(from, width)?.to_vec();
            state.device.bytes(to, width)?.copy_from_slice(&data);
        }
        state.record(Event::Copy { direction: Direction::DeviceToDevice, bytes: width * rows.len() })
    })
}

/// One side of a `CUDA_MEMCPY2D`.
#[repr(C)]
struct Plane {
    x: u64,
    y: u64,
    memory_type: u32,
    _host: usize,
    device: u64,
    _array: usize,
    pitch: u64,
}

#[repr(C)]
struct Copy2d {
    from: Plane,
    to: Plane,
    width: usize,
    height: usize,
}

#[unsafe(no_mangle)]
extern "C" fn cuMemcpy2DAsync_v2(copy: Option<&Copy2d>, stream: Handle) -> Status {
    const DEVICE_MEMORY: u32 = 2;
    with_stream(stream, |state| {
        let Copy2d { from, to, width, height } = copy.ok_or_else(null_pointer)?;
        if [from, to].iter().any(|plane| plane.memory_type != DEVICE_MEMORY) {
            return Err(Error::new(Status::NotSupported, "a 2-D copy must stay on the device"));
        }
        if [from, to].iter().any(|plane| plane.pitch < plane.x + *width as u64) {
            return Err(Error::invalid_value("a row is longer than its pitch"));
        }
        let starts = |row| [to, from].map(|plane| plane.device + (plane.y + row) * plane.pitch + plane.x);
        copy_rows(state, stream, (0..*height as u64).map(starts).collect(), *width)
    })
}

#[unsafe(no_mangle)]
extern "C" fn cuMemsetD8Async(address: u64, value: u8, bytes: usize, stream: Handle) -> Status {
    with_stream(stream, |state| {
        state.device.bytes(address, bytes)?;
        state.run_later(stream, move |state| {
            state.device.bytes(address, bytes)?.fill(value);
            state.record(Event::Memset { bytes })
        })
    })
}

#[unsafe(no_mangle)]
unsafe extern "C" fn cuMemcpyHtoD_v2(to: u64, from: *const u8, bytes: usize) -> Status {
    // SAFETY: the two functions ask the same of their caller.
    finished(unsafe { cuMemcpyHtoDAsync_v2(to, from, bytes, 0) })
}

#[unsafe(no_mangle)]
unsafe extern "C" fn cuMemcpyDtoH_v2(to: *mut u8, from: u64, bytes: usize) -> Status {
    // SAFETY: the two functions ask the same of their caller.
    finished(unsafe { cuMemcpyDtoHAsync_v2(to, from, bytes, 0) })
}

#[unsafe(no_mangle)]
extern "C" fn cuMemcpyDtoD_v2(to: u64, from: u64, bytes: usize) -> Status {
    cuMemcpyDtoDAsync_v2(to, from, bytes, 0)
}

#[unsafe(no_mangle)]
extern "C" fn cuMemsetD8_v2(address: u64, value: u8, bytes: usize) -> Status {
    cuMemsetD8Async(address, value, bytes, 0)
}

/// Waits for a copy that has been queued on the null stream.
fn finished(queued: Status) -> Status {
    if queued == Status::Success { blocking(|state| state.drain(0).map(drop)) } else { queued }
}
