//! The runtime's side of [`abi`]: enters generated code and serves its requests.

use std::cell::{OnceCell, RefCell};
use std::ffi::c_void;
use std::sync::atomic::AtomicI64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};
use std::{ptr, slice};

use crate::backend::{Backend, Failure};
use crate::cancel::{Canceller, Progress, Stop, Tasks};
use crate::cuda::Entered;
use crate::deferred::{DeferredLaunches, Work};
use crate::manifest::Written;
use crate::memory::Unused;
use crate::ranks::{Traffic, Turn};
use crate::state::States;
use crate::timeline::{Activity, Timeline};
use crate::{Manifest, MemoryError, Program, RankError, RunError, Tensor, abi};

/// Arena numbers are dense, so a larger one is a wild value.
const MAX_ARENAS: usize = 1 << 20;

/// What one kernel has cost while profiling was on.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct KernelTime {
    pub launches: u64,
    /// On a GPU, blocks.
    pub tasks: u64,
    /// Wall-clock time, over all launches.
    pub total: Duration,
}

/// What a session lends to generated code.
pub(crate) struct Resources<'a> {
    pub backend: &'a mut dyn Backend,
    pub states: &'a mut States,
    pub records: &'a mut Records,
}

/// What a session notes of its calls.
#[derive(Default)]
pub(crate) struct Records {
    /// While profiling is on, one item for each kernel of the manifest.
    pub profile: Option<Vec<KernelTime>>,
    pub timeline: Option<Timeline>,
    /// That of each rank, in the last call that succeeded.
    pub traffic: Vec<Traffic>,
    /// These three are filled afresh for each call, and kept only to spare allocations.
    input_addresses: Vec<usize>,
    is_output_made: Vec<bool>,
    deferred: DeferredLaunches,
}

/// What a call holds from before generated code starts until the ranks have agreed on its outcome.
struct Holdings<'a, 't> {
    turn: Option<&'a RefCell<Turn<'t>>>,
    /// On a GPU, its selection, which is given up while a custom op runs.
    entered: &'a RefCell<Option<Entered>>,
    /// Deferred kernels still read the dims through it.
    call: &'a mut Option<abi::Call>,
}

/// What [`abi::Call::context`] points to.
struct Context<'a, 't> {
    program: &'a Program,
    manifest: &'a Manifest,
    /// Raw, because generated code writes to it between services.
    dims: *mut [i64],
    resources: RefCell<Resources<'a>>,
    /// On several ranks, the use of them.
    turn: Option<&'a RefCell<Turn<'t>>>,
    entered: &'a RefCell<Option<Entered>>,
    stop: &'a Stop<'a>,
    runner: &'a Tasks<'a>,
    call_number: u64,
    /// That of a service.
    failure: OnceCell<Failure>,
    /// The only field that kernels, and so other threads, reach.
    failed_check: FailedCheck,
}

/// The first check that failed. It has no lock, because a task may be abandoned while it records one.
#[derive(Default)]
struct FailedCheck {
    /// 0, or else one more than the check's number.
    mark: AtomicI64,
    value: AtomicI64,
    limit: AtomicI64,
}

impl Context<'_, '_> {
    /// As [`Turn::catch_up`].
    fn catch_up(&self) -> Result<(), RankError> {
        self.turn.map_or(Ok(()), |turn| turn.borrow_mut().catch_up())
    }

    fn has_failed(&self) -> bool {
        self.failure.get().is_some() || self.failed_check.mark.load(Relaxed) != 0
    }

    /// A cancelled call may have recorded only a part of a failed check, so a service's failure comes first.
    fn into_failure(self) -> Option<Failure> {
        let FailedCheck { mark, value, limit } = self.failed_check;
        let [mark, value, limit] = [mark, value, limit].map(AtomicI64::into_inner);
        self.failure.into_inner().or((mark != 0).then(|| Failure::Check { check: mark.wrapping_sub(1), value, limit }))
    }
}

impl Records {
    /// Starts any profile and timeline afresh, for the kernels of this manifest.
    pub fn restart(&mut self, manifest: &Manifest) {
        self.profile.iter_mut().for_each(|profile| *profile = vec![KernelTime::default(); manifest.kernels.len()]);
        self.timeline.iter_mut().for_each(|timeline| *timeline = Timeline::new());
    }
}

