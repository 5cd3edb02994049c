//! A queue of copies and kernels.

use std::ffi::c_void;
use std::ptr;
use std::sync::Arc;

use cudarc::driver::result::{self, stream::StreamKind};
use cudarc::driver::sys::{self, CUresult};

use super::device::{Buffer, Device};
use super::resident::Kernel;
use super::{GpuError, cannot};
use crate::ranks::RowCopy;

/// Its methods need the thread to have [entered](Device::enter) the device.
pub(crate) struct Stream {
    device: Arc<Device>,
    handle: sys::CUstream,
    /// The driver takes a pointer to each argument. Kept only to spare allocations.
    argument_pointers: Vec<*mut c_void>,
}

// SAFETY: the driver's handles may be used from any thread, and the pointers only live during `launch`.
unsafe impl Send for Stream {}
// SAFETY: as above.
unsafe impl Sync for Stream {}

impl Stream {
    pub fn new(device: &Arc<Device>) -> Result<Self, GpuError> {
        let _entered = device.enter()?;
        let handle = result::stream::create(StreamKind::NonBlocking).map_err(cannot("create a stream"))?;
        Ok(Self { device: Arc::clone(device), handle, argument_pointers: Vec::new() })
    }

    pub fn device(&self) -> &Arc<Device> {
        &self.device
    }

    pub fn synchronize(&self) -> Result<(), GpuError> {
        // SAFETY: the stream is alive.
        unsafe { result::stream::synchronize(self.handle) }.map_err(cannot("finish the program's kernels"))
    }

    pub(super) fn handle(&self) -> sys::CUstream {
        self.handle
    }

    /// Whether all queued work is done. Does not wait.
    pub fn is_idle(&self) -> Result<bool, GpuError> {
        // SAFETY: the stream is alive.
        match unsafe { sys::cuStreamQuery(self.handle) } {
            CUresult::CUDA_ERROR_NOT_READY => Ok(false),
            status => status.result().map(|()| true).map_err(cannot("finish its queued work")),
        }
    }

    /// Fills a buffer with zeros, and waits.
    pub fn clear(&self, buffer: &Buffer) -> Result<(), GpuError> {
        // SAFETY: the range is the buffer's, which outlives the wait.
        unsafe { self.zero(buffer.address(), buffer.capacity()) }?;
        self.synchronize()
    }

    /// # Safety
    ///
    /// The range must be within a buffer.
    pub unsafe fn zero(&self, address: u64, bytes: usize) -> Result<(), GpuError> {
        if bytes == 0 {
            return Ok(());
        }
        // SAFETY: the caller vouches for the range.
        unsafe { result::memset_d8_async(address, 0, bytes, self.handle) }.map_err(cannot("clear memory"))
    }

    /// # Safety
    ///
    /// `to` must have room for the bytes, which must stay as they are until the stream is idle.
    pub unsafe fn upload(&self, to: u64, bytes: &[u8]) -> Result<(), GpuError> {
        if bytes.is_empty() {
            return Ok(());
        }
        // SAFETY: the caller vouches for both ranges.
        unsafe { result::memcpy_htod_async(to, bytes, self.handle) }.map_err(cannot("copy to the GPU"))
    }

    /// # Safety
    ///
    /// `from` must have as many bytes as `host`, which must be left alone until the stream is idle.
    pub unsafe fn download(&self, host: &mut [u8], from: u64) -> Result<(), GpuError> {
        if host.is_empty() {
            return Ok(());
        }
        // SAFETY: the caller vouches for both ranges.
        unsafe { result::memcpy_dtoh_async(host, from, self.handle) }.map_err(cannot("copy from the GPU"))
    }

    /// # Safety
    ///
    /// Both ranges must be within buffers, and must not overlap.
    pub unsafe fn copy(&self, to: u64, from: u64, bytes: usize) -> Result<(), GpuError> {
        if bytes == 0 {
            return Ok(());
        }
        // SAFETY: the caller vouches for both ranges.
        unsafe { result::memcpy_dtod_async(to, from, bytes, self.handle) }.map_err(cannot("copy on the GPU"))
    }

    /// # Safety
    ///
    /// As for [`Self::copy`], of each row.
    pub unsafe fn copy_rows(&self, copy: RowCopy) -> Result<(), GpuError> {
        let RowCopy { to, to_pitch, from, from_pitch, width, rows } = copy;
        let description = sys::CUDA_MEMCPY2D {
            srcXInBytes: 0,
            srcY: 0,
            srcMemoryType: sys::CUmemorytype::CU_MEMORYTYPE_DEVICE,
            srcHost: ptr::null(),
            srcDevice: from as u64,
            srcArray: ptr::null_mut(),
            srcPitch: from_pitch,
            dstXInBytes: 0,
            dstY: 0,
            dstMemoryType: sys::CUmemorytype::CU_MEMORYTYPE_DEVICE,
            dstHost: ptr::null_mut(),
            dstDevice: to as u64,
            dstArray: ptr::null_mut(),
            dstPitch: to_pitch,
            WidthInBytes: width,
            Height: rows,
        };
        // SAFETY: the caller vouches for the rows.
        unsafe {
            match (rows > 1).then(|| sys::cuMemcpy2DAsync_v2(&description, self.handle)) {
                // The driver may refuse a pitch that it did not choose itself.
                None | Some(CUresult::CUDA_ERROR_INVALID_VALUE) => (0..rows).try_for_each(|row| {
                    self.copy((to + row * to_pitch) as u64, (from + row * from_pitch) as u64, width)
                }),
                Some(status) => status.result().map_err(cannot("copy on the GPU")),
            }
        }
    }

    /// Queues a kernel on at most `blocks` blocks.
    ///
    /// # Safety
    ///
    /// The kernel must take as many 64-bit parameters as there are `args`, and be sound to run with them.
    pub unsafe fn launch(&mut self, kernel: &Kernel, args: &[u64], blocks: u64, threads: u32) -> Result<(), GpuError> {
        let grid = (blocks.min(self.device.max_blocks.into()) as u32, 1, 1);
        self.argument_pointers.clear();
        self.argument_pointers.extend(args.iter().map(|word| ptr::from_ref(word).cast_mut().cast::<c_void>()));
        // SAFETY: the caller vouches for the kernel, and the driver copies the arguments before it returns.
        unsafe {
            result::launch_kernel(kernel.handle, grid, (threads, 1, 1), 0, self.handle, &mut self.argument_pointers)
        }
        .map_err(cannot(format_args!("launch kernel {}", kernel.name)))
    }
}

impl Drop for Stream {
    fn drop(&mut self) {
        self.device.release(|| {
            // Buffers that are dropped after the stream are then no longer in use, even after an error.
            let _ = self.synchronize();
            // SAFETY: the stream is destroyed only here.
            unsafe { result::stream::destroy(self.handle) }
        });
    }
}
