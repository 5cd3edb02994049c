//! Groups of operations that are queued on streams. A thread runs them one after another, as a GPU would.
//!
//! A group's results reach memory as late as stream order allows: when the host waits for the stream, or when
//! later work needs them.

use std::collections::VecDeque;
use std::thread;
use std::time::Duration;

use super::board::{self, Need};
use super::{Code, Fault, Outcome};
use crate::api::Handle;
use crate::api::state::{State, lock};
use crate::device::Device;
use crate::error::Status;

pub const POLL: Duration = Duration::from_micros(200);

pub struct Operation {
    pub communicator: Handle,
    /// What all sides of the operation must agree on.
    pub signature: String,
    pub post: String,
    pub needs: Vec<Need>,
    pub from: Option<u64>,
    pub to: Option<u64>,
    pub bytes: usize,
    pub dtype: &'static str,
}

/// Operations that progress together.
pub struct Group {
    pub stream: Handle,
    pub operations: Vec<Operation>,
}

/// Some bytes of device memory, and their address.
type Contents = (u64, Vec<u8>);

#[derive(Default)]
pub struct Queue {
    groups: VecDeque<Group>,
    /// What the first group has read, once it has been posted.
    read: Option<Vec<Contents>>,
    /// What the first group will write, once its peers have posted.
    written: Option<Vec<Contents>>,
    has_thread: bool,
}

impl Queue {
    pub fn is_empty(&self) -> bool {
        self.groups.is_empty()
    }

    /// Drops the work of a communicator.
    pub fn abort(&mut self, communicator: Handle) {
        let is_affected = |group: &Group| group.operations.iter().any(|each| each.communicator == communicator);
        if self.groups.front().is_some_and(is_affected) {
            (self.read, self.written) = (None, None);
        }
        self.groups.retain(|group| !is_affected(group));
    }

    fn advance(&mut self, device: &mut Device, delivers: bool) -> Outcome {
        while let Some(group) = self.groups.front() {
            if self.read.is_none() {
                self.read = Some(group.post(device)?);
            }
            if self.written.is_none() {
                self.written = group.gather()?;
            }
            if self.written.is_none() || (!delivers && self.groups.len() == 1) {
                break;
            }
            for (address, read) in self.read.take().into_iter().flatten() {
                if *memory(device, address, read.len())? != read {
                    return Err(Fault::usage("a send buffer changed before its stream was waited for"));
                }
            }
            for (address, written) in self.written.take().into_iter().flatten() {
                memory(device, address, written.len())?.copy_from_slice(&written);
            }
            self.groups.pop_front();
        }
        Ok(())
    }
}

/// The group starts as soon as the stream's earlier work is done.
pub fn push(state: &mut State, group: Group) {
    // A fault in that work fails the context.
    let _ = state.drain(group.stream);
    state.nccl.queue.groups.push_back(group);
    advance(state, false);
    if !std::mem::replace(&mut state.nccl.queue.has_thread, true) {
        thread::spawn(|| {
            while lock().as_mut().is_some_and(keep_running) {
                thread::sleep(POLL);
            }
        });
    }
}

/// Whether a stream has no NCCL work left, once all that can be finished has been.
pub fn is_idle(state: &mut State, stream: Handle) -> bool {
    let has_work = |state: &State| state.nccl.queue.groups.iter().any(|group| group.stream == stream);
    if has_work(state) {
        advance(state, true);
    }
    !has_work(state)
}

fn keep_running(state: &mut State) -> bool {
    advance(state, false);
    let queue = &mut state.nccl.queue;
    queue.has_thread = !queue.groups.is_empty() && queue.written.is_none();
    queue.has_thread
}

/// A fault fails the communicators that have work queued, and the context too, so that it cannot go unnoticed.
fn advance(state: &mut State, delivers: bool) {
    let queue = &mut state.nccl.queue;
    let Err(fault) = queue.advance(&mut state.device, delivers) else { return };
    let code = fault.report();
    (queue.read, queue.written) = (None, None);
    for operation in queue.groups.drain(..).flat_map(|group| group.operations) {
        state.nccl.communicators.entry(operation.communicator).and_modify(|failed| failed.failure = Some(code));
    }
    state.context.sticky_error = Some(Status::LaunchFailed);
}

pub fn memory(device: &mut Device, address: u64, bytes: usize) -> Outcome<&mut [u8]> {
    device.bytes(address, bytes).map_err(|error| Fault::new(Code::InvalidArgument, error.message))
}

impl Group {
    fn needs(&self) -> impl Iterator<Item = &Need> {
        self.operations.iter().flat_map(|operation| &operation.needs)
    }

    fn post(&self, device: &mut Device) -> Outcome<Vec<Contents>> {
        let mut read = Vec::new();
        for operation in &self.operations {
            let copy = |from| memory(device, from, operation.bytes).map(|bytes| (from, bytes.to_vec()));
            let contents = operation.from.map(copy).transpose()?;
            board::post(&operation.post, &operation.signature, contents.as_ref().map_or(&[], |(_, bytes)| bytes))?;
            read.extend(contents);
        }
        board::announce(&self.needs().cloned().collect::<Vec<_>>()).map(|()| read)
    }

    /// The results, if every peer has posted. A send too waits for its receive.
    fn gather(&self) -> Outcome<Option<Vec<Contents>>> {
        if let Some(blocked) = self.operations.iter().find(|each| each.needs.iter().any(|(_, name)| !board::has(name)))
        {
            let remedy = "group what must progress together, and keep one order on all ranks";
            let deadlock = || Fault::usage(format!("deadlock at {}: {remedy}", blocked.signature));
            return if board::is_deadlocked() { Err(deadlock()) } else { Ok(None) };
        }
        let mut written = Vec::new();
        for operation in &self.operations {
            let mut terms = Vec::new();
            for (_, name) in &operation.needs {
                let (signature, data) = board::read(name)?;
                if signature != operation.signature {
                    return Err(Fault::usage(format!("{} is matched with {signature}", operation.signature)));
                }
                terms.push(data);
            }
            let total =
                |to| terms.into_iter().reduce(|sum, term| add(operation.dtype, &sum, &term)).map(|sum| (to, sum));
            written.extend(operation.to.and_then(total));
        }
        Ok(Some(written))
    }
}

/// The types that [`add`] has.
pub const ADDABLE: [&str; 4] = ["int32", "int64", "float32", "float64"];

fn add(dtype: &str, left: &[u8], right: &[u8]) -> Vec<u8> {
    macro_rules! elementwise {
        ($type:ty, $plus:expr) => {{
            let pairs = left.as_chunks().0.iter().zip(right.as_chunks().0);
            pairs
                .flat_map(|(a, b)| $plus(<$type>::from_ne_bytes(*a), <$type>::from_ne_bytes(*b)).to_ne_bytes())
                .collect()
        }};
    }
    match dtype {
        "int32" => elementwise!(i32, i32::wrapping_add),
        "int64" => elementwise!(i64, i64::wrapping_add),
        "float32" => elementwise!(f32, std::ops::Add::add),
        "float64" => elementwise!(f64, std::ops::Add::add),
        _ => unreachable!("no other type is admitted to a sum"),
    }
}
