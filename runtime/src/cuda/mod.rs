//! Owning handles over NVIDIA's driver, which is loaded when a program first needs it.
//!
//! These sit on cudarc's `result` layer, because generated code deals in raw device addresses.

mod alias;
mod device;
mod event;
pub(crate) mod nccl;
mod replay;
mod resident;
mod spares;
mod stream;

use std::ffi::CStr;
use std::fmt::Display;

use cudarc::driver::DriverError;

pub(crate) use device::{Buffer, Device, Entered};
pub(crate) use event::Event;
pub(crate) use replay::Queue;
pub(crate) use resident::Resident;
pub(crate) use spares::{Lease, Spares};
pub(crate) use stream::Stream;

use crate::memory::in_units;

/// Why a GPU cannot run a program.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum GpuError {
    #[error(
        "it was compiled for an NVIDIA GPU, but no driver (libcuda.so.1) was found; \
         install one, or compile it again with Options::target(\"cpu\")"
    )]
    NoDriver,
    #[error("the NVIDIA driver is too old: it lacks {0}; update it")]
    MissingFunction(&'static str),
    #[error("the NVIDIA driver is too old: it is for CUDA {cuda}, and cannot read PTX {ptx}; update it")]
    OldDriver { cuda: String, ptx: String },
    #[error("it was compiled for an NVIDIA GPU, but the driver finds none")]
    NoDevice,
    #[error(
        "it was compiled for sm_{needed}, but the GPU ({name}) is sm_{found}; \
         compile it again with an older Options::target"
    )]
    OldDevice { name: String, needed: u32, found: u32 },
    #[error("the NVIDIA driver refuses its PTX: {0}")]
    Ptx(String),
    #[error("cannot allocate {} of GPU memory for {purpose}: {} is free", in_units(*needed), in_units(*free))]
    Memory { purpose: String, needed: usize, free: usize },
    #[error("the NVIDIA driver cannot {action}: {cause}")]
    Driver { action: String, cause: String },
}

/// Explains the failure of `action`, which completes "the driver cannot".
fn cannot(action: impl Display) -> impl FnOnce(DriverError) -> GpuError {
    move |error| GpuError::Driver { action: action.to_string(), cause: describe(error) }
}

fn describe(error: DriverError) -> String {
    let text = error.error_string().map_or("unknown error".into(), CStr::to_string_lossy);
    format!("{text} (CUDA error {})", error.0 as u32)
}