impl Resources<'_> {
    /// Runs the program, and returns its results.
    ///
    /// # Safety
    ///
    /// `dims` must have an entry for each dim of the manifest, and meet all its conditions. `inputs` must have
    /// a tensor for each user input, of the type and shape that the manifest gives.
    pub unsafe fn call(
        &mut self,
        program: &Program,
        dims: &mut [i64],
        inputs: &mut dyn Iterator<Item = &Tensor>,
        canceller: Canceller,
        progress: &Progress,
    ) -> Result<Vec<Tensor>, RunError> {
        let entered = &RefCell::new(self.backend.enter()?);
        let turn = program.member().map(|member| RefCell::new(member.take_turn(canceller.token())));
        let mut call = None;
        let holdings = Holdings { turn: turn.as_ref(), entered, call: &mut call };
        // SAFETY: the caller vouches for the dims and inputs, and the waits follow whatever happens.
        let outcome = unsafe { self.enter(program, dims, inputs, holdings, canceller, progress) };
        let explained = |failure| explain(failure, program.manifest(), dims);
        let mut outcome = match turn {
            Some(turn) => self.end_on_ranks(turn.into_inner(), outcome, explained),
            // Queued kernels come before whatever stopped the host, and may well be its cause.
            None => self.backend.wait().and(outcome).map_err(explained),
        };
        if let Some(call) = &mut call {
            // The context is gone. Only a kernel that undoes a failed one can fail, and that has been reported.
            call.fail = ignore_failure;
            // SAFETY: the inputs, `dims` and `call` are alive, and the memory plan keeps the buffers of such kernels.
            let finished = unsafe { self.run_deferred(outcome.is_ok()) };
            outcome = outcome.and_then(|()| finished.map_err(|failure| explain(failure, program.manifest(), dims)));
        }
        if outcome.as_ref().is_err_and(RunError::is_out_of_memory) {
            self.backend.free_buffers();
            self.states.release(Unused::ALL);
        }
        outcome?;
        self.states.commit(program);
        Ok(self.backend.commit())
    }

    /// Waits for the backend, and has the ranks agree on the outcome of the call.
    fn end_on_ranks(
        &mut self,
        mut turn: Turn,
        outcome: Result<(), Failure>,
        explained: impl Fn(Failure) -> RunError,
    ) -> Result<(), RunError> {
        if let Err(stuck) = turn.catch_up() {
            // Only the end of the turn frees the kernels. By then their own failure is of no interest.
            let ended = turn.end(outcome.map_err(explained).and(Err(stuck.into())));
            let _ = self.backend.wait();
            return ended.map(drop);
        }
        let kernels = self.backend.wait().inspect_err(|_| turn.take_blame());
        turn.end(kernels.and(outcome).map_err(explained)).map(|traffic| self.records.traffic = traffic)
    }

    /// # Safety
    ///
    /// As for [`DeferredLaunches::run`].
    unsafe fn run_deferred(&mut self, is_success: bool) -> Result<(), Failure> {
        let deferred = std::mem::take(&mut self.records.deferred);
        let due = deferred.due(is_success);
        if !due.is_empty() {
            let mut outcome = Ok(());
            for launch in due {
                // SAFETY: the caller vouches for the buffers.
                let run = |backend: &mut dyn Backend| unsafe { deferred.run(launch, backend) };
                // Each must be undone, even if another meets the bad index that failed the call.
                outcome = outcome.and(match is_success {
                    true => self.run_kernel(launch.kernel as i64, launch.tasks, run),
                    false => Ok(run(&mut *self.backend)?),
                });
            }
            let fetched = if is_success { self.backend.fetch_results() } else { Ok(()) };
            self.backend.wait().and(outcome).and(fetched.map_err(Failure::from))?;
        }
        self.records.deferred = deferred;
        Ok(())
    }

    /// # Safety
    ///
    /// As for [`Self::call`]. The caller must then wait for the backend.
    unsafe fn enter(
        &mut self,
        program: &Program,
        dims: *mut [i64],
        inputs: &mut dyn Iterator<Item = &Tensor>,
        Holdings { turn, entered, call }: Holdings,
        canceller: Canceller,
        progress: &Progress,
    ) -> Result<(), Failure> {
        let begun = turn.map_or(Ok(()), |turn| turn.borrow_mut().begin());
        self.records.input_addresses.clear();
        self.records.is_output_made.clear();
        self.records.is_output_made.extend(program.manifest().outputs.iter().map(|it| it.written == Written::InPlace));
        self.records.deferred.clear();
        let mut lent = Vec::new();
        let inputs = &mut inputs
            .inspect(|tensor| lent.extend(tensor.is_lent_for_writing.then(|| tensor.bytes().as_ptr().addr())));
        // SAFETY: the tensors are borrowed until the caller has waited.
        let environment =
            unsafe { self.backend.begin(progress.latest_call(), inputs, &mut self.records.input_addresses) }?;
        // Only now, because the caller's wait needs the backend to have begun.
        begun?;
        // SAFETY: generated code has yet to start, so nothing writes to the dims.
        let first_dims = unsafe { &*dims };
        self.states.begin(program, &mut *self.backend, first_dims, &mut self.records.input_addresses)?;
        self.protect_inputs(program, first_dims, &lent)?;
        let (inputs, weights) = (self.records.input_addresses.as_ptr().cast(), self.backend.weights());
        let peers = turn.map(|turn| || turn.borrow_mut().is_called_off());
        let stop = &Stop::new(canceller, peers.as_ref().map(|peers| peers as _), progress);
        let should_abandon = || stop.is_requested();
        let runner = &Tasks::new(&should_abandon);
        let context = Context {
            program,
            manifest: program.manifest(),
            dims,
            resources: RefCell::new(Resources {
                backend: &mut *self.backend,
                states: self.states,
                records: self.records,
            }),
            turn,
            entered,
            stop,
            runner,
            call_number: progress.latest_call(),
            failure: OnceCell::new(),
            failed_check: FailedCheck::default(),
        };
        let call = call.insert(abi::Call {
            context: ptr::from_ref(&context).cast_mut().cast(),
            dims: dims.cast(),
            inputs,
            weights,
            threads: environment.threads as i64,
            parallel,
            reserve,
            output,
            fail,
            fault: environment.fault,
            launch,
            read,
            copy,
            sync_shape,
            start_transfer,
            wait_transfer,
            custom,
        });
        // SAFETY: the caller vouches for the dims and inputs, and the rest of `call` outlives the call.
        let status = runner.scope(|| unsafe { program.code()(call) });
        if let Some(failure) = context.into_failure() {
            return Err(failure);
        }
        if status != 0 {
            return Err(RunError::Protocol(format!("failed with {status} and gave no reason")).into());
        }
        match self.records.is_output_made.iter().position(|is_made| !is_made) {
            Some(index) => Err(RunError::Protocol(format!("did not make output {index}")).into()),
            None => {
                // A copy to the host waits for the kernels.
                turn.map_or(Ok(()), |turn| turn.borrow_mut().catch_up())?;
                Ok(self.backend.fetch_results()?)
            }
        }
    }

    /// Gives generated code a copy of each user input that it writes over, unless that is `lent` at its address. The
    /// copy is the output.
    fn protect_inputs(&mut self, program: &Program, dims: &[i64], lent: &[usize]) -> Result<(), RunError> {
        let manifest = program.manifest();
        for (index, output) in manifest.outputs.iter().enumerate().filter(|(_, it)| it.written == Written::InPlace) {
            let Some(position) = output.updates.filter(|&input| manifest.inputs[input].state.is_none()) else {
                continue;
            };
            let (input, address) = (&manifest.inputs[position], &mut self.records.input_addresses[position]);
            if program.gpu().is_none() && lent.contains(address) {
                self.backend.output(index, vec![0])?;
                continue;
            }
            let shape = manifest.shape_at(&input.name, &input.shape, dims)?;
            let bytes = input.dtype.bytes_for(&shape).expect("the caller holds a tensor of this shape");
            let copy = self.backend.output(index, shape)?;
            // SAFETY: both buffers have this shape, and a valid manifest gives them one type.
            unsafe { self.backend.copy(copy, ptr::with_exposed_provenance(*address), bytes) }?;
            *address = copy.expose_provenance();
        }
        Ok(())
    }

    /// Starts a kernel. While profiling is on, it runs alone and is timed.
    fn run_kernel(
        &mut self,
        kernel_index: i64,
        tasks: u64,
        start: impl FnOnce(&mut dyn Backend) -> Result<(), RunError>,
    ) -> Result<(), Failure> {
        let Some(time) = self.records.profile.as_mut().and_then(|times| times.get_mut(kernel_index as usize)) else {
            return Ok(start(&mut *self.backend)?);
        };
        self.backend.wait()?;
        let started = Instant::now();
        self.backend.start_clock()?;
        start(&mut *self.backend)?;
        let length = self.backend.read_clock()?.unwrap_or_else(|| started.elapsed());
        self.backend.wait()?;
        time.launches += 1;
        time.tasks = time.tasks.saturating_add(tasks);
        time.total += length;
        let activity = Activity::Kernel(kernel_index as usize);
        self.records.timeline.iter_mut().for_each(|timeline| timeline.record(activity, started, length));
        Ok(())
    }

    /// Does `work`, and notes it in the timeline if there is one.
    pub fn timed<T>(&mut self, activity: Activity, work: impl FnOnce(&mut Self) -> T) -> T {
        let started = self.records.timeline.as_ref().map(|_| Instant::now());
        let outcome = work(self);
        self.records
            .timeline
            .iter_mut()
            .zip(started)
            .for_each(|(timeline, started)| timeline.record(activity, started, started.elapsed()));
        outcome
    }
}

