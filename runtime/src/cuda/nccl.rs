//! NCCL's communicators. The library is loaded when a program first needs it.

use std::collections::BTreeMap;
use std::ffi::{CStr, c_char, c_int};
use std::sync::{Arc, mpsc};
use std::time::Duration;
use std::{env, mem, ptr, thread};

use cudarc::nccl::result::{self, NcclError, NcclStatus};
use cudarc::nccl::sys::{self, ncclDataType_t as DataType, ncclRedOp_t::ncclSum};

use self::Operation::{AllGather, Broadcast, Receive, ReduceScatter, Send, Sum};
use super::{Device, Stream, alias};
use crate::{DType, RankError};

/// Names the library to use in place of `libnccl.so.2`.
const LIBRARY_VARIABLE: &str = "DYNOPT_NCCL_LIBRARY";

/// Before 2.26.2, polling a nonblocking communicator leaves the thread's group in a state that crashes the next one.
const LEAST_VERSION: c_int = 22602;

/// An abort may wait for the peers to abort too, which one that has stalled never does.
const ABORT_LIMIT: Duration = Duration::from_secs(5);

/// Every function that the runtime calls. cudarc panics at a missing one.
const FUNCTIONS: [&str; 16] = [
    "ncclAllGather",
    "ncclAllReduce",
    "ncclBroadcast",
    "ncclCommAbort",
    "ncclCommGetAsyncError",
    "ncclCommInitRankConfig",
    "ncclGetErrorString",
    "ncclGetLastError",
    "ncclGetUniqueId",
    "ncclGetVersion",
    "ncclGroupEnd",
    "ncclGroupStart",
    "ncclRecv",
    "ncclReduce",
    "ncclReduceScatter",
    "ncclSend",
];

pub fn load() -> Result<(), RankError> {
    let unavailable = |problem: String| {
        let remedy = format!("install NCCL 2.26.2 or later, or set {LIBRARY_VARIABLE} to its libnccl.so.2");
        Err(RankError::Unavailable(format!("running on several GPUs needs NCCL, {problem}; {remedy}")))
    };
    let named = env::var_os(LIBRARY_VARIABLE);
    // SAFETY: NCCL is safe to initialise, and a function is called only once it has been found.
    unsafe {
        if let Err(cause) = alias::install("libnccl.so", named.as_deref().unwrap_or("libnccl.so.2".as_ref()))
            && (named.is_some() || !sys::is_culib_present())
        {
            return unavailable(format!("which was not found ({cause})"));
        }
        let is_missing = |name: &&str| sys::culib().get::<unsafe extern "C" fn()>(*name).is_err();
        if let Some(name) = FUNCTIONS.into_iter().find(is_missing) {
            return unavailable(format!("but the one installed lacks {name}"));
        }
        let mut version = 0;
        sys::ncclGetVersion(&mut version).result().map_err(cannot("tell its version"))?;
        if version < LEAST_VERSION {
            return unavailable(format!(
                "but the one installed is {}.{}.{}",
                version / 10000,
                version / 100 % 100,
                version % 100
            ));
        }
    }
    Ok(())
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
    /// Only the root's `from` is read.
    Broadcast {
        from: usize,
        to: usize,
        bytes: usize,
        root: usize,
    },
    /// `to` has room for the `bytes` of each member in turn.
    AllGather {
        from: usize,
        to: usize,
        bytes: usize,
    },
    /// `from` has a term of `bytes` for each member in turn.
    ReduceScatter {
        from: usize,
        to: usize,
        bytes: usize,
        dtype: DType,
    },
}

impl Operation {
    fn is_empty(&self) -> bool {
        let (Send { bytes, .. }
        | Receive { bytes, .. }
        | Sum { bytes, .. }
        | Broadcast { bytes, .. }
        | AllGather { bytes, .. }
        | ReduceScatter { bytes, .. }) = *self;
        bytes == 0
    }
}

/// A communicator whose calls never block. After each, poll [`Self::is_ready`] until it is.
pub struct Clique(sys::ncclComm_t);

