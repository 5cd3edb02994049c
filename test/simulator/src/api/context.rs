//! The driver, its device and the primary context.

use std::ffi::{CStr, c_char, c_int, c_uint};

use super::state::{
    CURRENT_CONTEXT, Context, EARLIER_CONTEXTS, PRIMARY_CONTEXT, State, initialize, report, with_context, with_driver,
};
use super::{Handle, Out, give, write_text};
use crate::device::Device;
use crate::error::{Error, Result, Status, describe};
use crate::launch::{DEFAULT_SHARED_BYTES, MAX_BLOCK, MAX_GRID, MAX_THREADS};
use crate::machine::WARP;
use crate::settings::Settings;

fn with_device(ordinal: c_int, call: impl FnOnce(&mut State) -> Result<()>) -> Status {
    with_driver(|state| match ordinal {
        0.. if ordinal.unsigned_abs() < state.device.settings.devices => call(state),
        _ => Err(Error::new(Status::InvalidDevice, format!("there is no device {ordinal}"))),
    })
}

#[unsafe(no_mangle)]
extern "C" fn cuInit(flags: c_uint) -> Status {
    report(if flags == 0 { initialize() } else { Err(Error::invalid_value("the flags of cuInit must be 0")) })
}

#[unsafe(no_mangle)]
extern "C" fn cuDriverGetVersion(version: Out<'_, c_uint>) -> Status {
    report(Settings::from_environment().and_then(|settings| give(version, settings.driver_version)))
}

#[unsafe(no_mangle)]
extern "C" fn cuGetErrorName(code: c_uint, name: Out<'_, *const c_char>) -> Status {
    give_text(name, describe(code).map(|(name, _)| name))
}

#[unsafe(no_mangle)]
extern "C" fn cuGetErrorString(code: c_uint, description: Out<'_, *const c_char>) -> Status {
    give_text(description, describe(code).map(|(_, description)| description))
}

fn give_text(out: Out<'_, *const c_char>, text: Option<&'static CStr>) -> Status {
    let status = report(give(out, text.map_or(std::ptr::null(), CStr::as_ptr)));
    if text.is_some() { status } else { Status::InvalidValue }
}

#[unsafe(no_mangle)]
extern "C" fn cuDeviceGetCount(count: Out<'_, c_int>) -> Status {
    with_driver(|state| give(count, state.device.settings.devices as c_int))
}

#[unsafe(no_mangle)]
extern "C" fn cuDeviceGet(device: Out<'_, c_int>, ordinal: c_int) -> Status {
    with_device(ordinal, |_| give(device, ordinal))
}

#[unsafe(no_mangle)]
unsafe extern "C" fn cuDeviceGetName(name: *mut c_char, capacity: c_int, device: c_int) -> Status {
    with_device(device, |_| {
        // SAFETY: the caller gives a buffer of that capacity.
        unsafe { write_text("dynopt CUDA stand-in", name, capacity.max(0) as usize) };
        Ok(())
    })
}

#[unsafe(no_mangle)]
extern "C" fn cuDeviceTotalMem_v2(bytes: Out<'_, u64>, device: c_int) -> Status {
    with_device(device, |state| give(bytes, state.device.settings.memory))
}

#[unsafe(no_mangle)]
extern "C" fn cuDeviceGetAttribute(value: Out<'_, c_uint>, attribute: c_uint, device: c_int) -> Status {
    with_device(device, |state| give(value, device_attribute(&state.device.settings, attribute as usize)?))
}

