//! Loading modules and launching their kernels.

use std::ffi::{CStr, c_char, c_int, c_uint, c_void};
use std::{ptr, slice};

use super::state::{Context, blocking, invalid_handle, with_context, with_stream};
use super::{Handle, Out, give, null_pointer, write_text};
use crate::error::{Error, Result, Status};
use crate::launch::Launch;
use crate::log::Event;
use crate::program::Kernel;

const JIT_ERROR_LOG_BUFFER: c_uint = 5;
const JIT_ERROR_LOG_BUFFER_SIZE_BYTES: c_uint = 6;
const FUNC_ATTRIBUTE_MAX_DYNAMIC_SHARED_SIZE_BYTES: c_uint = 8;

/// # Safety
/// `text` must be null or point to a terminated string that outlives the result.
unsafe fn read_text<'a>(text: *const c_char) -> Result<&'a str> {
    if text.is_null() {
        return Err(null_pointer());
    }
    // SAFETY: the string is terminated.
    let text = unsafe { CStr::from_ptr(text) }.to_str().ok().filter(|text| text.is_ascii());
    text.ok_or_else(|| Error::new(Status::InvalidPtx, "PTX must be ASCII"))
}

/// # Safety
/// `items` must point to `count` items, unless that is zero.
unsafe fn read_array<'a, T>(items: *const T, count: usize) -> Result<&'a [T]> {
    match count {
        0 => Ok(&[]),
        _ if items.is_null() => Err(null_pointer()),
        // SAFETY: there are that many items.
        _ => Ok(unsafe { slice::from_raw_parts(items, count) }),
    }
}

fn find_kernel(context: &mut Context, function: Handle) -> Result<&mut Kernel> {
    let found = context.functions.get(&function);
    let kernel = found.and_then(|(module, index)| context.modules.get_mut(module)?.kernels.get_mut(*index));
    kernel.ok_or_else(|| invalid_handle("function"))
}

#[unsafe(no_mangle)]
unsafe extern "C" fn cuModuleLoadData(module: Out<'_, Handle>, image: *const c_char) -> Status {
    // SAFETY: the two functions ask the same of the image, and there are no options.
    unsafe { cuModuleLoadDataEx(module, image, 0, ptr::null(), ptr::null()) }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn cuModuleLoadDataEx(
    module: Out<'_, Handle>,
    image: *const c_char,
    option_count: c_uint,
    options: *const c_uint,
    values: *const *mut c_void,
) -> Status {
    with_context(|state| {
        let count = option_count as usize;
        // SAFETY: the caller gives a string, and two arrays of that length.
        let (text, options, values) =
            unsafe { (read_text(image)?, read_array(options, count)?, read_array(values, count)?) };
        let option = |name| options.iter().position(|&found| found == name).map_or(ptr::null_mut(), |at| values[at]);
        let loaded = state.device.load(text).inspect_err(|error| {
            let capacity = option(JIT_ERROR_LOG_BUFFER_SIZE_BYTES).addr() as c_uint;
            // SAFETY: the options give a buffer and its capacity.
            unsafe { write_text(&error.message, option(JIT_ERROR_LOG_BUFFER).cast(), capacity as usize) };
        })?;
        let handle = state.new_handle();
        state.context.modules.insert(handle, loaded);
        give(module, handle)?;
        state.record(Event::LoadModule)
    })
}

#[unsafe(no_mangle)]
extern "C" fn cuModuleUnload(module: Handle) -> Status {
    blocking(|state| {
        state.drain_all()?;
        let module = state.context.modules.remove(&module).ok_or_else(|| invalid_handle("module"))?;
        module.variables.into_iter().try_for_each(|address| state.device.free(address).map(drop))
    })
}

#[unsafe(no_mangle)]
unsafe extern "C" fn cuModuleGetFunction(function: Out<'_, Handle>, module: Handle, name: *const c_char) -> Status {
    with_context(|state| {
        // SAFETY: the caller gives a string.
        let name = unsafe { read_text(name) }?;
        let kernels = &state.context.modules.get(&module).ok_or_else(|| invalid_handle("module"))?.kernels;
        let index = kernels.iter().position(|kernel| kernel.name == name);
        let index = index.ok_or_else(|| Error::new(Status::NotFound, format!("the module has no kernel {name}")))?;
        let handle = state.new_handle();
        state.context.functions.insert(handle, (module, index));
        give(function, handle)
    })
}

#[unsafe(no_mangle)]
extern "C" fn cuFuncSetAttribute(function: Handle, attribute: c_uint, value: c_int) -> Status {
    with_context(|state| {
        if attribute != FUNC_ATTRIBUTE_MAX_DYNAMIC_SHARED_SIZE_BYTES {
            return Err(Error::new(Status::NotSupported, format!("function attribute {attribute} is not supported")));
        }
        let kernel = find_kernel(&mut state.context, function)?;
        let limit = state.device.settings.max_shared_bytes() as usize - kernel.shared.padded_bytes();
        let too_much =
            || Error::invalid_value(format!("{value} bytes of dynamic shared memory, but at most {limit} fit"));
        kernel.max_dynamic_shared_bytes = value.try_into().ok().filter(|&bytes| bytes <= limit).ok_or_else(too_much)?;
        Ok(())
    })
}

#[unsafe(no_mangle)]
unsafe extern "C" fn cuLaunchKernel(
    function: Handle,
    grid_x: c_uint,
    grid_y: c_uint,
    grid_z: c_uint,
    block_x: c_uint,
    block_y: c_uint,
    block_z: c_uint,
    dynamic_shared_bytes: c_uint,
    stream: Handle,
    parameters: *const *const u8,
    extra: *const c_void,
) -> Status {
    let (grid, block) = ([grid_x, grid_y, grid_z], [block_x, block_y, block_z]);
    let launch = Launch { grid, block, dynamic_shared_bytes: dynamic_shared_bytes as usize };
    with_stream(stream, |state| {
        if !extra.is_null() {
            return Err(Error::new(Status::NotSupported, "arguments in one buffer are not supported"));
        }
        let kernel = find_kernel(&mut state.context, function)?;
        launch.check(kernel)?;
        // SAFETY: the caller gives a pointer for each of the kernel's parameters.
        let pointers = unsafe { read_array(parameters, kernel.parameters.sizes().count()) }?;
        // SAFETY: each points to a value of its parameter's size.
        let read = |(&pointer, bytes)| unsafe { read_array(pointer, bytes) }.map(<[u8]>::to_vec);
        let arguments: Vec<_> = pointers.iter().zip(kernel.parameters.sizes()).map(read).collect::<Result<_>>()?;
        state.run_later(stream, move |state| {
            let kernel = find_kernel(&mut state.context, function)?;
            let counts =
                state.device.launch(kernel, launch, &arguments.iter().map(Vec::as_slice).collect::<Vec<_>>())?;
            let shared_bytes = kernel.shared.padded_bytes() + launch.dynamic_shared_bytes;
            let event = Event::Launch { kernel: kernel.name.clone(), grid, block, shared_bytes, counts };
            state.record(event)
        })
    })
}
