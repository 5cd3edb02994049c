//! Calls a program, and keeps what lives from one call to the next.

use std::borrow::Borrow;
use std::num::NonZeroUsize;
use std::sync::Arc;
use std::time::Duration;

use crate::binder::Binder;
use crate::memory::Unused;
use crate::monitor::Monitored;
use crate::pool::{Guests, Pool};
use crate::services::{KernelTime, Records, Resources};
use crate::stack::with_enough_stack;
use crate::state::{self, SharedStates, States};
use crate::timeline::{Activity, Timeline};
use crate::{CancelToken, Canceller, DeviceTensor, Placed, Program, RunError, Tensor, Traffic, backend};

/// The most threads that a session can have.
pub const MAX_THREADS: usize = 1024;

/// The threads, working memory and state with which a [`Program`] runs, one call at a time.
pub struct Session {
    program: Program,
    monitored: Monitored,
    pub(crate) states: SharedStates,
    records: Records,
    /// One for each entry.
    binders: Vec<Binder>,
    /// Filled afresh for each call, and kept only to spare allocations.
    dims: Vec<i64>,
}

impl Session {
    /// Starts a session that computes on the calling thread and `threads - 1` others, or else on the GPU.
    pub fn new(program: &Program, threads: NonZeroUsize) -> Result<Self, RunError> {
        let mut session = Self::without_state(program, threads)?;
        session.states = States::shared(program);
        session.reset_state()?;
        Ok(session)
    }

    /// It must be given state before a call, if the program has any.
    pub(crate) fn without_state(program: &Program, threads: NonZeroUsize) -> Result<Self, RunError> {
        program.check_custom_ops()?;
        Ok(Self {
            program: program.clone(),
            monitored: Monitored::new(backend::start(program, threads)?),
            states: SharedStates::default(),
            records: Records::default(),
            binders: program.catalog().manifests().map(Binder::new).collect(),
            dims: Vec::new(),
        })
    }

    /// It stands for the entry that [`run`](Self::run) calls.
    pub fn program(&self) -> &Program {
        &self.program
    }

    /// Makes later calls run the entry called `name`, on the same state. A profile starts again.
    pub fn select_entry(&mut self, name: &str) -> Result<(), RunError> {
        self.select(&self.program.entry(name)?);
        Ok(())
    }

    /// `entry` is one of this session's program.
    pub(crate) fn select(&mut self, entry: &Program) {
        if entry.position() != self.program.position() {
            self.program = entry.clone();
            self.monitored.lock().backend.select(entry);
            self.records.restart(entry.manifest());
        }
    }

    /// Runs the program on one tensor for each of [`user_inputs`](crate::Manifest::user_inputs), and returns
    /// one for each of [`results`](crate::Manifest::results).
    ///
    /// An input of another type is converted as by [`Tensor::convert`].
    ///
    /// On several ranks, every rank must make the call or [`serve`](Self::serve) it. Only rank 0 has inputs and
    /// results, unless the program was compiled for local inputs.
    pub fn run(&mut self, inputs: &[impl Borrow<Tensor>]) -> Result<Vec<Tensor>, RunError> {
        self.run_with(inputs, Canceller::Never)
    }

    /// As [`run`](Self::run), but fails with [`RunError::Cancelled`] within a few tenths of a second once `token` is
    /// cancelled. The state is then as it was, and the session can be used again.
    ///
    /// A custom op that is running, and kernels that a GPU has been given, are waited for. On several ranks, the
    /// token of any one stops them all.
    pub fn run_cancellable(
        &mut self,
        inputs: &[impl Borrow<Tensor>],
        token: &CancelToken,
    ) -> Result<Vec<Tensor>, RunError> {
        self.run_with(inputs, Canceller::Token(token))
    }

    #[doc(hidden)]
    pub fn run_with(&mut self, inputs: &[impl Borrow<Tensor>], canceller: Canceller) -> Result<Vec<Tensor>, RunError> {
        with_enough_stack(|| self.call(inputs, None, canceller))
    }

