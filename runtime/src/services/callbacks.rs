//! The functions that generated code calls, through [`abi::Call`].

use std::cell::{OnceCell, RefCell};
use std::ffi::c_void;
use std::sync::atomic::AtomicI64;
use std::sync::atomic::Ordering::Relaxed;
use std::{ptr, slice};

use super::{Resources, index_of};
use crate::backend::Failure;
use crate::cancel::{Stop, Tasks};
use crate::cuda::Entered;
use crate::deferred::Work;
use crate::ranks::Turn;
use crate::timeline::Activity;
use crate::{Manifest, MemoryError, Program, RankError, RunError, abi};

/// Arena numbers are dense, so a larger one is a wild value.
const MAX_ARENAS: usize = 1 << 20;

/// What [`abi::Call::context`] points to.
pub(super) struct Context<'a, 't> {
    pub program: &'a Program,
    pub manifest: &'a Manifest,
    /// Raw, because generated code writes to it between services.
    pub dims: *mut [i64],
    pub resources: RefCell<Resources<'a>>,
    /// On several ranks, the use of them.
    pub turn: Option<&'a RefCell<Turn<'t>>>,
    pub entered: &'a RefCell<Option<Entered>>,
    pub stop: &'a Stop<'a>,
    pub runner: &'a Tasks<'a>,
    pub call_number: u64,
    /// That of a service.
    pub failure: OnceCell<Failure>,
    /// The only field that kernels, and so other threads, reach.
    pub failed_check: FailedCheck,
}

/// The first check that failed. It has no lock, because a task may be abandoned while it records one.
#[derive(Default)]
pub(super) struct FailedCheck {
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
    pub fn into_failure(self) -> Option<Failure> {
        let FailedCheck { mark, value, limit } = self.failed_check;
        let [mark, value, limit] = [mark, value, limit].map(AtomicI64::into_inner);
        self.failure.into_inner().or((mark != 0).then(|| Failure::Check { check: mark.wrapping_sub(1), value, limit }))
    }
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

pub(super) unsafe extern "C" fn parallel(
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

pub(super) unsafe extern "C" fn launch(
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

pub(super) unsafe extern "C" fn reserve(context: *mut c_void, arena: i64, bytes: i64) -> *mut u8 {
    let service = |_: &Context, resources: &mut Resources| {
        Ok(resources.backend.reserve(index_of("arena", arena, MAX_ARENAS)?, byte_count(bytes)?)?)
    };
    // SAFETY: generated code passes back the context of the current call.
    unsafe { serve(context, service) }.unwrap_or_default()
}

pub(super) unsafe extern "C" fn output(context: *mut c_void, index: i64) -> *mut u8 {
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

pub(super) unsafe extern "C" fn read(context: *mut c_void, host: *mut u8, device: *const u8, bytes: i64) -> i32 {
    let service = |context: &Context, resources: &mut Resources| {
        context.catch_up()?;
        // SAFETY: generated code vouches for both ranges.
        unsafe { resources.backend.read(host, device, byte_count(bytes)?) }
    };
    // SAFETY: generated code passes back the context of the current call.
    status(unsafe { serve(context, service) })
}

pub(super) unsafe extern "C" fn copy(context: *mut c_void, to: *mut u8, from: *const u8, bytes: i64) -> i32 {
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

pub(super) unsafe extern "C" fn sync_shape(context: *mut c_void, transfer: i64) -> i32 {
    // SAFETY: generated code passes back the context of the current call, and leaves the dims alone while it waits.
    unsafe {
        serve_transfer(context, transfer, |context, _, turn, index| {
            Ok(turn.sync_shape(context.manifest, index, &mut *context.dims)?)
        })
    }
}

pub(super) unsafe extern "C" fn start_transfer(
    context: *mut c_void,
    transfer: i64,
    operand: *const u8,
    result: *mut u8,
) -> i32 {
    let buffers = [operand.expose_provenance(), result.expose_provenance()];
    // SAFETY: as in `sync_shape`. Generated code vouches for the buffers, and `call` ends the turn before any is freed.
    unsafe {
        serve_transfer(context, transfer, |context, resources, turn, index| {
            Ok(turn.start(context.manifest, index, &*context.dims, buffers, resources.backend.stream()?)?)
        })
    }
}

pub(super) unsafe extern "C" fn wait_transfer(context: *mut c_void, transfer: i64) -> i32 {
    let service = |_: &Context, resources: &mut Resources, turn: &mut Turn, index| {
        turn.wait(index, resources.backend.stream()?)?;
        // A timeline shows how long the transfer took.
        Ok(resources.records.timeline.as_ref().map_or(Ok(()), |_| turn.catch_up())?)
    };
    // SAFETY: generated code passes back the context of the current call.
    unsafe { serve_transfer(context, transfer, service) }
}

pub(super) unsafe extern "C" fn custom(context: *mut c_void, site: i64, buffers: *mut *mut u8) -> i32 {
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

pub(super) extern "C" fn ignore_failure(_: *mut c_void, _: i64, _: i64, _: i64) {}

pub(super) unsafe extern "C" fn fail(context: *mut c_void, check: i64, value: i64, limit: i64) {
    // SAFETY: generated code passes back the context of the current call, and this field is `Sync`.
    let failed = unsafe { &(*context.cast::<Context>()).failed_check };
    if failed.mark.compare_exchange(0, check.wrapping_add(1), Relaxed, Relaxed).is_ok() {
        failed.value.store(value, Relaxed);
        failed.limit.store(limit, Relaxed);
    }
}
