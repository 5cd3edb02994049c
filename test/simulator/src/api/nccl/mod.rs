//! The C interface of NCCL, between the processes of one machine.
//!
//! It is in the same library as the driver, because its work is ordered by the driver's streams.

mod board;
mod communicator;
mod queue;

use std::cell::RefCell;
use std::collections::HashMap;
use std::ffi::{CStr, CString, c_char, c_int, c_uint};
use std::io::{self, Write};
use std::path::Path;
use std::sync::{Mutex, PoisonError};
use std::time::SystemTime;
use std::{env, process, thread};

use super::state::{CURRENT_CONTEXT, PRIMARY_CONTEXT, State, lock};
use super::{Handle, Out};
use crate::log::Event;
use board::Need;
use communicator::{Call, Communicator, Kind};
use queue::{ADDABLE, Group, Operation, Queue};
pub(super) use queue::{POLL, finish};

const SUM: c_uint = 0;

/// An `ncclResult_t`.
#[derive(Clone, Copy, PartialEq, Eq)]
#[repr(u32)]
pub enum Code {
    Success = 0,
    CudaError = 1,
    SystemError = 2,
    InvalidArgument = 4,
    InvalidUsage = 5,
    InProgress = 7,
}

pub struct Fault {
    code: Code,
    message: String,
}

type Outcome<T = ()> = Result<T, Fault>;

static LAST_ERROR: Mutex<&CStr> = Mutex::new(c"");

impl Fault {
    fn new(code: Code, message: impl Into<String>) -> Self {
        Self { code, message: message.into() }
    }

    fn usage(message: impl Into<String>) -> Self {
        Self::new(Code::InvalidUsage, message)
    }

    fn report(self) -> Code {
        let _ = writeln!(io::stderr(), "NCCL stand-in: {}", self.message);
        // Leaked, because a caller may hold the text for as long as it likes.
        let text = Box::leak(CString::new(self.message).unwrap_or_default().into_boxed_c_str());
        *LAST_ERROR.lock().unwrap_or_else(PoisonError::into_inner) = text;
        self.code
    }
}

#[derive(Default)]
pub struct Nccl {
    communicators: HashMap<Handle, Communicator>,
    queue: Queue,
}

impl Nccl {
    pub fn unfinished_groups(&self) -> usize {
        self.queue.len()
    }
}

#[repr(C)]
struct UniqueId([u8; 128]);

/// The start of an `ncclConfig_t`.
#[repr(C)]
struct Config {
    size: usize,
    magic: c_uint,
    version: c_uint,
    blocking: c_int,
}

/// What a thread has asked for since its outermost `ncclGroupStart`.
#[derive(Default)]
struct OpenGroup {
    depth: usize,
    operations: Vec<(Handle, Operation)>,
    aborted: Vec<Communicator>,
    failure: Option<Code>,
}

thread_local!(static GROUP: RefCell<OpenGroup> = RefCell::default());

fn with_state(call: impl FnOnce(&mut State) -> Outcome<Code>) -> Code {
    let uninitialized = || Fault::new(Code::CudaError, "cuInit has not succeeded");
    lock().as_mut().ok_or_else(uninitialized).and_then(call).unwrap_or_else(Fault::report)
}

fn find(state: &mut State, handle: Handle) -> Outcome<&mut Communicator> {
    state.nccl.communicators.get_mut(&handle).ok_or_else(|| Fault::new(Code::InvalidArgument, "no such communicator"))
}

fn give<T>(out: Out<'_, T>, value: T) -> Outcome<Code> {
    super::give(out, value).map(|()| Code::Success).map_err(|error| Fault::new(Code::InvalidArgument, error.message))
}

#[unsafe(no_mangle)]
extern "C" fn ncclGetErrorString(code: c_uint) -> *const c_char {
    let texts = [c"no error", c"CUDA error", c"system error", c"internal error", c"invalid argument", c"invalid usage"];
    texts.get(code as usize).unwrap_or(&c"unknown result code").as_ptr()
}

#[unsafe(no_mangle)]
extern "C" fn ncclGetLastError(_: Handle) -> *const c_char {
    LAST_ERROR.lock().unwrap_or_else(PoisonError::into_inner).as_ptr()
}

#[unsafe(no_mangle)]
extern "C" fn ncclGetVersion(version: Out<'_, c_int>) -> Code {
    let chosen = env::var("DYNOPT_SIM_NCCL_VERSION").ok().and_then(|text| text.parse().ok());
    give(version, chosen.unwrap_or(22703)).unwrap_or_else(Fault::report)
}

