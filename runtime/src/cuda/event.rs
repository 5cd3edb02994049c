//! Points in a stream, to wait for or to measure between.

use std::sync::Arc;
use std::time::Duration;

use cudarc::driver::result;
use cudarc::driver::sys::{self, CUevent_flags, CUevent_wait_flags, CUresult};

use super::{Device, GpuError, Stream, cannot};

/// Its methods need the thread to have [entered](Device::enter) the device.
pub(crate) struct Event {
    device: Arc<Device>,
    handle: sys::CUevent,
}

// SAFETY: the driver's handles may be used from any thread.
unsafe impl Send for Event {}
// SAFETY: as above.
unsafe impl Sync for Event {}

impl Event {
    pub fn new(device: &Arc<Device>, is_timed: bool) -> Result<Self, GpuError> {
        let flags = if is_timed { CUevent_flags::CU_EVENT_DEFAULT } else { CUevent_flags::CU_EVENT_DISABLE_TIMING };
        Ok(Self {
            device: Arc::clone(device),
            handle: result::event::create(flags).map_err(cannot("create an event"))?,
        })
    }

    pub fn record(&self, stream: &Stream) -> Result<(), GpuError> {
        // SAFETY: both are alive.
        unsafe { result::event::record(self.handle, stream.handle()) }.map_err(cannot("record an event"))
    }

    /// Makes what `stream` is given next wait for the point at which this was last recorded.
    pub fn hold_up(&self, stream: &Stream) -> Result<(), GpuError> {
        // SAFETY: both are alive.
        unsafe { result::stream::wait_event(stream.handle(), self.handle, CUevent_wait_flags::CU_EVENT_WAIT_DEFAULT) }
            .map_err(cannot("make one stream wait for another"))
    }

    /// Does not wait.
    pub fn is_reached(&self) -> Result<bool, GpuError> {
        // SAFETY: the event is alive.
        match unsafe { sys::cuEventQuery(self.handle) } {
            CUresult::CUDA_ERROR_NOT_READY => Ok(false),
            status => status.result().map(|()| true).map_err(cannot("finish its queued work")),
        }
    }

    /// Makes `stream` wait for all that is queued on the caller's stream now.
    ///
    /// # Safety
    ///
    /// `callers` must be a live `CUstream`.
    pub unsafe fn put_after(&self, stream: &Stream, callers: usize) -> Result<(), GpuError> {
        // SAFETY: the caller vouches for its stream, and the event is alive.
        unsafe { result::event::record(self.handle, std::ptr::with_exposed_provenance_mut(callers)) }
            .map_err(cannot("wait for the caller's stream"))?;
        self.hold_up(stream)
    }

    /// Both must be timed, and their stream must have passed them.
    pub fn time_since(&self, earlier: &Self) -> Result<Duration, GpuError> {
        type Elapsed = unsafe extern "C" fn(*mut f32, sys::CUevent, sys::CUevent) -> CUresult;
        let mut milliseconds = 0.0;
        // SAFETY: this is the function's signature. cudarc would call a later version of it, which older drivers lack.
        let status = unsafe {
            let name = "cuEventElapsedTime";
            let elapsed = sys::culib().get::<Elapsed>(name).map_err(|_| GpuError::MissingFunction(name))?;
            elapsed(&mut milliseconds, earlier.handle, self.handle)
        };
        status.result().map_err(cannot("time a kernel"))?;
        Ok(Duration::try_from_secs_f32(milliseconds / 1000.0).unwrap_or_default())
    }
}

impl Drop for Event {
    fn drop(&mut self) {
        // SAFETY: the event is destroyed only here.
        self.device.release(|| unsafe { result::event::destroy(self.handle) });
    }
}
