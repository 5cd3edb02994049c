//! Groups of operations that are queued on streams. A thread runs them one after another, as a GPU would.
//!
//! A group starts once its stream reaches it. Its results reach memory as late as stream order allows: when the host
//! waits for the stream, or when later work needs them. Any work that does not wait for the group runs before that.

use std::collections::VecDeque;
use std::ops::Range;
use std::thread;
use std::time::Duration;

use super::board::{self, Need};
use super::{Code, Fault, Outcome};
use crate::api::Handle;
use crate::api::state::{State, lock};
use crate::api::work::{Mark, Work};
use crate::device::Device;
use crate::error::{Result, Status};

pub const POLL: Duration = Duration::from_micros(200);

pub struct Operation {
    pub communicator: Handle,
    /// What all sides of the operation must agree on.
    pub signature: String,
    pub post: String,
    pub needs: Vec<Need>,
    pub from: Option<Range<u64>>,
    pub to: Option<Range<u64>>,
    /// Where this rank's piece starts, in the longer of the two buffers.
    pub own_piece: u64,
    /// Whether what the ranks give is summed, or else laid end to end.
    pub adds: bool,
    pub dtype: &'static str,
}

/// Operations that progress together.
pub struct Group {
    pub stream: Handle,
    pub operations: Vec<Operation>,
}

/// Some bytes of device memory, and their address.
type Contents = (u64, Vec<u8>);

struct Queued {
    number: u64,
    /// Just before it in its stream.
    start: Mark,
    group: Group,
}

#[derive(Clone, Copy, PartialEq)]
enum Goal {
    AllStarted,
    Finished(u64),
}

#[derive(Default)]
pub struct Queue {
    groups: VecDeque<Queued>,
    last_number: u64,
    /// What the first group has read, once it has been posted.
    read: Option<Vec<Contents>>,
    /// What the first group will write, once its peers have posted.
    written: Option<Vec<Contents>>,
    /// The streams are being run for the sake of the first group, which must not be finished from within them.
    is_advancing: bool,
    has_thread: bool,
}

impl Operation {
    /// Whether the buffers share bytes in another way than NCCL allows, where the shorter is the rank's own piece.
    pub fn overlaps(&self) -> bool {
        let Some((from, to)) = self.from.as_ref().zip(self.to.as_ref()) else { return false };
        let (short, long) = if from.end - from.start <= to.end - to.start { (from, to) } else { (to, from) };
        from.start < to.end && to.start < from.end && short.start != long.start + self.own_piece
    }
}

impl Queue {
    pub fn len(&self) -> usize {
        self.groups.len()
    }

    /// Drops the work of a communicator.
    pub fn abort(&mut self, communicator: Handle) {
        let is_affected =
            |queued: &Queued| queued.group.operations.iter().any(|each| each.communicator == communicator);
        if self.groups.front().is_some_and(is_affected) {
            (self.read, self.written) = (None, None);
        }
        self.groups.retain(|queued| !is_affected(queued));
    }

    fn has(&self, number: u64) -> bool {
        self.groups.iter().any(|queued| queued.number == number)
    }

    fn deliver_first(&mut self, device: &mut Device) -> Outcome {
        for (address, read) in self.read.take().into_iter().flatten() {
            if *memory(device, address, read.len())? != read {
                return Err(Fault::usage("a send buffer changed before its stream was waited for"));
            }
        }
        for (address, written) in self.written.take().into_iter().flatten() {
            memory(device, address, written.len())?.copy_from_slice(&written);
        }
        self.groups.pop_front();
        Ok(())
    }
}

pub fn push(state: &mut State, group: Group) -> Result<()> {
    let (number, start) = (state.nccl.queue.last_number + 1, Mark::on(group.stream));
    state.queue(group.stream, Work::Reach(start.clone()))?;
    state.queue(group.stream, Work::Nccl(number))?;
    let queue = &mut state.nccl.queue;
    queue.last_number = number;
    queue.groups.push_back(Queued { number, start, group });
    if !std::mem::replace(&mut queue.has_thread, true) {
        thread::spawn(|| {
            while lock().as_mut().is_some_and(keep_running) {
                thread::sleep(POLL);
            }
        });
    }
    advance(state, Goal::AllStarted);
    Ok(())
}

/// Finishes the group with this number, unless it still needs another rank.
pub fn finish(state: &mut State, number: u64) -> bool {
    if state.nccl.queue.has(number) {
        advance(state, Goal::Finished(number));
    }
    !state.nccl.queue.has(number)
}

fn keep_running(state: &mut State) -> bool {
    advance(state, Goal::AllStarted);
    let queue = &mut state.nccl.queue;
    queue.has_thread = !queue.groups.is_empty() && queue.written.is_none();
    queue.has_thread
}

/// Goes as far as the peers allow.
///
/// A fault fails the communicators that have work queued, and the context too, so that it cannot go unnoticed.
fn advance(state: &mut State, goal: Goal) {
    if std::mem::replace(&mut state.nccl.queue.is_advancing, true) {
        return;
    }
    let outcome = run_groups(state, goal);
    let queue = &mut state.nccl.queue;
    queue.is_advancing = false;
    let Err(fault) = outcome else { return };
    let code = fault.report();
    (queue.read, queue.written) = (None, None);
    for operation in queue.groups.drain(..).flat_map(|queued| queued.group.operations) {
        state.nccl.communicators.entry(operation.communicator).and_modify(|failed| failed.failure = Some(code));
    }
    state.context.sticky_error = Some(Status::LaunchFailed);
}

fn run_groups(state: &mut State, goal: Goal) -> Outcome {
    while let Some(start) = state.nccl.queue.groups.front().map(|queued| queued.start.clone()) {
        // A fault in that work fails the context.
        let _ = state.reach(&start);
        let queue = &mut state.nccl.queue;
        let Queued { number, ref group, .. } = queue.groups[0];
        if queue.read.is_none() {
            queue.read = Some(group.post(&mut state.device)?);
        }
        if queue.written.is_none() {
            queue.written = group.gather()?;
        }
        if queue.written.is_none() || (goal == Goal::AllStarted && queue.groups.len() == 1) {
            break;
        }
        state.run_ahead();
        state.nccl.queue.deliver_first(&mut state.device)?;
        if goal == Goal::Finished(number) {
            break;
        }
    }
    Ok(())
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
            let copy = |Range { start, end }| {
                memory(device, start, (end - start) as usize).map(|bytes| (start, bytes.to_vec()))
            };
            let contents = operation.from.clone().map(copy).transpose()?;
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
            let Some(to) = &operation.to else { continue };
            let result = match operation.adds {
                true => {
                    let sum = terms.into_iter().reduce(|sum, term| add(operation.dtype, &sum, &term));
                    sum.unwrap_or_default()[operation.own_piece as usize..][..(to.end - to.start) as usize].to_vec()
                }
                false => terms.concat(),
            };
            written.push((to.start, result));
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
