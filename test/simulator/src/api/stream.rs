//! Streams and events, and waiting for them.

use std::ffi::c_uint;

use super::state::{State, blocking, invalid_handle, with_context, with_stream};
use super::work::{Mark, Stream, Work, not_ready};
use super::{Handle, Out, give};
use crate::error::{Result, Status};
use crate::log::Event;

const STREAM_NON_BLOCKING: c_uint = 1;
const EVENT_DISABLE_TIMING: c_uint = 2;

pub struct StreamEvent {
    is_timed: bool,
    /// Where it was last recorded.
    mark: Option<Mark>,
}

#[unsafe(no_mangle)]
extern "C" fn cuStreamCreate(stream: Out<'_, Handle>, flags: c_uint) -> Status {
    with_context(|state| {
        let handle = state.new_handle();
        state.context.streams.entry(handle).or_insert_with(Stream::default).is_blocking = flags != STREAM_NON_BLOCKING;
        give(stream, handle)
    })
}

#[unsafe(no_mangle)]
extern "C" fn cuStreamDestroy_v2(stream: Handle) -> Status {
    blocking(|state| state.drain(stream).map(|_| drop(state.context.streams.remove(&stream))))
}

#[unsafe(no_mangle)]
extern "C" fn cuStreamSynchronize(stream: Handle) -> Status {
    blocking(|state| state.drain(stream).and_then(|_| state.record(Event::Sync)))
}

/// Work that is asked after gets done, but only the next query says so.
#[unsafe(no_mangle)]
extern "C" fn cuStreamQuery(stream: Handle) -> Status {
    with_stream(stream, |state| if state.drain(stream)? { Err(not_ready()) } else { Ok(()) })
}

#[unsafe(no_mangle)]
extern "C" fn cuCtxSynchronize() -> Status {
    blocking(|state| state.drain_all().and_then(|()| state.record(Event::Sync)))
}

#[unsafe(no_mangle)]
extern "C" fn cuEventCreate(event: Out<'_, Handle>, flags: c_uint) -> Status {
    with_context(|state| {
        let handle = state.new_handle();
        state.context.events.insert(handle, StreamEvent { is_timed: flags & EVENT_DISABLE_TIMING == 0, mark: None });
        give(event, handle)
    })
}

#[unsafe(no_mangle)]
extern "C" fn cuEventDestroy_v2(event: Handle) -> Status {
    with_context(|state| state.context.events.remove(&event).map(drop).ok_or_else(|| invalid_handle("event")))
}

#[unsafe(no_mangle)]
extern "C" fn cuEventRecord(event: Handle, stream: Handle) -> Status {
    with_stream(stream, |state| {
        let mark = Mark::on(stream);
        find(state, event)?.mark = Some(mark.clone());
        state.queue(stream, Work::Reach(mark))
    })
}

#[unsafe(no_mangle)]
extern "C" fn cuStreamWaitEvent(stream: Handle, event: Handle, _flags: c_uint) -> Status {
    with_stream(stream, |state| {
        find(state, event)?.mark.clone().map_or(Ok(()), |mark| state.queue(stream, Work::WaitFor(mark)))
    })
}

#[unsafe(no_mangle)]
extern "C" fn cuEventQuery(event: Handle) -> Status {
    with_context(|state| match find(state, event)?.mark.clone() {
        Some(mark) if mark.reached.get().is_none() => state.reach(&mark).and(Err(not_ready())),
        _ => Ok(()),
    })
}

#[unsafe(no_mangle)]
extern "C" fn cuEventSynchronize(event: Handle) -> Status {
    blocking(|state| {
        find(state, event)?.mark.clone().map_or(Ok(()), |mark| state.reach(&mark))?;
        state.record(Event::Sync)
    })
}

/// The time is the interpreter's.
#[unsafe(no_mangle)]
extern "C" fn cuEventElapsedTime(milliseconds: Out<'_, f32>, start: Handle, end: Handle) -> Status {
    with_context(|state| {
        let mut time = |event| match find(state, event)? {
            StreamEvent { is_timed: true, mark: Some(mark) } => mark.reached.get().copied().ok_or_else(not_ready),
            _ => Err(invalid_handle("recorded event with a time")),
        };
        give(milliseconds, time(end)?.duration_since(time(start)?).as_secs_f32() * 1000.0)
    })
}

fn find(state: &mut State, event: Handle) -> Result<&mut StreamEvent> {
    state.context.events.get_mut(&event).ok_or_else(|| invalid_handle("event"))
}
