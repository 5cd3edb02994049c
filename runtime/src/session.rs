//! Calls a program, and keeps what lives from one call to the next.

use std::borrow::Borrow;
use std::io;
use std::num::NonZeroUsize;

use crate::manifest::Input;
use crate::pool::Pool;
use crate::services::{KernelTime, Resources};
use crate::{Program, RunError, Tensor};

/// The most threads that a session can have.
pub const MAX_THREADS: usize = 1024;

/// The threads, working memory and state with which a [`Program`] runs, one call at a time.
pub struct Session {
    program: Program,
    resources: Resources,
    /// For each input of the manifest, its current value if it is state.
    state: Vec<Option<Tensor>>,
    /// The last input shapes that were accepted, and the dims that they gave.
    accepted: Option<(Vec<Vec<usize>>, Vec<i64>)>,
    /// These two are filled afresh for each call, and kept only to spare allocations.
    dims: Vec<i64>,
    addresses: Vec<usize>,
}

impl Session {
    /// Starts a session that computes on the calling thread and `threads - 1` others.
    pub fn new(program: &Program, threads: NonZeroUsize) -> Result<Self, RunError> {
        let pool = match threads.get() {
            ..=MAX_THREADS => Pool::new(threads),
            _ => Err(io::Error::other(format!("the limit is {MAX_THREADS}"))),
        };
        let pool = pool.map_err(|cause| RunError::Threads { threads: threads.get(), cause })?;
        let mut session = Self {
            program: program.clone(),
            resources: Resources::new(pool, program.manifest().outputs.len()),
            state: Vec::new(),
            accepted: None,
            dims: Vec::new(),
            addresses: Vec::new(),
        };
        session.reset_state()?;
        Ok(session)
    }

    pub fn program(&self) -> &Program {
        &self.program
    }

    /// Runs the program on one tensor for each of [`user_inputs`](crate::Manifest::user_inputs), and returns
    /// one for each of [`results`](crate::Manifest::results).
    ///
    /// An input of another type is converted as by [`Tensor::convert`].
    pub fn run(&mut self, inputs: &[impl Borrow<Tensor>]) -> Result<Vec<Tensor>, RunError> {
        self.bind_dims(inputs)?;
        let manifest = self.program.manifest();

        let mut converted = Vec::new();
        let mut given = inputs.iter().map(Borrow::borrow);
        self.addresses.clear();
        for (input, state) in manifest.inputs.iter().zip(&self.state) {
            let mut tensor = state.as_ref().or_else(|| given.next()).expect("the inputs were counted");
            if tensor.dtype() != input.dtype {
                converted.push(input.convert(tensor)?);
                tensor = &converted[converted.len() - 1];
            }
            self.addresses.push(tensor.bytes().as_ptr().expose_provenance());
        }
        // SAFETY: `bind_dims` has checked the shapes and the loop above the types. A tensor's bytes stay where
        // they are when it moves, and all of these tensors outlive the call.
        unsafe { self.resources.call(&self.program, &mut self.dims, &self.addresses) }?;

        let outputs = &mut self.resources.outputs;
        let results = manifest.results().filter_map(|(index, _)| outputs[index].take()).collect();
        for (output, value) in manifest.outputs.iter().zip(outputs) {
            if let (Some(input), Some(value)) = (output.updates, value.take()) {
                self.state[input] = Some(value);
            }
        }
        Ok(results)
    }

    fn bind_dims(&mut self, inputs: &[impl Borrow<Tensor>]) -> Result<(), RunError> {
        let shapes = inputs.iter().map(|tensor| tensor.borrow().shape());
        self.accepted.take_if(|(accepted, _)| !shapes.clone().eq(accepted.iter().map(Vec::as_slice)));
        let (_, dims) = match &mut self.accepted {
            Some(accepted) => accepted,
            none => {
                let shapes: Vec<_> = shapes.map(<[usize]>::to_vec).collect();
                let dims = self.program.manifest().solve_dims(&shapes)?;
                none.insert((shapes, dims))
            }
        };
        self.dims.clone_from(dims);
        Ok(())
    }

    /// The current value of the state buffer called `name`.
    pub fn state(&self, name: &str) -> Option<&Tensor> {
        let mut buffers = self.program.manifest().inputs.iter().zip(&self.state);
        buffers.find_map(|(input, value)| value.as_ref().filter(|_| input.name == name))
    }

    /// Gives every state buffer the value that it had when the program was compiled.
    pub fn reset_state(&mut self) -> Result<(), RunError> {
        let initial = |input: &Input| {
            let (shape, range) = input.initial_value()?;
            let tensor = Tensor::from_bytes(input.dtype, shape, &self.program.weights()[range]);
            Some(tensor.map_err(|cause| RunError::Tensor { name: input.name.clone(), cause }))
        };
        let inputs = self.program.manifest().inputs.iter();
        self.state = inputs.map(|input| initial(input).transpose()).collect::<Result<_, _>>()?;
        Ok(())
    }

    /// Starts timing each kernel, from zero.
    pub fn start_profile(&mut self) {
        self.resources.profile = vec![KernelTime::default(); self.program.manifest().kernels.len()];
    }

    /// One entry for each kernel of the manifest, or none before [`start_profile`](Self::start_profile).
    pub fn profile(&self) -> &[KernelTime] {
        &self.resources.profile
    }
}