fn explain(failure: Failure, manifest: &Manifest, dims: &[i64]) -> RunError {
    let (check, value, limit) = match failure {
        Failure::Error(error) => return error,
        Failure::Check { check, value, limit } => (check, value, limit),
    };
    match index_of("check", check, manifest.checks.len()).map(|index| &manifest.checks[index]) {
        Ok(check) => RunError::Check {
            message: manifest.explain_check(check, value, limit, dims),
            location: check.location.clone(),
        },
        Err(error) => error,
    }
}

fn index_of(what: &str, index: i64, count: usize) -> Result<usize, RunError> {
    let valid = usize::try_from(index).ok().filter(|&index| index < count);
    valid.ok_or_else(|| RunError::Protocol(format!("named {what} {index}, which does not exist")))
}

/// A negative size stands for one that overflowed.
fn byte_count(bytes: i64) -> Result<usize, RunError> {
    usize::try_from(bytes).map_err(|_| RunError::WorkingMemory(MemoryError::Overflow))
}

/// Does one service, and records its failure.
///
/// # Safety
///
/// `context` must be that of the current call, on the thread that entered it.
unsafe fn serve<T>(
    context: *mut c_void,
    service: impl FnOnce(&Context, &mut Resources) -> Result<T, Failure>,
) -> Option<T> {
    // SAFETY: the caller vouches for the context.
    let context = unsafe { &*context.cast::<Context>() };
    // After a failed check, later work could act on the very value that was refused.
    if context.has_failed() {
        return None;
    }
    // Every turn of a loop asks for a service, to read its condition.
    if context.stop.is_requested() {
        context.failure.get_or_init(|| RunError::Cancelled.into());
        return None;
    }
    match service(context, &mut context.resources.borrow_mut()) {
        Ok(value) => (!context.has_failed()).then_some(value),
        Err(failure) => {
            context.failure.get_or_init(|| failure);
            None
        }
    }
}