    /// As [`run`](Self::run), but the results stay on the program's GPU, and inputs may be there already. Those must have
    /// just the types that the program takes.
    ///
    /// The call runs after all that is queued on `stream`, a `CUstream` or `cudaStream_t` of that GPU, and returns once it
    /// is done.
    ///
    /// # Safety
    ///
    /// `stream` must be alive, or be 0 for the default stream.
    pub unsafe fn run_on_device(
        &mut self,
        inputs: &[Placed<'_>],
        stream: usize,
        token: Option<&CancelToken>,
    ) -> Result<Vec<DeviceTensor>, RunError> {
        // SAFETY: the two ask the same.
        unsafe { self.run_on_device_with(inputs, stream, token.map_or(Canceller::Never, Canceller::Token)) }
    }

    /// # Safety
    ///
    /// As for [`Self::run_on_device`].
    #[doc(hidden)]
    pub unsafe fn run_on_device_with(
        &mut self,
        inputs: &[Placed<'_>],
        stream: usize,
        canceller: Canceller,
    ) -> Result<Vec<DeviceTensor>, RunError> {
        if self.program.gpu().is_none() || self.program.member().is_some() {
            return Err(RunError::NotOnOneGpu);
        }
        let inputs: Vec<_> = inputs.iter().map(|input| input.tensor()).collect();
        let results = with_enough_stack(|| self.call(&inputs, Some(stream), canceller))?;
        Ok(results.into_iter().map(DeviceTensor).collect())
    }

    /// With the caller's `stream`, the results stay on the device.
    fn call(
        &mut self,
        inputs: &[impl Borrow<Tensor>],
        stream: Option<usize>,
        canceller: Canceller,
    ) -> Result<Vec<Tensor>, RunError> {
        let converted = match (self.admit(inputs), self.program.member()) {
            (Err(error), Some(member)) => return Err(member.call_off(self.program.position(), error)),
            (admitted, _) => admitted?,
        };
        let mut converted = converted.iter();
        let given = self.program.manifest().user_inputs().zip(inputs.iter().map(Borrow::borrow));
        let mut typed = given.filter_map(|(input, tensor)| {
            if tensor.element_type() == input.element_type() { Some(tensor) } else { converted.next() }
        });
        let mut locked = self.monitored.lock_for_call();
        let progress = self.monitored.progress();
        progress.begin_call();
        let earlier_calls = progress.latest_call() - 1;
        if earlier_calls > 0 && earlier_calls.is_multiple_of(Unused::PERIOD) {
            locked.release(Unused::large_after(earlier_calls - Unused::PERIOD));
        }
        locked.states = Arc::downgrade(&self.states);
        let (backend, states) = (&mut locked.backend, &mut *state::lock(&self.states));
        // SAFETY: the caller of `run_on_device` vouches for the stream.
        unsafe { backend.follow(stream) };
        // SAFETY: `admit` has checked the number of inputs and their shapes, and their types are now right.
        Resources { backend: &mut **backend, states, records: &mut self.records }
            .timed(Activity::Call, |resources| unsafe {
                resources.call(&self.program, &mut self.dims, &mut typed, canceller, progress)
            })
    }

    pub(crate) fn is_in_use(&self) -> bool {
        self.monitored.is_in_use()
    }

    pub(crate) fn release_large_buffers(&mut self) {
        self.monitored.lock().release(Unused::large_after(self.monitored.progress().latest_call()));
    }

    /// On a rank other than 0, takes part in each call that rank 0 makes of any entry. Returns when a call
    /// fails, or when rank 0 goes on to another step of its [`Ranks`](crate::Ranks), such as finishing.
    ///
    /// `patience` is the time limit of the wait for each call. On rank 0 there is nothing to serve.
    pub fn serve(&mut self, patience: Duration) -> Result<(), RunError> {
        while let Some(member) = self.program.member().filter(|member| member.is_worker())
            && let Some(entry) = member.called_entry(self.binders.len(), patience)?
        {
            self.select(&self.program.at(entry));
            self.run(&[] as &[Tensor])?;
        }
        Ok(())
    }

    /// On several ranks, what each exchanged in the last call that succeeded. Otherwise empty.
    pub fn traffic(&self) -> &[Traffic] {
        &self.records.traffic
    }

    /// Checks the inputs and binds the dims. Returns the inputs that had to be converted.
    fn admit(&mut self, inputs: &[impl Borrow<Tensor>]) -> Result<Vec<Tensor>, RunError> {
        self.bind_dims(inputs)?;
        let given = self.program.manifest().user_inputs().zip(inputs.iter().map(Borrow::borrow));
        let mistyped = given.filter(|(input, tensor)| tensor.element_type() != input.element_type());
        let converted = mistyped.map(|(input, tensor)| match tensor.device_address() {
            Some(_) => {
                let problem =
                    format!("is {} on the GPU, where it must be {}", tensor.element_type(), input.element_type());
                Err(RunError::InputType { name: input.name.clone(), problem })
            }
            None => input.admit(tensor),
        });
        converted.collect()
    }

    fn bind_dims(&mut self, inputs: &[impl Borrow<Tensor>]) -> Result<(), RunError> {
        let shapes = inputs.iter().map(|tensor| tensor.borrow().shape());
        let (program, states) = (&self.program, state::lock(&self.states));
        let held = |input| states.shape_of(program, input);
        let dims = self.binders[program.position()].bind(program.manifest(), shapes, held)?;
        dims.clone_into(&mut self.dims);
        Ok(())
    }

    /// From now on, computes on the calling thread and `threads - 1` of its own.
    #[doc(hidden)]
    pub fn use_threads(&mut self, threads: NonZeroUsize) -> Result<(), RunError> {
        let differs = |pool: &&mut Pool| (pool.threads(), pool.workers()) != (threads.get(), Some(threads.get() - 1));
        if let Some(pool) = self.monitored.lock().backend.pool().filter(differs) {
            *pool = backend::start_pool(threads, Pool::new)?;
        }
        Ok(())
    }

    /// From now on, computes on the calling thread and `threads - 1` guests. `None` on a GPU.
    #[doc(hidden)]
    pub fn invite_guests(&mut self, threads: NonZeroUsize) -> Result<Option<Guests>, RunError> {
        let mut locked = self.monitored.lock();
        let Some(pool) = locked.backend.pool() else { return Ok(None) };
        if (pool.threads(), pool.workers()) != (threads.get(), Some(0)) {
            *pool = backend::start_pool(threads, |threads| Ok(Pool::without_workers(threads)))?;
        }
        Ok(Some(pool.guests()))
    }

    /// A copy of the state called `name`, if there is one. While it is blank, each of its dynamic sizes is 0.
    pub fn state(&self, name: &str) -> Result<Option<Tensor>, RunError> {
        let backend = &mut self.monitored.lock().backend;
        state::lock(&self.states).get(&self.program, &mut **backend, name)
    }

    /// Gives the state called `name` a value, of a shape that it may have. Its type converts as an input's does.
    pub fn set_state(&mut self, name: &str, value: &Tensor) -> Result<(), RunError> {
        let backend = &mut self.monitored.lock().backend;
        state::lock(&self.states).set(&self.program, &mut **backend, name, value)
    }

    /// Gives every state the value that it had when the program was compiled, or makes it blank again.
    pub fn reset_state(&mut self) -> Result<(), RunError> {
        let backend = &mut self.monitored.lock().backend;
        state::lock(&self.states).reset(&self.program, &mut **backend)
    }

    /// Starts timing each kernel, from zero. On a GPU, each then runs alone, between two events.
    pub fn start_profile(&mut self) {
        self.records.profile = Some(Vec::new());
        self.records.restart(self.program.manifest());
    }

    /// One entry for each kernel of the manifest, or none before [`start_profile`](Self::start_profile).
    pub fn profile(&self) -> &[KernelTime] {
        self.records.profile.as_deref().unwrap_or_default()
    }

    /// Starts a profile that also notes when each step takes place.
    #[doc(hidden)]
    pub fn start_timeline(&mut self) {
        self.start_profile();
        self.records.timeline = Some(Timeline::new());
    }

    #[doc(hidden)]
    pub fn timeline(&self) -> Option<&Timeline> {
        self.records.timeline.as_ref()
    }
}
