//! Where a session's buffers live and its kernels run.

mod cpu;
mod gpu;

use std::num::NonZeroUsize;
use std::time::Duration;

pub(crate) use cpu::start_pool;

use crate::cancel::{Stop, Tasks};
use crate::cuda::{Buffer, Entered, Stream};
use crate::memory::{Block, Unused};
use crate::pool::Pool;
use crate::{Program, RunError, Tensor, TensorError, abi};

/// Why a call stops early.
pub(crate) enum Failure {
    Check { check: i64, value: i64, limit: i64 },
    Error(RunError),
}

impl<E: Into<RunError>> From<E> for Failure {
    fn from(error: E) -> Self {
        Self::Error(error.into())
    }
}

impl Failure {
    /// No check can fail then, since no kernel runs.
    pub fn between_calls(self) -> RunError {
        match self {
            Self::Error(error) => error,
            Self::Check { check, .. } => RunError::Protocol(format!("failed check {check} between calls")),
        }
    }
}

/// Memory that a backend has handed over.
pub(crate) enum Store {
    Host(Block),
    Device(Buffer),
}

impl Store {
    pub fn address(&mut self) -> *mut u8 {
        match self {
            Self::Host(block) => block.as_mut_ptr(),
            Self::Device(buffer) => gpu::pointer(buffer.address()),
        }
    }

    pub fn capacity(&self) -> usize {
        match self {
            Self::Host(block) => block.capacity(),
            Self::Device(buffer) => buffer.capacity(),
        }
    }

    /// As [`Block::release`].
    pub fn release(self) {
        if let Self::Host(block) = self {
            block.release();
        }
    }
}

/// What [`abi::Call`] says of a backend.
pub(crate) struct Environment {
    pub fault: *mut u8,
    pub threads: usize,
}

/// The working memory and processors of one session. Inputs and outputs are numbered as in the manifest.
///
/// A call is `begin`, the services of [`abi::Call`], `fetch_results`, `wait` and `commit`. One that fails goes
/// straight to `wait`, and ends there.
pub(crate) trait Backend: Send + Sync {
    /// Between calls, turns to another entry of the same program.
    fn select(&mut self, program: &Program);

    /// On a GPU, makes the next call run after a stream of the caller's, and leave its results on the device.
    ///
    /// # Safety
    ///
    /// The stream must be alive until that call ends.
    unsafe fn follow(&mut self, _stream: Option<usize>) {}

    /// Starts call number `call`. Appends the exposed address of every input to `addresses`, or 0 for state.
    /// `given` has those that are not state.
    ///
    /// # Safety
    ///
    /// The tensors must stay as they are until the call's last `wait`.
    unsafe fn begin(
        &mut self,
        call: u64,
        given: &mut dyn Iterator<Item = &Tensor>,
        addresses: &mut Vec<usize>,
    ) -> Result<Environment, RunError>;

    /// The start of the weight section.
    fn weights(&self) -> *const u8;

    fn reserve(&mut self, arena: usize, bytes: usize) -> Result<*mut u8, RunError>;

    /// For an output that is not state.
    fn output(&mut self, index: usize, shape: Vec<usize>) -> Result<*mut u8, RunError>;

    /// Zeros, for the state called `name`.
    fn allocate(&mut self, bytes: usize, name: &str) -> Result<Store, RunError>;

    /// # Safety
    ///
    /// The range must be within a buffer of this session.
    unsafe fn zero(&mut self, start: *mut u8, bytes: usize) -> Result<(), RunError>;

    /// Makes sure that `parallel` will not lack scratch for such a kernel, later in this call.
    fn reserve_scratch(&mut self, _tasks: u64, _scratch_bytes: usize) -> Result<(), RunError> {
        Ok(())
    }

    /// # Safety
    ///
    /// It must be sound to run the tasks `0..tasks` of `kernel` at once, each with `scratch_bytes` of scratch.
    unsafe fn parallel(
        &mut self,
        _kernel: abi::Kernel,
        _args: *const u8,
        _tasks: u64,
        _scratch_bytes: usize,
        _runner: &Tasks,
        _stop: &Stop,
    ) -> Result<(), RunError> {
        Err(RunError::Protocol("ran a CPU kernel on a GPU".into()))
    }

    /// # Safety
    ///
    /// `args` must suit the kernel, which must keep within the buffers of this call.
    unsafe fn launch(&mut self, _kernel: usize, _args: &[u64], _blocks: u64, _threads: u32) -> Result<(), RunError> {
        Err(RunError::Protocol("launched a GPU kernel on a CPU".into()))
    }

    /// On a GPU, the stream that has been given every launch so far.
    fn stream(&mut self) -> Result<Option<&Stream>, RunError> {
        Ok(None)
    }

    /// # Safety
    ///
    /// `from` must have `bytes` within a buffer of this call, and `host` must have room for them.
    unsafe fn read(&mut self, host: *mut u8, from: *const u8, bytes: usize) -> Result<(), Failure>;

    /// Copies from the host, and is done with `host` when it returns.
    ///
    /// # Safety
    ///
    /// `to` must have room for the bytes, within a buffer of this call.
    unsafe fn write(&mut self, to: *mut u8, host: &[u8]) -> Result<(), RunError>;

    /// # Safety
    ///
    /// Both ranges must be within buffers of this call, and must not overlap.
    unsafe fn copy(&mut self, to: *mut u8, from: *const u8, bytes: usize) -> Result<(), RunError>;

    /// Selects the backend's GPU for this thread, which all the steps of a call need.
    fn enter(&self) -> Result<Option<Entered>, RunError> {
        Ok(None)
    }

    /// Starts the device's own clock, if it has one.
    fn start_clock(&mut self) -> Result<(), RunError> {
        Ok(())
    }

    /// Waits for what has been queued since, and tells how long that took.
    fn read_clock(&mut self) -> Result<Option<Duration>, RunError> {
        Ok(None)
    }

    /// The threads that `parallel` uses.
    fn pool(&mut self) -> Option<&mut Pool> {
        None
    }

    /// Starts to bring the results to the host.
    fn fetch_results(&mut self) -> Result<(), RunError> {
        Ok(())
    }

    /// Waits for all queued work, and reports a check that it failed.
    fn wait(&mut self) -> Result<(), Failure> {
        Ok(())
    }

    /// Hands over the results.
    fn commit(&mut self) -> Vec<Tensor>;

    /// Frees what a call that ran out of memory has left behind, so that it cannot fail a smaller one.
    fn free_buffers(&mut self);

    /// Whether it is safe to free a [`Store`] between calls.
    fn may_free(&self) -> bool {
        true
    }

    /// Between calls, frees working memory.
    fn release(&mut self, unused: Unused);
}

/// A backend for the program's target.
pub(crate) fn start(program: &Program, threads: NonZeroUsize) -> Result<Box<dyn Backend>, RunError> {
    Ok(match program.gpu() {
        Some(resident) => Box::new(gpu::Gpu::new(program, resident)?),
        None => Box::new(cpu::Cpu::new(program, threads)?),
    })
}

fn vacant<T>(count: usize) -> Vec<Option<T>> {
    (0..count).map(|_| None).collect()
}

fn arena_slot<T>(arenas: &mut Vec<Option<T>>, arena: usize) -> &mut Option<T> {
    if arena >= arenas.len() {
        arenas.resize_with(arena + 1, || None);
    }
    &mut arenas[arena]
}

pub(crate) fn of_tensor(name: &str) -> impl FnOnce(TensorError) -> RunError {
    move |cause| RunError::Tensor { name: name.to_owned(), cause }
}