fn status(served: Option<()>) -> i32 {
    served.is_none().into()
}

unsafe extern "C" fn parallel(
    context: *mut c_void,
    kernel: abi::Kernel,
    args: *const u8,
    tasks: i64,
    scratch_bytes: i64,
    kernel_index: i64,
) -> i32 {
    let tasks = tasks.max(0) as u64;
    let service = |context: &Context, resources: &mut Resources| {
        context.turn.map_or(Ok(()), |turn| turn.borrow_mut().advance())?;
        let listed = context.manifest.kernels.get(kernel_index as usize);
        if let Some(deferred) = listed.and_then(|listed| listed.deferred).filter(|_| tasks > 0) {
            let scratch_bytes = byte_count(scratch_bytes)?;
            resources.backend.reserve_scratch(tasks, scratch_bytes)?;
            // SAFETY: the manifest says how many words generated code passes.
            let words = unsafe { slice::from_raw_parts(args.cast(), deferred.words) };
            let work = Work::Cpu { kernel, scratch_bytes };
            resources.records.deferred.note(kernel_index as usize, work, tasks, words, deferred);
            return Ok(());
        }
        resources.run_kernel(kernel_index, tasks, |backend| match tasks {
            0 => Ok(()),
            // SAFETY: generated code vouches for its own kernel.
            _ => unsafe {
                backend.parallel(kernel, args, tasks, byte_count(scratch_bytes)?, context.runner, context.stop)
            },
        })
    };
    // SAFETY: generated code passes back the context of the current call.
    status(unsafe { serve(context, service) })
}