fn device_attribute(settings: &Settings, attribute: usize) -> Result<u32> {
    const MAX_THREADS_PER_BLOCK: usize = 1;
    const MAX_BLOCK_DIM_X: usize = 2;
    const MAX_BLOCK_DIM_Z: usize = 4;
    const MAX_GRID_DIM_X: usize = 5;
    const MAX_GRID_DIM_Z: usize = 7;
    const MAX_SHARED_MEMORY_PER_BLOCK: usize = 8;
    const WARP_SIZE: usize = 10;
    const MULTIPROCESSOR_COUNT: usize = 16;
    const COMPUTE_CAPABILITY_MAJOR: usize = 75;
    const COMPUTE_CAPABILITY_MINOR: usize = 76;
    const MAX_SHARED_MEMORY_PER_BLOCK_OPTIN: usize = 97;
    const MEMORY_POOLS_SUPPORTED: usize = 115;
    Ok(match attribute {
        MAX_THREADS_PER_BLOCK => MAX_THREADS,
        MAX_BLOCK_DIM_X..=MAX_BLOCK_DIM_Z => MAX_BLOCK[attribute - MAX_BLOCK_DIM_X],
        MAX_GRID_DIM_X..=MAX_GRID_DIM_Z => MAX_GRID[attribute - MAX_GRID_DIM_X],
        MAX_SHARED_MEMORY_PER_BLOCK => DEFAULT_SHARED_BYTES as u32,
        WARP_SIZE => WARP as u32,
        MULTIPROCESSOR_COUNT => 1,
        COMPUTE_CAPABILITY_MAJOR => settings.capability / 10,
        COMPUTE_CAPABILITY_MINOR => settings.capability % 10,
        MAX_SHARED_MEMORY_PER_BLOCK_OPTIN => settings.max_shared_bytes(),
        MEMORY_POOLS_SUPPORTED => 0,
        _ => {
            return Err(Error::new(Status::NotSupported, format!("device attribute {attribute} is not supported")));
        }
    })
}

#[unsafe(no_mangle)]
extern "C" fn cuDevicePrimaryCtxRetain(context: Out<'_, Handle>, device: c_int) -> Status {
    with_device(device, |state| {
        if state.retain_count > 0 && state.ordinal != device {
            return Err(Error::new(Status::NotSupported, "a process can use only one device at a time"));
        }
        state.ordinal = device;
        give(context, PRIMARY_CONTEXT).map(|()| state.retain_count += 1)
    })
}

#[unsafe(no_mangle)]
extern "C" fn cuDevicePrimaryCtxRelease_v2(device: c_int) -> Status {
    with_device(device, |state| {
        let not_retained = || Error::new(Status::InvalidContext, "the primary context is not retained");
        state.retain_count = state.retain_count.checked_sub(1).ok_or_else(not_retained)?;
        if state.retain_count == 0 {
            state.context = Context::default();
            state.device = Device::new(state.device.settings.clone());
        }
        Ok(())
    })
}

#[unsafe(no_mangle)]
extern "C" fn cuCtxSetCurrent(context: Handle) -> Status {
    with_driver(|_| {
        if !matches!(context, 0 | PRIMARY_CONTEXT) {
            return Err(Error::new(Status::InvalidContext, "no such context"));
        }
        CURRENT_CONTEXT.set(context);
        Ok(())
    })
}

#[unsafe(no_mangle)]
extern "C" fn cuCtxPushCurrent_v2(context: Handle) -> Status {
    with_driver(|_| {
        if context != PRIMARY_CONTEXT {
            return Err(Error::new(Status::InvalidContext, "no such context"));
        }
        EARLIER_CONTEXTS.with_borrow_mut(|earlier| earlier.push(CURRENT_CONTEXT.replace(context)));
        Ok(())
    })
}

#[unsafe(no_mangle)]
extern "C" fn cuCtxPopCurrent_v2(popped: Out<'_, Handle>) -> Status {
    with_driver(|_| match CURRENT_CONTEXT.replace(EARLIER_CONTEXTS.with_borrow_mut(Vec::pop).unwrap_or(0)) {
        0 => Err(Error::new(Status::InvalidContext, "this thread has no current context")),
        context => popped.map_or(Ok(()), |popped| give(Some(popped), context)),
    })
}

#[unsafe(no_mangle)]
extern "C" fn cuCtxGetCurrent(context: Out<'_, Handle>) -> Status {
    with_driver(|_| give(context, CURRENT_CONTEXT.get()))
}

#[unsafe(no_mangle)]
extern "C" fn cuCtxGetDevice(device: Out<'_, c_int>) -> Status {
    with_context(|state| give(device, state.ordinal))
}
