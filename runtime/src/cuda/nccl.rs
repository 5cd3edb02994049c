//! An owning handle over an NCCL communicator. The library is loaded when a program first needs it.

use std::ffi::{CStr, c_char, c_int};
use std::ptr;

use cudarc::nccl::result::{self, NcclError, NcclStatus};
use cudarc::nccl::sys::{self, ncclDataType_t as DataType, ncclRedOp_t::ncclSum};

use super::Stream;
use crate::{DType, RankError};

/// Every function that the runtime calls, all there in NCCL 2.18. cudarc panics at a missing one.
const FUNCTIONS: [&str; 12] = [
    "ncclAllReduce",
    "ncclCommAbort",
    "ncclCommGetAsyncError",
    "ncclCommInitRankConfig",
    "ncclGetErrorString",
    "ncclGetLastError",
    "ncclGetUniqueId",
    "ncclGroupEnd",
    "ncclGroupStart",
    "ncclRecv",
    "ncclReduce",
    "ncclSend",
];

pub fn load() -> Result<(), RankError> {
    let unavailable = |problem| RankError::Unavailable(format!("running on several GPUs needs NCCL, {problem}"));
    // SAFETY: NCCL is safe to initialise, and its symbols are only looked for.
    unsafe {
        if !sys::is_culib_present() {
            return Err(unavailable(
                "but libnccl.so was not found; install it, or link that name to libnccl.so.2".into(),
            ));
        }
        let missing = FUNCTIONS.into_iter().find(|name| sys::culib().get::<unsafe extern "C" fn()>(*name).is_err());
        missing.map_or(Ok(()), |name| Err(unavailable(format!("but the one installed lacks {name}; update it"))))
    }
}

/// What the members of a new clique find each other by.
pub fn unique_id() -> Result<Vec<u8>, RankError> {
    Ok(result::get_uniqueid().map_err(cannot("start"))?.internal.map(|byte| byte as u8).into())
}

/// Addresses are on the device, and ranks are numbered within the clique.
#[derive(Clone, Copy)]
pub enum Operation {
    Send {
        from: usize,
        bytes: usize,
        peer: usize,
    },
    Receive {
        to: usize,
        bytes: usize,
        peer: usize,
    },
    /// Without a root, every member gets the sum.
    Sum {
        from: usize,
        to: usize,
        bytes: usize,
        dtype: DType,
        root: Option<usize>,
    },
}

/// A communicator whose calls never block. After each, poll [`Self::is_ready`] until it is.
pub struct Clique(sys::ncclComm_t);

// SAFETY: a communicator may be used from any thread, one at a time.
unsafe impl Send for Clique {}

impl Clique {
    /// Joins with the GPU that this thread has entered.
    pub fn join(id: &[u8], number: usize, members: usize) -> Result<Self, RankError> {
        const UNSET: c_int = c_int::MIN;
        let id = sys::ncclUniqueId { internal: std::array::from_fn(|at| id.get(at).map_or(0, |&byte| byte as c_char)) };
        // What `NCCL_CONFIG_INITIALIZER` gives in NCCL 2.18, but for `blocking`.
        let mut config = sys::ncclConfig_t {
            size: size_of::<sys::ncclConfig_t>(),
            magic: 0xcafe_beef,
            version: 21800,
            blocking: 0,
            cgaClusterSize: UNSET,
            minCTAs: UNSET,
            maxCTAs: UNSET,
            netName: ptr::null(),
            splitShare: UNSET,
        };
        let mut handle = ptr::null_mut();
        // SAFETY: NCCL sets the handle and copies the configuration before it returns.
        unsafe { result::comm_init_rank_config(&mut handle, members as c_int, id, number as c_int, &mut config) }
            .map_err(cannot("connect the GPUs"))?;
        Ok(Self(handle))
    }

    /// Whether the last call has taken effect. Reports a failure of any queued work.
    pub fn is_ready(&self) -> Result<bool, RankError> {
        let mut state = sys::ncclResult_t::ncclSuccess;
        // SAFETY: the communicator is alive.
        let asked = unsafe { sys::ncclCommGetAsyncError(self.0, &mut state) }.result();
        Ok(asked.and(state.result()).map_err(cannot("reach another GPU"))? == NcclStatus::Success)
    }

    /// Queues operations as one group, so that they progress together. Empty ones are left out.
    ///
    /// # Safety
    ///
    /// The buffers must be left alone until the stream is idle, and the peers must queue matching operations.
    pub unsafe fn queue(&self, operations: &[Operation], stream: &Stream) -> Result<(), RankError> {
        result::group_start().map_err(cannot("start a transfer"))?;
        // SAFETY: the caller vouches for the operations.
        let added = operations.iter().try_for_each(|&operation| unsafe { self.add(operation, stream) }.map(drop));
        added.and(result::group_end()).map(drop).map_err(cannot("start a transfer"))
    }

    /// # Safety
    ///
    /// As for [`Self::queue`].
    unsafe fn add(&self, operation: Operation, stream: &Stream) -> Result<NcclStatus, NcclError> {
        use Operation::{Receive, Send, Sum};
        let (stream, at) = (stream.handle().cast(), ptr::without_provenance_mut);
        // SAFETY: the caller vouches for the operation.
        unsafe {
            match operation {
                Send { bytes: 0, .. } | Receive { bytes: 0, .. } | Sum { bytes: 0, .. } => Ok(NcclStatus::Success),
                Send { from, bytes, peer } => {
                    result::send(at(from), bytes, DataType::ncclUint8, peer as c_int, self.0, stream)
                }
                Receive { to, bytes, peer } => {
                    result::recv(at(to), bytes, DataType::ncclUint8, peer as c_int, self.0, stream)
                }
                Sum { from, to, bytes, dtype, root } => {
                    let (from, to, count, dtype) = (at(from), at(to), bytes / dtype.size(), data_type(dtype));
                    match root {
                        Some(root) => result::reduce(from, to, count, dtype, ncclSum, root as c_int, self.0, stream),
                        None => result::all_reduce(from, to, count, dtype, ncclSum, self.0, stream),
                    }
                }
            }
        }
    }
}

impl Drop for Clique {
    fn drop(&mut self) {
        // SAFETY: the communicator is freed only here. Unlike destroying it, this never waits for a peer.
        let _ = unsafe { result::comm_abort(self.0) };
    }
}

fn data_type(dtype: DType) -> DataType {
    match dtype {
        DType::F32 => DataType::ncclFloat32,
        DType::F64 => DataType::ncclFloat64,
        DType::I32 => DataType::ncclInt32,
        DType::I64 => DataType::ncclInt64,
        _ => unreachable!("a valid manifest adds no other type"),
    }
}

/// Explains the failure of `action`, which completes "NCCL cannot".
fn cannot(action: &'static str) -> impl FnOnce(NcclError) -> RankError {
    move |NcclError(code)| {
        // SAFETY: both give strings that NCCL owns, and the second takes null for a communicator.
        let texts = unsafe {
            [sys::ncclGetErrorString(code), sys::ncclGetLastError(ptr::null_mut())].map(|text| CStr::from_ptr(text))
        };
        let texts: Vec<_> = texts.iter().filter(|text| !text.is_empty()).map(|text| text.to_string_lossy()).collect();
        RankError::Library { library: "NCCL", action, cause: texts.join(": ") }
    }
}