unsafe extern "C" fn launch(
    context: *mut c_void,
    kernel_index: i64,
    args: *const u64,
    words: i64,
    blocks: i64,
    threads: i64,
) -> i32 {
    let service = |context: &Context, resources: &mut Resources| {
        let kernel = index_of("kernel", kernel_index, context.manifest.kernels.len())?;
        let (Ok(blocks @ 1..), Ok(threads @ 1..)) = (u64::try_from(blocks), u32::try_from(threads)) else {
            return Err(RunError::Protocol(format!("launched {blocks} blocks of {threads} threads")).into());
        };
        // SAFETY: generated code vouches for its own arguments.
        let args = if words > 0 { unsafe { slice::from_raw_parts(args, words as usize) } } else { &[] };
        if let Some(deferred) = context.manifest.kernels[kernel].deferred {
            resources.records.deferred.note(kernel, Work::Gpu { threads }, blocks, args, deferred);
            return Ok(());
        }
        match resources.records.profile {
            Some(_) => context.catch_up(),
            None => context.turn.map_or(Ok(()), |turn| turn.borrow_mut().pace()),
        }?;
        // SAFETY: generated code vouches for its own kernel.
        resources.run_kernel(kernel_index, blocks, |backend| unsafe { backend.launch(kernel, args, blocks, threads) })
    };
    // SAFETY: generated code passes back the context of the current call.
    status(unsafe { serve(context, service) })
}

unsafe extern "C" fn reserve(context: *mut c_void, arena: i64, bytes: i64) -> *mut u8 {
    let service = |_: &Context, resources: &mut Resources| {
        Ok(resources.backend.reserve(index_of("arena", arena, MAX_ARENAS)?, byte_count(bytes)?)?)
    };
    // SAFETY: generated code passes back the context of the current call.
    unsafe { serve(context, service) }.unwrap_or_default()
}

unsafe extern "C" fn output(context: *mut c_void, index: i64) -> *mut u8 {
    let service = |context @ Context { program, manifest, dims, call_number, .. }: &Context,
                   resources: &mut Resources| {
        let index = index_of("output", index, manifest.outputs.len())?;
        let output = &manifest.outputs[index];
        // SAFETY: only host code writes the dims, and it is waiting for this service.
        let shape = manifest.shape_at(&output.name, &output.shape, unsafe { &**dims })?;
        // The backend may wait for the kernels that write to the buffer that it replaces.
        if std::mem::replace(&mut resources.records.is_output_made[index], true) {
            context.catch_up()?;
        }
        Ok(match output.updates.and_then(|input| manifest.inputs[input].state) {
            Some(_) => resources.states.output(program, &mut *resources.backend, (index, shape), *call_number),
            None => resources.backend.output(index, shape),
        }?)
    };
    // SAFETY: generated code passes back the context of the current call.
    unsafe { serve(context, service) }.unwrap_or_default()
}

unsafe extern "C" fn read(context: *mut c_void, host: *mut u8, device: *const u8, bytes: i64) -> i32 {
    let service = |context: &Context, resources: &mut Resources| {
        context.catch_up()?;
        // SAFETY: generated code vouches for both ranges.
        unsafe { resources.backend.read(host, device, byte_count(bytes)?) }
    };
    // SAFETY: generated code passes back the context of the current call.
    status(unsafe { serve(context, service) })
}

