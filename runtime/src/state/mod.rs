//! The state of a session, on any backend.
//!
//! A next value is written in a second buffer, or after the present one in the same buffer, and so shows only once
//! the call has succeeded. What is written in place is kept safe by [deferred](crate::deferred) kernels.

mod table;

use std::mem;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

pub(crate) use table::StateTable;

use crate::backend::{Backend, Failure, Store, of_tensor};
use crate::manifest::{Input, Written};
use crate::memory::{Unused, Usage};
use crate::{InputError, MemoryError, Program, RunError, Tensor, TensorError};

/// A [`Runner`](crate::Runner) lends it to one session after another, and the monitor frees its spare buffers.
pub(crate) type SharedStates = Arc<Mutex<States>>;

pub(crate) fn lock(states: &SharedStates) -> MutexGuard<'_, States> {
    states.lock().unwrap_or_else(PoisonError::into_inner)
}

#[derive(Default)]
pub(crate) struct States {
    /// In the order of the program's [`StateTable`].
    held: Vec<Held>,
    /// Buffers that a call has replaced. Freeing one waits for the whole GPU, so that is left until the call has ended.
    outgrown: Vec<Store>,
}

#[derive(Default)]
struct Held {
    /// `None` while it is blank and its shape is open.
    shape: Option<Vec<usize>>,
    buffer: Option<Store>,
    /// Its bytes in the present call.
    bytes: usize,
    next_shape: Vec<usize>,
    spare: Option<Store>,
    is_next_in_spare: bool,
    usage: Usage,
}

impl States {
    /// They are yet to be reset.
    pub fn shared(program: &Program) -> SharedStates {
        Arc::new(Mutex::new(Self { held: program.states().map(|_| Held::default()).collect(), outgrown: Vec::new() }))
    }

    /// The shape of an input of the program's entry, if it is state that has one. A cache with no rows fits any batch.
    pub fn shape_of(&self, program: &Program, input: usize) -> Option<&[usize]> {
        let shape = self.held[slot_of(program, input)?].shape.as_deref()?;
        (!program.manifest().inputs[input].is_empty_at(shape)).then_some(shape)
    }

    /// Fills in the address of each state among those of a call's inputs. `dims` suit the shapes of the state.
    pub fn begin(
        &mut self,
        program: &Program,
        backend: &mut dyn Backend,
        dims: &[i64],
        addresses: &mut [usize],
    ) -> Result<(), RunError> {
        let manifest = program.manifest();
        for (position, (input, address)) in manifest.inputs.iter().zip(addresses).enumerate() {
            let Some(slot) = slot_of(program, position) else { continue };
            let is_blank = self.shape_of(program, position).is_none();
            let held = &mut self.held[slot];
            held.is_next_in_spare = false;
            match held.shape.as_ref().filter(|_| !is_blank) {
                Some(shape) => held.next_shape.clone_from(shape),
                None => held.next_shape = manifest.shape_at(&input.name, &input.shape, dims)?,
            }
            held.bytes = byte_count(input, &held.next_shape)?;
            if is_blank {
                clear(&mut held.buffer, input, &held.next_shape, backend)?;
            }
            *address = held.buffer.as_mut().expect("state with a shape has a buffer").address().expose_provenance();
        }
        Ok(())
    }

