//! The runtime's side of [`abi`]: enters generated code and serves its requests.

use std::cell::RefCell;
use std::ffi::c_void;
use std::ptr;
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use crate::abi::{self, ALIGNMENT};
use crate::memory::{Block, Recycler};
use crate::pool::{Job, Pool};
use crate::{Manifest, MemoryError, Program, RunError, Tensor};

/// Arena numbers are dense, so a larger one is a wild value.
const MAX_ARENAS: usize = 1 << 20;

/// What one kernel has cost while profiling was on.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct KernelTime {
    pub launches: u64,
    pub tasks: u64,
    /// Wall-clock time, over all launches.
    pub total: Duration,
}

/// What a session lends to generated code.
pub(crate) struct Resources {
    pool: Pool,
    scratch: Option<Block>,
    arenas: Vec<Option<Block>>,
    recycler: Arc<Recycler>,
    /// One slot for each output of the manifest.
    pub outputs: Vec<Option<Tensor>>,
    /// One entry for each kernel of the manifest, or none when profiling is off.
    pub profile: Vec<KernelTime>,
}

enum Failure {
    Check { check: i64, value: i64, limit: i64 },
    Service(RunError),
}

/// What [`abi::Call::context`] points to.
struct Context<'a> {
    manifest: &'a Manifest,
    /// Raw, because generated code writes to it between services.
    dims: *const [i64],
    resources: RefCell<&'a mut Resources>,
    /// The only field that kernels, and so other threads, reach.
    failure: OnceLock<Failure>,
}

impl Resources {
    pub fn new(pool: Pool, outputs: usize) -> Self {
        Self {
            pool,
            scratch: None,
            arenas: Vec::new(),
            // Room for the results of two calls, which a caller often holds at once, and some other sizes.
            recycler: Arc::new(Recycler::new(2 * outputs + 2)),
            outputs: (0..outputs).map(|_| None).collect(),
            profile: Vec::new(),
        }
    }

    /// Runs the program, which on success has filled every slot of `self.outputs`.
    ///
    /// # Safety
    ///
    /// `dims` must have an entry for each dim of the manifest, and meet all its conditions. `inputs` must hold
    /// the exposed address of a live tensor for each input, of the type and shape that the manifest gives.
    pub unsafe fn call(
        &mut self,
        program: &Program,
        dims: &mut [i64],
        inputs: &[usize],
    ) -> Result<(), RunError> {
        let manifest = program.manifest();
        self.outputs.fill_with(|| None);
        let threads = self.pool.threads() as i64;
        let raw_dims = ptr::from_mut(dims);
        let context =
            Context { manifest, dims: raw_dims, resources: RefCell::new(self), failure: OnceLock::new() };
        let call = abi::Call {
            context: ptr::from_ref(&context).cast_mut().cast(),
            dims: raw_dims.cast(),
            inputs: inputs.as_ptr().cast(),
            weights: program.weights().as_ptr(),
            threads,
            parallel,
            reserve,
            output,
            fail,
            fault: ptr::null_mut(),
            launch,
            read: copy,
            copy,
        };
        // SAFETY: the caller vouches for the dims and inputs, and the rest of `call` outlives the call.
        let status = unsafe { program.entry()(&call) };
        match context.failure.into_inner() {
            Some(Failure::Service(error)) => Err(error),
            Some(Failure::Check { check, value, limit }) => {
                let check = &manifest.checks[index_of("check", check, manifest.checks.len())?];
                let message = manifest.explain_check(check, value, limit, dims);
                Err(RunError::Check { message, location: check.location.clone() })
            }
            None if status != 0 => {
                Err(RunError::Protocol(format!("failed with {status} and gave no reason")))
            }
            None => match self.outputs.iter().position(Option::is_none) {
                Some(index) => Err(RunError::Protocol(format!("did not make output {index}"))),
                None => Ok(()),
            },
        }
    }

    /// # Safety
    ///
    /// It must be sound to run the tasks `0..tasks` of `kernel` at once, each with `scratch_bytes` of scratch.
    unsafe fn launch(
        &mut self,
        kernel: abi::Kernel,
        args: *const u8,
        tasks: i64,
        scratch_bytes: i64,
    ) -> Result<(), MemoryError> {
        if tasks <= 0 {
            return Ok(());
        }
        let threads = if tasks == 1 { 1 } else { self.pool.threads() };
        let scratch_bytes = usize::try_from(scratch_bytes)
            .ok()
            .and_then(|bytes| bytes.next_multiple_of(ALIGNMENT).checked_mul(threads))
            .ok_or(MemoryError::Overflow)?;
        let block = grow(&mut self.scratch, scratch_bytes, &self.recycler)?;
        // Taken from the capacity, so that each thread finds its scratch in its cache from kernel to kernel.
        let scratch_stride = block.capacity() / threads / ALIGNMENT * ALIGNMENT;
        let scratch = block.as_mut_ptr();
        // SAFETY: the caller vouches for the kernel, and each thread's scratch is its own and large enough.
        unsafe {
            if threads == 1 {
                (0..tasks).for_each(|task| kernel(args, task, scratch));
            } else {
                self.pool.run(Job { kernel, args, scratch, scratch_stride, first_task: 0 }, tasks as u64);
            }
        }
        Ok(())
    }