unsafe extern "C" fn copy(context: *mut c_void, to: *mut u8, from: *const u8, bytes: i64) -> i32 {
    let bytes = if ptr::eq(to, from) { 0 } else { bytes };
    // SAFETY: generated code passes back the context of the current call, and vouches for both ranges.
    status(unsafe { serve(context, |_, resources| Ok(resources.backend.copy(to, from, byte_count(bytes)?)?)) })
}

/// Does one service for a transfer.
///
/// # Safety
///
/// As for [`serve`].
unsafe fn serve_transfer(
    context: *mut c_void,
    transfer: i64,
    service: impl FnOnce(&Context, &mut Resources, &mut Turn, usize) -> Result<(), Failure>,
) -> i32 {
    let service = |context: &Context, resources: &mut Resources| {
        let index = index_of("transfer", transfer, context.manifest.transfers.len())?;
        let turn = context.turn.expect("only a program for several ranks has transfers");
        resources
            .timed(Activity::Transfer(index), |resources| service(context, resources, &mut turn.borrow_mut(), index))
    };
    // SAFETY: the caller vouches for the context.
    status(unsafe { serve(context, service) })
}

unsafe extern "C" fn sync_shape(context: *mut c_void, transfer: i64) -> i32 {
    // SAFETY: generated code passes back the context of the current call, and leaves the dims alone while it waits.
    unsafe {
        serve_transfer(context, transfer, |context, _, turn, index| {
            Ok(turn.sync_shape(context.manifest, index, &mut *context.dims)?)
        })
    }
}

unsafe extern "C" fn start_transfer(context: *mut c_void, transfer: i64, operand: *const u8, result: *mut u8) -> i32 {
    let buffers = [operand.expose_provenance(), result.expose_provenance()];
    // SAFETY: as in `sync_shape`. Generated code vouches for the buffers, and `call` ends the turn before any is freed.
    unsafe {
        serve_transfer(context, transfer, |context, resources, turn, index| {
            Ok(turn.start(context.manifest, index, &*context.dims, buffers, resources.backend.stream()?)?)
        })
    }
}

unsafe extern "C" fn wait_transfer(context: *mut c_void, transfer: i64) -> i32 {
    let service = |_: &Context, resources: &mut Resources, turn: &mut Turn, index| {
        turn.wait(index, resources.backend.stream()?)?;
        // A timeline shows how long the transfer took.
        Ok(resources.records.timeline.as_ref().map_or(Ok(()), |_| turn.catch_up())?)
    };
    // SAFETY: generated code passes back the context of the current call.
    unsafe { serve_transfer(context, transfer, service) }
}

unsafe extern "C" fn custom(context: *mut c_void, site: i64, buffers: *mut *mut u8) -> i32 {
    let service = |context @ Context { program, manifest, dims, entered, .. }: &Context, resources: &mut Resources| {
        context.catch_up()?;
        let index = index_of("custom call", site, manifest.custom_calls.len())?;
        let site = &manifest.custom_calls[index];
        // SAFETY: generated code vouches for the buffers, and leaves the dims alone while it waits for this service.
        resources.timed(Activity::Custom(index), |resources| unsafe {
            crate::custom::perform(
                program,
                site,
                &mut *resources.backend,
                &mut entered.borrow_mut(),
                &mut **dims,
                buffers,
            )
        })
    };
    // SAFETY: generated code passes back the context of the current call.
    status(unsafe { serve(context, service) })
}

extern "C" fn ignore_failure(_: *mut c_void, _: i64, _: i64, _: i64) {}

unsafe extern "C" fn fail(context: *mut c_void, check: i64, value: i64, limit: i64) {
    // SAFETY: generated code passes back the context of the current call, and this field is `Sync`.
    let failed = unsafe { &(*context.cast::<Context>()).failed_check };
    if failed.mark.compare_exchange(0, check.wrapping_add(1), Relaxed, Relaxed).is_ok() {
        failed.value.store(value, Relaxed);
        failed.limit.store(limit, Relaxed);
    }
}