    /// The buffer for an output of call number `call`, which updates state.
    pub fn output(
        &mut self,
        program: &Program,
        backend: &mut dyn Backend,
        (index, shape): (usize, Vec<usize>),
        call: u64,
    ) -> Result<*mut u8, RunError> {
        let output = &program.manifest().outputs[index];
        let slot = output.updates.and_then(|input| slot_of(program, input)).expect("the output updates state");
        let (declared, held) = (&program.state_table().states[slot], &mut self.held[slot]);
        if let Some(misfit) = declared.misfit(&shape) {
            return Err(InputError::Size(misfit).into());
        }
        let (bytes, is_appended) = (byte_count(&declared.input, &shape)?, output.written == Written::Appended);
        let buffer = held.buffer.as_mut().expect("the call has begun");
        held.next_shape = shape;
        // A new cache does not take over the buffer of a far longer one.
        let is_roomy = held.bytes == 0 && Usage::is_wasteful(bytes.saturating_mul(2), buffer.capacity());
        held.is_next_in_spare = !is_appended || buffer.capacity() < bytes || is_roomy;
        if !held.is_next_in_spare {
            held.usage.note(call, buffer.capacity(), buffer.capacity());
            return Ok(buffer.address());
        }
        self.outgrown.extend(held.spare.take_if(|spare| spare.capacity() < bytes));
        let spare = match &mut held.spare {
            Some(spare) => spare,
            none => {
                // With half as much again, all the moves of a growing state cost less than three of its last size.
                let headroom = if bytes > held.bytes { bytes / 2 } else { 0 };
                let mut with = |headroom| allocate(&declared.input, &held.next_shape, headroom, backend);
                none.insert(with(headroom).or_else(|_| with(0))?)
            }
        };
        held.usage.note(call, bytes, spare.capacity());
        if is_appended {
            // SAFETY: the old buffer has `held.bytes`, and the new one has `bytes`.
            unsafe { backend.copy(spare.address(), buffer.address(), held.bytes.min(bytes)) }?;
        }
        Ok(spare.address())
    }

    /// Makes the next values current, after a call that has made every output.
    pub fn commit(&mut self, program: &Program) {
        let manifest = program.manifest();
        for (output, input) in manifest.state_updates() {
            let held = &mut self.held[slot_of(program, input).expect("the input is state")];
            held.shape.get_or_insert_default().clone_from(&held.next_shape);
            if held.is_next_in_spare {
                mem::swap(&mut held.buffer, &mut held.spare);
                held.spare.take_if(|_| manifest.outputs[output].written == Written::Appended);
            }
        }
        self.outgrown.clear();
    }

    /// Between calls, frees buffers that hold no value.
    pub fn release(&mut self, unused: Unused) {
        self.outgrown.clear();
        for Held { shape, buffer, spare, usage, .. } in &mut self.held {
            for idle in [Some(spare), shape.is_none().then_some(buffer)].into_iter().flatten() {
                idle.take_if(|idle| unused.includes(*usage, idle.capacity())).into_iter().for_each(Store::release);
            }
        }
    }

    pub fn reset(&mut self, program: &Program, backend: &mut dyn Backend) -> Result<(), RunError> {
        let _entered = backend.enter()?;
        for (held, declared) in self.held.iter_mut().zip(&program.state_table().states) {
            let (input, shape) = (&declared.input, declared.fixed.iter().copied().collect::<Option<Vec<_>>>());
            held.shape = None;
            match (&shape, input.initial_bytes()) {
                (Some(shape), Some(initial)) => {
                    let start = room_for(&mut held.buffer, input, shape, backend)?;
                    // SAFETY: the buffer has room, and a valid manifest keeps initial values within the weights.
                    unsafe { backend.copy(start, backend.weights().wrapping_add(initial.start), initial.len()) }?;
                }
                (Some(shape), None) => clear(&mut held.buffer, input, shape, backend)?,
                (None, _) => {}
            }
            held.shape = shape;
        }
        backend.wait().map_err(Failure::between_calls)
    }

    /// A copy of the state called `name`, if there is one. While its shape is open, each dynamic size is 0.
    pub fn get(
        &mut self,
        program: &Program,
        backend: &mut dyn Backend,
        name: &str,
    ) -> Result<Option<Tensor>, RunError> {
        let Some(slot) = program.state_table().find(name) else { return Ok(None) };
        let (declared, held) = (&program.state_table().states[slot], &mut self.held[slot]);
        let open = || declared.fixed.iter().map(|size| size.unwrap_or(0)).collect();
        let zeros = || Tensor::zeros(declared.input.element_type(), held.shape.clone().unwrap_or_else(open));
        let mut stored = zeros().map_err(of_tensor(name))?;
        let Some((shape, buffer)) = held.shape.as_ref().zip(held.buffer.as_mut()) else { return Ok(Some(stored)) };
        let (_entered, bytes) = (backend.enter()?, stored.bytes_mut());
        // SAFETY: the buffer holds a value of this shape.
        unsafe { backend.read(bytes.as_mut_ptr(), buffer.address(), bytes.len()) }.map_err(Failure::between_calls)?;
        Ok(Some(match declared.input.form.outer_axis {
            0 => stored,
            axis => swap_axes(&stored, [shape[axis], shape[..axis].iter().product()]).map_err(of_tensor(name))?,
        }))
    }

