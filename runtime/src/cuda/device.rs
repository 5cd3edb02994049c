//! The driver, the GPU and its memory.

use std::fmt::Display;
use std::marker::PhantomData;
use std::ptr;
use std::sync::Arc;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;

use cudarc::driver::sys::{self, CUdevice_attribute as Attribute, CUresult};
use cudarc::driver::{DriverError, result};

use super::{GpuError, alias, cannot};
use crate::memory::Usage;
use crate::{fork, manifest};

/// Every function of the driver that the runtime calls, all there since CUDA 11.0. cudarc panics at a
/// missing one.
const FUNCTIONS: &[&str] = &[
    "cuCtxGetCurrent",
    "cuCtxGetDevice",
    "cuCtxPopCurrent_v2",
    "cuCtxPushCurrent_v2",
    "cuDeviceGet",
    "cuDeviceGetAttribute",
    "cuDeviceGetCount",
    "cuDeviceGetName",
    "cuDevicePrimaryCtxRelease_v2",
    "cuDevicePrimaryCtxRetain",
    "cuDriverGetVersion",
    "cuEventCreate",
    "cuEventDestroy_v2",
    "cuEventQuery",
    "cuEventRecord",
    "cuGetErrorString",
    "cuInit",
    "cuLaunchKernel",
    "cuMemAlloc_v2",
    "cuMemFree_v2",
    "cuMemGetInfo_v2",
    "cuMemcpy2DAsync_v2",
    "cuMemcpyDtoDAsync_v2",
    "cuMemcpyDtoHAsync_v2",
    "cuMemcpyHtoDAsync_v2",
    "cuMemsetD8Async",
    "cuModuleGetFunction",
    "cuModuleLoadDataEx",
    "cuModuleUnload",
    "cuPointerGetAttribute",
    "cuStreamCreate",
    "cuStreamDestroy_v2",
    "cuStreamQuery",
    "cuStreamSynchronize",
    "cuStreamWaitEvent",
];

/// The fork generation in which the driver was started. It does not work in a child.
static STARTED_IN: AtomicU32 = AtomicU32::new(u32::MAX);

/// One of the GPUs that the driver shows, and its primary context.
pub(crate) struct Device {
    handle: sys::CUdevice,
    context: sys::CUcontext,
    pub number: u32,
    pub(super) max_blocks: u32,
}

// SAFETY: the driver's handles may be used from any thread, and from several at once.
unsafe impl Send for Device {}
// SAFETY: as above.
unsafe impl Sync for Device {}

impl Device {
    /// Fails unless the GPU can run code for `target`. Rank `n` of a machine gets its GPU `n`. Without
    /// ranks, it is the GPU that the host has chosen for this thread, or else the first.
    pub(super) fn open(target: &manifest::Gpu, local_rank: Option<usize>) -> Result<Arc<Self>, GpuError> {
        check_not_forked()?;
        load_driver()?;
        let count = match result::init().and_then(|()| result::device::get_count()) {
            Ok(0) | Err(DriverError(CUresult::CUDA_ERROR_NO_DEVICE)) => return Err(GpuError::NoDevice),
            // This is how `cuInit` fails in the child of a process in which another library has started the driver.
            Err(DriverError(CUresult::CUDA_ERROR_NOT_INITIALIZED)) if fork::generation() > 0 => return Err(forked()),
            count => count.map_err(cannot("start"))?,
        };
        STARTED_IN.fetch_min(fork::generation(), Relaxed);
        let number = local_rank.map_or_else(chosen_by_host, |rank| rank as i32 % count);
        let handle = result::device::get(number).map_err(cannot("open the GPU"))?;
        let query = |attribute| {
            // SAFETY: the handle came from the driver.
            let value = unsafe { result::device::get_attribute(handle, attribute) };
            value.map(i32::unsigned_abs).map_err(cannot("describe the GPU"))
        };
        let found = 10 * query(Attribute::CU_DEVICE_ATTRIBUTE_COMPUTE_CAPABILITY_MAJOR)?
            + query(Attribute::CU_DEVICE_ATTRIBUTE_COMPUTE_CAPABILITY_MINOR)?;
        let name = || result::device::get_name(handle).map_err(cannot("name the GPU"));
        if found < target.sm {
            return Err(GpuError::OldDevice { name: name()?, needed: target.sm, found });
        } else if target.is_exact && found > target.sm {
            let (compiled, name, portable) = (target.name(), name()?, target.sm);
            let cause = format!("code for {compiled} runs on no later GPU; compile it again for sm_{portable}");
            return Err(GpuError::Driver { action: format!("run it on this GPU ({name}, sm_{found})"), cause });
        }
        let max_blocks = query(Attribute::CU_DEVICE_ATTRIBUTE_MAX_GRID_DIM_X)?;
        // SAFETY: the handle came from the driver.
        let context = unsafe { result::primary_ctx::retain(handle) }.map_err(cannot("open the GPU"))?;
        Ok(Arc::new(Self { handle, context, number: number.unsigned_abs(), max_blocks }))
    }