#[unsafe(no_mangle)]
extern "C" fn ncclGetUniqueId(id: Out<'_, UniqueId>) -> Code {
    let name = format!("{}-{}", process::id(), SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_nanos());
    let bytes = std::array::from_fn(|at| name.as_bytes().get(at).copied().unwrap_or(0));
    // The lock keeps the queue's thread from posting meanwhile.
    with_state(|_| board::post(&name, "", &[]).and_then(|()| give(id, UniqueId(bytes))))
}

#[unsafe(no_mangle)]
extern "C" fn ncclCommInitRankConfig(
    out: Out<'_, Handle>,
    ranks: c_int,
    id: UniqueId,
    rank: c_int,
    config: Option<&Config>,
) -> Code {
    let is_blocking = config.is_none_or(|config| config.blocking != 0);
    let mut handle = 0;
    let joined = with_state(|state| {
        if config.is_some_and(|config| {
            config.magic != 0xcafe_beef || config.size < size_of::<Config>() || config.version < 21400
        }) {
            return Err(Fault::new(Code::InvalidArgument, "the configuration is not from NCCL_CONFIG_INITIALIZER"));
        }
        if CURRENT_CONTEXT.get() != PRIMARY_CONTEXT {
            return Err(Fault::new(Code::CudaError, "this thread has no current context"));
        }
        let id = CStr::from_bytes_until_nul(&id.0).unwrap_or_default().to_string_lossy();
        let id = format!("{:_<1}", id.replace(|letter: char| !letter.is_ascii_digit() && letter != '-', "_"));
        handle = state.new_handle();
        let communicator = Communicator::join(id, rank, ranks, state.ordinal, is_blocking)?;
        state.nccl.communicators.insert(handle, communicator);
        give(out, handle).map(|_| Code::InProgress)
    });
    let mut code = joined;
    while is_blocking && code == Code::InProgress {
        thread::sleep(POLL);
        code = with_state(|state| settle(state, handle));
    }
    code
}

/// Lets a communicator's last call take effect, if it can.
fn settle(state: &mut State, handle: Handle) -> Outcome<Code> {
    let communicator = find(state, handle)?;
    if let Some(code) = communicator.failure {
        return Ok(code);
    }
    match communicator.meet() {
        Ok(true) => {}
        Ok(false) => return Ok(Code::InProgress),
        Err(fault) => return Ok(*communicator.failure.insert(fault.report())),
    }
    if let Some(group) = communicator.unsettled.take() {
        queue::push(state, group).map_err(|error| Fault::new(Code::CudaError, error.message))?;
    }
    Ok(Code::Success)
}

#[unsafe(no_mangle)]
extern "C" fn ncclCommGetAsyncError(handle: Handle, code: Out<'_, Code>) -> Code {
    with_state(|state| give(code, settle(state, handle)?))
}

#[unsafe(no_mangle)]
extern "C" fn ncclCommAbort(handle: Handle) -> Code {
    ncclGroupStart();
    let code = with_state(|state| {
        find(state, handle)?;
        state.nccl.queue.abort(handle);
        GROUP.with_borrow_mut(|group| group.aborted.extend(state.nccl.communicators.remove(&handle)));
        Ok(Code::Success)
    });
    let ended = ncclGroupEnd();
    if code == Code::Success { ended } else { code }
}

/// Waits until each peer has aborted too, or has exited.
fn finish_aborts(aborted: Vec<Communicator>) -> Code {
    let mut needs: Vec<Need> = Vec::new();
    let code = with_state(|state| {
        if state.nccl.unfinished_groups() > 0 {
            return Err(Fault::usage("an abort waits for the work of other communicators; abort all in one group"));
        }
        for communicator in aborted {
            needs.extend(communicator.abort()?);
        }
        Ok(Code::Success)
    });
    while needs.iter().any(|(process, name)| !board::has(name) && Path::new(&format!("/proc/{process}/exe")).exists()) {
        thread::sleep(POLL);
    }
    code
}

#[unsafe(no_mangle)]
extern "C" fn ncclGroupStart() -> Code {
    GROUP.with_borrow_mut(|group| group.depth += 1);
    Code::Success
}

#[unsafe(no_mangle)]
extern "C" fn ncclGroupEnd() -> Code {
    GROUP.with_borrow_mut(|group| match group.depth {
        0 => Fault::usage("ncclGroupEnd has no ncclGroupStart").report(),
        1 => match std::mem::take(group) {
            OpenGroup { failure: Some(code), .. } => code,
            OpenGroup { aborted, .. } if !aborted.is_empty() => finish_aborts(aborted),
            OpenGroup { operations, .. } => with_state(|state| submit(state, operations)),
        },
        _ => {
            group.depth -= 1;
            Code::Success
        }
    })
}