    pub fn set(
        &mut self,
        program: &Program,
        backend: &mut dyn Backend,
        name: &str,
        value: &Tensor,
    ) -> Result<(), RunError> {
        let (table, shape) = (program.state_table(), value.shape());
        let fits =
            |&slot: &usize| table.states[slot].fixed.len() == shape.len() && table.states[slot].misfit(shape).is_none();
        let unfit = || RunError::UnfitState { name: name.to_owned(), shape: shape.to_vec() };
        let slot = table.find(name).filter(fits).ok_or_else(unfit)?;
        let (input, held) = (&table.states[slot].input, &mut self.held[slot]);
        let mut stored = (value.element_type() != input.element_type()).then(|| input.admit(value)).transpose()?;
        if let axis @ 1.. = input.form.outer_axis {
            let counts = [shape[..axis].iter().product(), shape[axis]];
            stored = Some(swap_axes(stored.as_ref().unwrap_or(value), counts).map_err(of_tensor(name))?);
        }
        let _entered = backend.enter()?;
        let start = room_for(&mut held.buffer, input, shape, backend)?;
        // SAFETY: the buffer has room.
        unsafe { backend.write(start, stored.as_ref().unwrap_or(value).bytes()) }?;
        held.shape = Some(shape.to_vec());
        Ok(())
    }
}

fn slot_of(program: &Program, input: usize) -> Option<usize> {
    program.state_table().slots[program.position()][input]
}

fn byte_count(state: &Input, shape: &[usize]) -> Result<usize, RunError> {
    state.dtype.bytes_for(shape).ok_or_else(|| no_memory(state, shape, MemoryError::Overflow))
}

fn no_memory(state: &Input, shape: &[usize], cause: MemoryError) -> RunError {
    of_tensor(&state.name)(TensorError::Memory { dtype: state.dtype, shape: shape.to_vec(), cause })
}

fn allocate(state: &Input, shape: &[usize], headroom: usize, backend: &mut dyn Backend) -> Result<Store, RunError> {
    backend.allocate(byte_count(state, shape)?.saturating_add(headroom), &state.name).map_err(|error| match error {
        RunError::WorkingMemory(cause) => no_memory(state, shape, cause),
        error => error,
    })
}

/// Makes `buffer` hold zeros of this shape.
fn clear(
    buffer: &mut Option<Store>,
    state: &Input,
    shape: &[usize],
    backend: &mut dyn Backend,
) -> Result<(), RunError> {
    let bytes = byte_count(state, shape)?;
    match buffer.as_mut().filter(|buffer| buffer.capacity() >= bytes) {
        // SAFETY: the buffer has room.
        Some(buffer) => unsafe { backend.zero(buffer.address(), bytes) },
        None => allocate(state, shape, 0, backend).map(|zeros| *buffer = Some(zeros)),
    }
}

/// Makes `buffer` large enough for a value of this shape, and returns its address.
fn room_for(
    buffer: &mut Option<Store>,
    state: &Input,
    shape: &[usize],
    backend: &mut dyn Backend,
) -> Result<*mut u8, RunError> {
    let bytes = byte_count(state, shape)?;
    Ok(match buffer {
        Some(buffer) if buffer.capacity() >= bytes => buffer.address(),
        other => other.insert(allocate(state, shape, 0, backend)?).address(),
    })
}

/// Takes a tensor's bytes for a matrix of equal runs, and transposes that. The shape stays.
fn swap_axes(tensor: &Tensor, [rows, columns]: [usize; 2]) -> Result<Tensor, TensorError> {
    let mut swapped = Tensor::zeros(tensor.element_type(), tensor.shape().to_vec())?;
    if !tensor.bytes().is_empty() {
        let run = tensor.bytes().len() / (rows * columns);
        for (position, target) in swapped.bytes_mut().chunks_exact_mut(run).enumerate() {
            let source = position % rows * columns + position / rows;
            target.copy_from_slice(&tensor.bytes()[source * run..][..run]);
        }
    }
    Ok(swapped)
}