    /// Directs this thread's calls of the driver to this GPU, until the result is dropped.
    pub fn enter(&self) -> Result<Entered, GpuError> {
        check_not_forked()?;
        // SAFETY: the context is retained for as long as `self` lives.
        unsafe { sys::cuCtxPushCurrent_v2(self.context) }.result().map_err(cannot("select the GPU"))?;
        Ok(Entered(PhantomData))
    }

    /// The number of the GPU whose memory an address is in, if there is one. The thread must have entered a device.
    pub fn holder_of(address: u64) -> Option<u32> {
        let (mut number, attribute) = (-1_i32, sys::CUpointer_attribute::CU_POINTER_ATTRIBUTE_DEVICE_ORDINAL);
        // SAFETY: the driver writes one integer, and does not follow the address.
        unsafe { sys::cuPointerGetAttribute((&raw mut number).cast(), attribute, address) }.result().ok()?;
        number.try_into().ok()
    }

    /// Gives back something that the GPU's context owns. A drop has no one to tell of a failure.
    pub(super) fn release(&self, release: impl FnOnce() -> Result<(), DriverError>) {
        if let Ok(_entered) = self.enter() {
            let _ = release();
        }
    }
}

/// Gives the thread back the context that the host had chosen for it.
#[must_use]
pub(crate) struct Entered(PhantomData<*const ()>);

impl Drop for Entered {
    fn drop(&mut self) {
        // SAFETY: `enter` pushed a context on this thread.
        let _ = check_not_forked().map(|()| unsafe { sys::cuCtxPopCurrent_v2(&mut ptr::null_mut()) });
    }
}

impl Drop for Device {
    fn drop(&mut self) {
        // SAFETY: `open` retained the context, and all that was made in it has been dropped.
        let _ = check_not_forked().map(|()| unsafe { result::primary_ctx::release(self.handle) });
    }
}

fn chosen_by_host() -> i32 {
    let mut number = 0;
    if result::ctx::get_current().is_ok_and(|context| context.is_some()) {
        // SAFETY: the driver writes one device, whose handle is its number.
        let _ = unsafe { sys::cuCtxGetDevice(&mut number) };
    }
    number
}

fn check_not_forked() -> Result<(), GpuError> {
    if STARTED_IN.load(Relaxed) < fork::generation() { Err(forked()) } else { Ok(()) }
}

fn forked() -> GpuError {
    let cause = "start the process afresh, as with the 'spawn' method of Python's multiprocessing".to_owned();
    GpuError::Driver { action: "be used in a forked child once its parent has used it".to_owned(), cause }
}

fn load_driver() -> Result<(), GpuError> {
    // SAFETY: the driver is safe to initialise, and its symbols are only looked for.
    unsafe {
        // Where this fails, cudarc's own search may yet find a driver.
        let _ = alias::install("libcuda.so", "libcuda.so.1".as_ref());
        if !sys::is_culib_present() {
            return Err(GpuError::NoDriver);
        }
        let is_missing = |name: &&str| sys::culib().get::<unsafe extern "C" fn()>(*name).is_err();
        FUNCTIONS.iter().copied().find(is_missing).map_or(Ok(()), |name| Err(GpuError::MissingFunction(name)))
    }
}

/// Device memory, with any contents. Whoever drops it must first wait for the work that uses it.
pub(crate) struct Buffer {
    device: Arc<Device>,
    address: u64,
    capacity: usize,
    pub usage: Usage,
}

impl Buffer {
    pub fn new(device: &Arc<Device>, capacity: usize, purpose: impl Display) -> Result<Self, GpuError> {
        let _entered = device.enter()?;
        // SAFETY: no one is promised initialised memory. The driver refuses a size of 0.
        match unsafe { result::malloc_sync(capacity.max(1)) } {
            Ok(address) => Ok(Self { device: Arc::clone(device), address, capacity, usage: Usage::default() }),
            Err(DriverError(CUresult::CUDA_ERROR_OUT_OF_MEMORY)) => {
                let (free, _) = result::mem_get_info().map_err(cannot("measure its free memory"))?;
                Err(GpuError::Memory { purpose: purpose.to_string(), needed: capacity, free })
            }
            Err(error) => Err(cannot(format_args!("allocate {capacity} bytes for {purpose}"))(error)),
        }
    }

    pub fn address(&self) -> u64 {
        self.address
    }

    pub fn capacity(&self) -> usize {
        self.capacity
    }
}

impl Drop for Buffer {
    fn drop(&mut self) {
        // SAFETY: the address came from `malloc_sync`, and is freed only here.
        self.device.release(|| unsafe { result::free_sync(self.address) });
    }
}
