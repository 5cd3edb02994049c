//! One call: what comes before generated code runs, and what is done once its outcome is known.

use std::cell::{OnceCell, RefCell};
use std::ptr;

use super::callbacks::{self, Context, FailedCheck};
use super::{Resources, index_of};
use crate::backend::{Backend, Failure};
use crate::cancel::{Canceller, Progress, Stop, Tasks};
use crate::cuda::Entered;
use crate::manifest::Written;
use crate::memory::Unused;
use crate::ranks::Turn;
use crate::{Manifest, Program, RunError, Tensor, abi};

/// What a call holds from before generated code starts until the ranks have agreed on its outcome.
struct Holdings<'a, 't> {
    turn: Option<&'a RefCell<Turn<'t>>>,
    /// On a GPU, its selection, which is given up while a custom op runs.
    entered: &'a RefCell<Option<Entered>>,
    /// Deferred kernels still read the dims through it.
    call: &'a mut Option<abi::Call>,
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
        let turn = program.member().map(|member| RefCell::new(member.take_turn(program.position(), canceller.token())));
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
            call.fail = callbacks::ignore_failure;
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
    /// As for [`DeferredLaunches::run`](crate::deferred::DeferredLaunches::run).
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
            parallel: callbacks::parallel,
            reserve: callbacks::reserve,
            output: callbacks::output,
            fail: callbacks::fail,
            fault: environment.fault,
            launch: callbacks::launch,
            read: callbacks::read,
            copy: callbacks::copy,
            sync_shape: callbacks::sync_shape,
            start_transfer: callbacks::start_transfer,
            wait_transfer: callbacks::wait_transfer,
            custom: callbacks::custom,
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
