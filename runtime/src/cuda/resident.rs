//! The part of a program that lives on the GPU: its kernels and weights.

use std::ffi::{CStr, CString, c_void};
use std::ptr;
use std::sync::Arc;

use cudarc::driver::sys::{self, CUjit_option, CUresult};
use cudarc::driver::{DriverError, result};

use super::device::{Buffer, Device};
use super::{GpuError, Stream, cannot, describe};
use crate::manifest;

/// How much of the PTX compiler's complaints is kept.
const LOG_BYTES: usize = 2048;

pub(crate) struct Resident {
    module: Module,
    /// One for each kernel of the manifest.
    kernels: Vec<Kernel>,
    weights: Buffer,
}

pub(crate) struct Kernel {
    pub(super) handle: sys::CUfunction,
    pub(super) name: String,
}

struct Module {
    device: Arc<Device>,
    handle: sys::CUmodule,
}

// SAFETY: the driver's handles may be used from any thread, and from several at once.
unsafe impl Send for Resident {}
// SAFETY: as above.
unsafe impl Sync for Resident {}

impl Resident {
    pub fn load(
        gpu: &manifest::Gpu,
        kernels: &[manifest::Kernel],
        weights: &[u8],
        local_rank: Option<usize>,
    ) -> Result<Self, GpuError> {
        let device = Device::open(gpu, local_rank)?;
        let _entered = device.enter()?;
        let module = Module::compile(&device, &gpu.ptx)?;
        let kernels = kernels.iter().map(|kernel| module.kernel(&kernel.name)).collect::<Result<_, _>>()?;
        let buffer = Buffer::new(&device, weights.len(), "the weights")?;
        let stream = Stream::new(&device)?;
        // SAFETY: the buffer has room, and the weights outlive the wait.
        unsafe { stream.upload(buffer.address(), weights) }?;
        stream.synchronize()?;
        Ok(Self { module, kernels, weights: buffer })
    }

    pub fn device(&self) -> &Arc<Device> {
        &self.module.device
    }

    pub fn kernel(&self, index: usize) -> &Kernel {
        &self.kernels[index]
    }

    pub fn weights(&self) -> u64 {
        self.weights.address()
    }
}

impl Module {
    fn compile(device: &Arc<Device>, ptx: &str) -> Result<Self, GpuError> {
        let text = c_string(ptx)?;
        let mut log = [0u8; LOG_BYTES];
        let mut options = [CUjit_option::CU_JIT_ERROR_LOG_BUFFER, CUjit_option::CU_JIT_ERROR_LOG_BUFFER_SIZE_BYTES];
        let mut values: [*mut c_void; 2] = [log.as_mut_ptr().cast(), ptr::without_provenance_mut(LOG_BYTES)];
        let mut handle = ptr::null_mut();
        // SAFETY: the text ends in a zero, both options have a value, and the log is as long as they say.
        let status = unsafe {
            let image = text.as_ptr().cast();
            sys::cuModuleLoadDataEx(&mut handle, image, 2, options.as_mut_ptr(), values.as_mut_ptr())
        };
        let log = CStr::from_bytes_until_nul(&log).unwrap_or_default().to_string_lossy();
        match status {
            CUresult::CUDA_SUCCESS => Ok(Self { device: Arc::clone(device), handle }),
            CUresult::CUDA_ERROR_UNSUPPORTED_PTX_VERSION => {
                let version = ptx.lines().find_map(|line| line.trim().strip_prefix(".version"));
                Err(GpuError::OldDriver { cuda: cuda_version()?, ptx: version.unwrap_or("?").trim().to_owned() })
            }
            _ if log.trim().is_empty() => Err(GpuError::Ptx(describe(DriverError(status)))),
            _ => Err(GpuError::Ptx(log.trim().to_owned())),
        }
    }

    fn kernel(&self, name: &str) -> Result<Kernel, GpuError> {
        // SAFETY: the module is loaded, and `Resident` keeps it so for as long as it has the kernel.
        let function = unsafe { result::module::get_function(self.handle, c_string(name)?) };
        function
            .map(|handle| Kernel { handle, name: name.to_owned() })
            .map_err(cannot(format_args!("load kernel {name}")))
    }
}

impl Drop for Module {
    fn drop(&mut self) {
        // SAFETY: the module is unloaded only here, after every session that could run it has gone.
        self.device.release(|| unsafe { result::module::unload(self.handle) });
    }
}

fn c_string(text: &str) -> Result<CString, GpuError> {
    CString::new(text).map_err(|_| GpuError::Ptx("it has a zero byte".into()))
}

fn cuda_version() -> Result<String, GpuError> {
    let mut version = 0;
    // SAFETY: the driver writes one integer.
    unsafe { sys::cuDriverGetVersion(&mut version) }.result().map_err(cannot("tell its version"))?;
    Ok(format!("{}.{}", version / 1000, version % 1000 / 10))
}