    fn reserve(&mut self, arena: i64, bytes: i64) -> Result<*mut u8, RunError> {
        let arena = index_of("arena", arena, MAX_ARENAS)?;
        let bytes = usize::try_from(bytes).map_err(|_| RunError::WorkingMemory(MemoryError::Overflow))?;
        if arena >= self.arenas.len() {
            self.arenas.resize_with(arena + 1, || None);
        }
        grow(&mut self.arenas[arena], bytes, &self.recycler)
            .map(Block::as_mut_ptr)
            .map_err(RunError::WorkingMemory)
    }

    fn output(&mut self, manifest: &Manifest, index: i64, dims: &[i64]) -> Result<*mut u8, RunError> {
        let index = index_of("output", index, manifest.outputs.len())?;
        let output = &manifest.outputs[index];
        self.outputs[index] = None;
        let tensor = Tensor::recycled(output.dtype, manifest.output_shape(output, dims)?, &self.recycler)
            .map_err(|cause| RunError::Tensor { name: output.name.clone(), cause })?;
        Ok(self.outputs[index].insert(tensor).as_mut_ptr())
    }
}

/// Makes `slot` hold at least `bytes`. A block that is too small is freed before its successor is made.
fn grow<'a>(
    slot: &'a mut Option<Block>,
    bytes: usize,
    recycler: &Recycler,
) -> Result<&'a mut Block, MemoryError> {
    slot.take_if(|block| block.capacity() < bytes);
    match slot {
        Some(block) => Ok(block),
        None => Ok(slot.insert(recycler.allocate(bytes)?)),
    }
}

fn index_of(what: &str, index: i64, count: usize) -> Result<usize, RunError> {
    let valid = usize::try_from(index).ok().filter(|&index| index < count);
    valid.ok_or_else(|| RunError::Protocol(format!("named {what} {index}, which does not exist")))
}

impl Context<'_> {
    fn record(&self, error: RunError) {
        self.failure.get_or_init(|| Failure::Service(error));
    }

    fn pointer_or_null(&self, result: Result<*mut u8, RunError>) -> *mut u8 {
        result.map_err(|error| self.record(error)).unwrap_or(ptr::null_mut())
    }
}

unsafe extern "C" fn parallel(
    context: *mut c_void,
    kernel: abi::Kernel,
    args: *const u8,
    tasks: i64,
    scratch_bytes: i64,
    kernel_index: i64,
) -> i32 {
    // SAFETY: generated code passes back the context of the current call.
    let context = unsafe { &*context.cast::<Context>() };
    // After a failed check, a later kernel could act on the very value that was refused.
    if context.failure.get().is_some() {
        return 1;
    }
    let mut resources = context.resources.borrow_mut();
    let start = (!resources.profile.is_empty()).then(Instant::now);
    // SAFETY: generated code vouches for its own kernel.
    if let Err(error) = unsafe { resources.launch(kernel, args, tasks, scratch_bytes) } {
        context.record(RunError::WorkingMemory(error));
    }
    if let Some(start) = start
        && let Some(time) = resources.profile.get_mut(kernel_index as usize)
    {
        time.launches += 1;
        time.tasks += tasks.max(0) as u64;
        time.total += start.elapsed();
    }
    i32::from(context.failure.get().is_some())
}

unsafe extern "C" fn reserve(context: *mut c_void, arena: i64, bytes: i64) -> *mut u8 {
    // SAFETY: generated code passes back the context of the current call.
    let context = unsafe { &*context.cast::<Context>() };
    context.pointer_or_null(context.resources.borrow_mut().reserve(arena, bytes))
}

unsafe extern "C" fn output(context: *mut c_void, index: i64) -> *mut u8 {
    // SAFETY: generated code passes back the context of the current call.
    let context = unsafe { &*context.cast::<Context>() };
    // SAFETY: no kernel is running, so nothing writes the dims meanwhile.
    let dims = unsafe { &*context.dims };
    context.pointer_or_null(context.resources.borrow_mut().output(context.manifest, index, dims))
}

unsafe extern "C" fn fail(context: *mut c_void, check: i64, value: i64, limit: i64) {
    // SAFETY: generated code passes back the context of the current call, and this field is `Sync`.
    let failure = unsafe { &(*context.cast::<Context>()).failure };
    failure.get_or_init(|| Failure::Check { check, value, limit });
}

unsafe extern "C" fn launch(context: *mut c_void, _: i64, _: *const u64, _: i64, _: i64, _: i64) -> i32 {
    // SAFETY: generated code passes back the context of the current call.
    let context = unsafe { &*context.cast::<Context>() };
    context.record(RunError::Protocol("launched a GPU kernel on the CPU".into()));
    1
}

unsafe extern "C" fn copy(context: *mut c_void, to: *mut u8, from: *const u8, bytes: i64) -> i32 {
    // SAFETY: generated code passes back the context of the current call.
    let context = unsafe { &*context.cast::<Context>() };
    if context.failure.get().is_some() {
        return 1;
    }
    // SAFETY: generated code vouches for both ranges.
    unsafe { ptr::copy(from, to, bytes.max(0) as usize) };
    0
}
