//! Where a session's buffers live and its kernels run.

mod cpu;
mod gpu;

use std::num::NonZeroUsize;

pub(crate) use cpu::start_pool;

use crate::cancel::{Stop, Tasks};
use crate::cuda::Entered;
use crate::memory::Unused;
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

/// What [`abi::Call`] says of a backend.
pub(crate) struct Environment {
    pub weights: *const u8,
    pub fault: *mut u8,
    pub threads: usize,
}

/// The memory, state and processors of one session. Inputs and outputs are numbered as in the manifest.
///
/// A call is `begin`, the services of [`abi::Call`], `fetch_results`, `wait` and `commit`. One that fails goes
/// straight to `wait`, and ends there.
pub(crate) trait Backend: Send + Sync {
    /// Starts call number `call`. Appends the exposed address of every input to `addresses`.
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

    fn reserve(&mut self, arena: usize, bytes: usize) -> Result<*mut u8, RunError>;

    fn output(&mut self, index: usize, shape: Vec<usize>) -> Result<*mut u8, RunError>;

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

    /// Makes the new state current, and hands over the results.
    fn commit(&mut self) -> Vec<Tensor>;

    /// Frees what a call that ran out of memory has left behind, so that it cannot fail a smaller one.
    fn free_buffers(&mut self);

    /// Between calls, frees working memory.
    fn release(&mut self, unused: Unused);

    fn reset_state(&mut self) -> Result<(), RunError>;

    /// `value` has the type and shape of the input, which is state.
    fn set_state(&mut self, input: usize, value: &Tensor) -> Result<(), RunError>;

    /// A copy of an input's current value, if it is state.
    fn state(&self, input: usize) -> Result<Option<Tensor>, RunError>;
}

/// A backend for the program's target, whose state is yet to be reset.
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

fn of_tensor(name: &str) -> impl FnOnce(TensorError) -> RunError {
    move |cause| RunError::Tensor { name: name.to_owned(), cause }
}
