//! Streams, and waiting for them.

use std::ffi::c_uint;

use super::state::{invalid_handle, is_busy, with_context, with_stream};
use super::{Handle, Out, give};
use crate::error::Status;
use crate::log::Event;

#[unsafe(no_mangle)]
extern "C" fn cuStreamCreate(stream: Out<'_, Handle>, _flags: c_uint) -> Status {
    with_context(|state| {
        let handle = state.new_handle();
        state.context.streams.insert(handle);
        give(stream, handle)
    })
}

#[unsafe(no_mangle)]
extern "C" fn cuStreamDestroy_v2(stream: Handle) -> Status {
    with_context(|state| state.context.streams.take(&stream).map(drop).ok_or_else(|| invalid_handle("stream")))
}

#[unsafe(no_mangle)]
extern "C" fn cuStreamSynchronize(stream: Handle) -> Status {
    with_stream(stream, |state| state.record(Event::Sync))
}

#[unsafe(no_mangle)]
extern "C" fn cuStreamQuery(stream: Handle) -> Status {
    if is_busy(stream) { Status::NotReady } else { with_stream(stream, |_| Ok(())) }
}

#[unsafe(no_mangle)]
extern "C" fn cuCtxSynchronize() -> Status {
    cuStreamSynchronize(0)
}