fn submit(state: &mut State, operations: Vec<(Handle, Operation)>) -> Outcome<Code> {
    let Some((stream, handle)) = operations.first().map(|(stream, first)| (*stream, first.communicator)) else {
        return Ok(Code::Success);
    };
    if operations.iter().any(|(other, operation)| (*other, operation.communicator) != (stream, handle)) {
        return Err(Fault::usage("a group with several streams or communicators is not supported"));
    }
    let group = Group { stream, operations: operations.into_iter().map(|(_, operation)| operation).collect() };
    let operations = group.operations.iter().map(|operation| operation.signature.clone()).collect();
    state
        .record(Event::Nccl { device: state.ordinal, operations })
        .map_err(|error| Fault::new(Code::SystemError, error.message))?;
    while env::var("DYNOPT_SIM_NCCL_STALLS").is_ok_and(|device| device == state.ordinal.to_string()) {
        thread::park();
    }
    let communicator = find(state, handle)?;
    communicator.unsettled = Some(group);
    if communicator.is_blocking { settle(state, handle) } else { Ok(Code::InProgress) }
}

/// A call outside any group is a group by itself.
fn request(call: Call, reduction: c_uint, handle: Handle, stream: Handle) -> Code {
    ncclGroupStart();
    let code = with_state(|state| {
        state.stream(stream).map_err(|error| Fault::new(Code::InvalidArgument, error.message))?;
        let operation = find(state, handle)?.admit(handle, call)?;
        if operation.adds && (reduction != SUM || !ADDABLE.contains(&operation.dtype)) {
            return Err(Fault::new(Code::InvalidArgument, format!("only sums of {ADDABLE:?} are supported")));
        }
        for buffer in operation.from.iter().chain(&operation.to) {
            queue::memory(&mut state.device, buffer.start, (buffer.end - buffer.start) as usize)?;
        }
        if operation.overlaps() {
            return Err(Fault::usage("the buffers overlap, and are not as an operation in place has them"));
        }
        GROUP.with_borrow_mut(|group| group.operations.push((stream, operation)));
        Ok(Code::Success)
    });
    if code != Code::Success {
        GROUP.with_borrow_mut(|group| group.failure = Some(code));
    }
    let ended = ncclGroupEnd();
    if code == Code::Success { ended } else { code }
}

#[unsafe(no_mangle)]
extern "C" fn ncclSend(from: u64, count: usize, dtype: c_uint, peer: c_int, comm: Handle, stream: Handle) -> Code {
    request(Call { kind: Kind::Send { peer }, from, to: 0, count, dtype }, SUM, comm, stream)
}

#[unsafe(no_mangle)]
extern "C" fn ncclRecv(to: u64, count: usize, dtype: c_uint, peer: c_int, comm: Handle, stream: Handle) -> Code {
    request(Call { kind: Kind::Receive { peer }, from: 0, to, count, dtype }, SUM, comm, stream)
}

#[unsafe(no_mangle)]
extern "C" fn ncclAllReduce(
    from: u64,
    to: u64,
    count: usize,
    dtype: c_uint,
    op: c_uint,
    comm: Handle,
    stream: Handle,
) -> Code {
    request(Call { kind: Kind::AllReduce, from, to, count, dtype }, op, comm, stream)
}

#[unsafe(no_mangle)]
extern "C" fn ncclReduce(
    from: u64,
    to: u64,
    count: usize,
    dtype: c_uint,
    op: c_uint,
    root: c_int,
    comm: Handle,
    stream: Handle,
) -> Code {
    request(Call { kind: Kind::Reduce { root }, from, to, count, dtype }, op, comm, stream)
}

#[unsafe(no_mangle)]
extern "C" fn ncclReduceScatter(
    from: u64,
    to: u64,
    count: usize,
    dtype: c_uint,
    op: c_uint,
    comm: Handle,
    stream: Handle,
) -> Code {
    request(Call { kind: Kind::ReduceScatter, from, to, count, dtype }, op, comm, stream)
}

#[unsafe(no_mangle)]
extern "C" fn ncclAllGather(from: u64, to: u64, count: usize, dtype: c_uint, comm: Handle, stream: Handle) -> Code {
    request(Call { kind: Kind::AllGather, from, to, count, dtype }, SUM, comm, stream)
}

#[unsafe(no_mangle)]
extern "C" fn ncclBroadcast(
    from: u64,
    to: u64,
    count: usize,
    dtype: c_uint,
    root: c_int,
    comm: Handle,
    stream: Handle,
) -> Code {
    request(Call { kind: Kind::Broadcast { root }, from, to, count, dtype }, SUM, comm, stream)
}