// SAFETY: a communicator may be used from any thread, one at a time.
unsafe impl std::marker::Send for Clique {}

impl Clique {
    /// Joins with the GPU that this thread has entered.
    fn join(id: &[u8], number: usize, members: usize) -> Result<Self, RankError> {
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
        let operations: Vec<_> = operations.iter().filter(|operation| !operation.is_empty()).collect();
        if operations.is_empty() {
            return Ok(());
        }
        result::group_start().map_err(cannot("start a transfer"))?;
        // SAFETY: the caller vouches for the operations.
        let added = operations.into_iter().try_for_each(|&operation| unsafe { self.add(operation, stream) }.map(drop));
        added.and(result::group_end()).map(drop).map_err(cannot("start a transfer"))
    }

    /// # Safety
    ///
    /// As for [`Self::queue`].
    unsafe fn add(&self, operation: Operation, stream: &Stream) -> Result<NcclStatus, NcclError> {
        let (stream, at) = (stream.handle().cast(), ptr::without_provenance_mut);
        // SAFETY: the caller vouches for the operation.
        unsafe {
            match operation {
                Send { from, bytes, peer } => {
                    result::send(at(from), bytes, DataType::ncclUint8, peer as c_int, self.0, stream)
                }
                Receive { to, bytes, peer } => {
                    result::recv(at(to), bytes, DataType::ncclUint8, peer as c_int, self.0, stream)
                }
                Broadcast { from, to, bytes, root } => {
                    result::broadcast(at(from), at(to), bytes, DataType::ncclUint8, root as c_int, self.0, stream)
                }
                AllGather { from, to, bytes } => {
                    result::all_gather(at(from), at(to), bytes, DataType::ncclUint8, self.0, stream)
                }
                ReduceScatter { from, to, bytes, dtype } => {
                    let (count, dtype) = (bytes / dtype.size(), data_type(dtype));
                    result::reduce_scatter(at(from), at(to), count, dtype, ncclSum, self.0, stream)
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

/// A clique for each set of ranks that has had a transfer. They last until the ranks finish, because ending one may
/// wait for its other members, who do not drop their programs at the same time.
#[derive(Default)]
pub struct Cliques {
    by_members: BTreeMap<Vec<usize>, Clique>,
    device: Option<Arc<Device>>,
}

impl Cliques {
    /// `members` are in ascending order.
    pub fn get(&self, members: &[usize]) -> Option<&Clique> {
        self.by_members.get(members)
    }

    pub fn iter(&self) -> impl Iterator<Item = &Clique> {
        self.by_members.values()
    }

    /// Joins as member number `number`. The thread must have entered `device`.
    pub fn join(&mut self, id: &[u8], members: &[usize], number: usize, device: &Arc<Device>) -> Result<(), RankError> {
        self.by_members.insert(members.to_vec(), Clique::join(id, number, members.len())?);
        self.device = Some(Arc::clone(device));
        Ok(())
    }

    /// Ends all cliques and their queued work, on a thread that is left behind if that takes too long.
    ///
    /// They are aborted in one group: an abort frees memory, which would wait for another clique's stuck kernel.
    pub fn abort(&mut self) {
        let (cliques, Some(device)) = (mem::take(&mut self.by_members), self.device.take()) else { return };
        let (running, ended) = mpsc::channel::<()>();
        let abort = move || {
            let _running = running;
            device.release(|| {
                let _ = result::group_start();
                for clique in cliques.into_values() {
                    // SAFETY: a communicator is freed only here.
                    let _ = unsafe { result::comm_abort(clique.0) };
                }
                let _ = result::group_end();
                Ok(())
            });
        };
        if thread::Builder::new().name("dynopt-nccl".into()).spawn(abort).is_ok() {
            let _ = ended.recv_timeout(ABORT_LIMIT);
        }
    }
}

impl Drop for Cliques {
    fn drop(&mut self) {
        self.abort();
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
