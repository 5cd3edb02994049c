//! Runs kernels on one CUDA stream, which is idle between calls. Only inputs and results cross to the host.

use std::sync::Arc;
use std::{mem, ptr, slice};

use super::{Backend, Environment, Failure, arena_slot, of_tensor, vacant};
use crate::cuda::{Buffer, Entered, GpuError, Resident, Stream};
use crate::memory::{Recycler, Unused};
use crate::{MemoryError, Program, RunError, Tensor, TensorError};

/// The words of [`Call::fault`](crate::abi::Call::fault).
type Fault = [[u8; 8]; 3];

pub(super) struct Gpu {
    program: Program,
    resident: Arc<Resident>,
    stream: Stream,
    growth: Growth,
    fault: Buffer,
    arenas: Vec<Option<Buffer>>,
    /// A state buffer trades places with the output that updates it, once a call has succeeded.
    inputs: Vec<Option<Buffer>>,
    outputs: Vec<Option<Buffer>>,
    /// For each output that is not state, the tensor that will receive it.
    results: Vec<Option<Tensor>>,
    recycler: Arc<Recycler>,
}

struct Growth {
    call: u64,
    /// On several ranks, buffers that were replaced, and are freed after the call. Freeing waits for the whole GPU, and
    /// so, with no time limit, for a transfer whose peer has stalled.
    outgrown: Option<Vec<Buffer>>,
}

impl Gpu {
    pub fn new(program: &Program, resident: &Arc<Resident>) -> Result<Self, GpuError> {
        let _entered = resident.device().enter()?;
        let manifest = program.manifest();
        let gpu = Self {
            program: program.clone(),
            resident: Arc::clone(resident),
            stream: Stream::new(resident.device())?,
            growth: Growth { call: 0, outgrown: program.member().map(|_| Vec::new()) },
            fault: Buffer::new(resident.device(), size_of::<Fault>(), "reporting failed checks")?,
            arenas: Vec::new(),
            inputs: vacant(manifest.inputs.len()),
            outputs: vacant(manifest.outputs.len()),
            results: vacant(manifest.outputs.len()),
            recycler: Recycler::for_outputs(manifest.outputs.len()),
        };
        gpu.stream.clear(&gpu.fault)?;
        Ok(gpu)
    }
}

impl Backend for Gpu {
    unsafe fn begin(
        &mut self,
        call: u64,
        given: &mut dyn Iterator<Item = &Tensor>,
        addresses: &mut Vec<usize>,
    ) -> Result<Environment, RunError> {
        self.growth.call = call;
        for (input, slot) in self.program.manifest().inputs.iter().zip(&mut self.inputs) {
            if input.state.is_none() {
                let bytes = given.next().expect("the inputs were counted").bytes();
                let address =
                    grow(slot, bytes.len(), &self.stream, &mut self.growth, format_args!("input '{}'", input.name))?;
                // SAFETY: the buffer has room, and the caller keeps the tensor until the stream is idle.
                unsafe { self.stream.upload(address, bytes) }?;
            }
            addresses.push(slot.as_ref().expect("the state was reset").address() as usize);
        }
        let (weights, fault) = (pointer(self.resident.weights()), pointer(self.fault.address()));
        Ok(Environment { weights, fault, threads: 1 })
    }

    fn reserve(&mut self, arena: usize, bytes: usize) -> Result<*mut u8, RunError> {
        Ok(pointer(grow(
            arena_slot(&mut self.arenas, arena),
            bytes,
            &self.stream,
            &mut self.growth,
            "intermediate values",
        )?))
    }

    fn output(&mut self, index: usize, shape: Vec<usize>) -> Result<*mut u8, RunError> {
        let manifest = self.program.manifest();
        let output = &manifest.outputs[index];
        let Some(bytes) = output.dtype.bytes_for(&shape) else {
            let cause = TensorError::Memory { dtype: output.dtype, shape, cause: MemoryError::Overflow };
            return Err(of_tensor(&output.name)(cause));
        };
        let purpose = format_args!("output '{}'", output.name);
        let address = grow(&mut self.outputs[index], bytes, &self.stream, &mut self.growth, purpose)?;
        if output.updates.is_none_or(|input| manifest.inputs[input].state.is_none()) {
            self.results[index] = None;
            let tensor = Tensor::recycled(output.dtype, shape, &self.recycler, self.growth.call);
            self.results[index] = Some(tensor.map_err(of_tensor(&output.name))?);
        }
        Ok(pointer(address))
    }

    unsafe fn launch(&mut self, kernel: usize, args: &[u64], blocks: u64, threads: u32) -> Result<(), RunError> {
        let name = &self.program.manifest().kernels[kernel].name;
        // SAFETY: the caller vouches for the kernel and its arguments.
        Ok(unsafe { self.stream.launch(self.resident.kernel(kernel), name, args, blocks, threads) }?)
    }

    unsafe fn read(&mut self, host: *mut u8, from: *const u8, bytes: usize) -> Result<(), Failure> {
        // SAFETY: the caller vouches for both ranges. The bytes are initialised before they become a slice,
        // and `wait` lets the copy finish.
        unsafe {
            host.write_bytes(0, bytes);
            self.stream.download(slice::from_raw_parts_mut(host, bytes), from.addr() as u64)?;
        }
        self.wait()
    }

    unsafe fn write(&mut self, to: *mut u8, host: &[u8]) -> Result<(), RunError> {
        // SAFETY: the caller vouches for the room, and the wait lets the copy finish.
        let queued = unsafe { self.stream.upload(to.addr() as u64, host) };
        Ok(self.stream.synchronize().and(queued)?)
    }

    unsafe fn copy(&mut self, to: *mut u8, from: *const u8, bytes: usize) -> Result<(), RunError> {
        // SAFETY: the caller vouches for both ranges.
        Ok(unsafe { self.stream.copy(to.addr() as u64, from.addr() as u64, bytes) }?)
    }

    fn enter(&self) -> Result<Option<Entered>, RunError> {
        Ok(Some(self.stream.device().enter()?))
    }

    fn fetch_results(&mut self) -> Result<(), RunError> {
        for (result, buffer) in self.results.iter_mut().zip(&self.outputs) {
            if let (Some(result), Some(buffer)) = (result, buffer) {
                // SAFETY: `output` made the buffer large enough, and the tensor is left alone until `commit`.
                unsafe { self.stream.download(result.bytes_mut(), buffer.address()) }?;
            }
        }
        Ok(())
    }

    fn wait(&mut self) -> Result<(), Failure> {
        let mut fault = Fault::default();
        // SAFETY: the buffer has the size of `fault`, which outlives the wait.
        let queued = unsafe { self.stream.download(fault.as_flattened_mut(), self.fault.address()) };
        self.stream.synchronize().and(queued)?;
        match fault.map(i64::from_le_bytes) {
            [0, ..] => Ok(()),
            [check, value, limit] => {
                self.stream.clear(&self.fault)?;
                Err(Failure::Check { check: check.wrapping_sub(1), value, limit })
            }
        }
    }

    fn commit(&mut self) -> Vec<Tensor> {
        self.growth.outgrown.iter_mut().for_each(Vec::clear);
        let manifest = self.program.manifest();
        for (output, input) in manifest.state_updates() {
            mem::swap(&mut self.inputs[input], &mut self.outputs[output]);
        }
        manifest.results().filter_map(|(index, _)| self.results[index].take()).collect()
    }

    fn free_buffers(&mut self) {
        self.growth.outgrown.iter_mut().for_each(Vec::clear);
        self.arenas.clear();
        self.outputs.fill_with(|| None);
        self.results.fill_with(|| None);
        for (input, slot) in self.program.manifest().inputs.iter().zip(&mut self.inputs) {
            slot.take_if(|_| input.state.is_none());
        }
    }

    fn release(&mut self, unused: Unused) {
        self.results.fill_with(|| None);
        self.recycler.release(unused);
        // Freeing waits for the whole GPU, where another program's NCCL kernel may be waiting for this very process.
        if self.program.member().is_some() {
            return;
        }
        let inputs = self.program.manifest().inputs.iter().zip(&mut self.inputs);
        let given = inputs.filter_map(|(input, slot)| input.state.is_none().then_some(slot));
        for slot in given.chain(&mut self.arenas).chain(&mut self.outputs) {
            slot.take_if(|buffer| unused.includes(buffer.usage, buffer.capacity()));
        }
    }

    fn reset_state(&mut self) -> Result<(), RunError> {
        let _entered = self.stream.device().enter()?;
        for (input, slot) in self.program.manifest().inputs.iter().zip(&mut self.inputs) {
            let Some((_, initial)) = input.initial_value() else { continue };
            let address =
                grow(slot, initial.len(), &self.stream, &mut self.growth, format_args!("state '{}'", input.name))?;
            // SAFETY: the buffer has room, and a valid manifest keeps initial values within the weights.
            unsafe { self.stream.copy(address, self.resident.weights() + initial.start as u64, initial.len()) }?;
        }
        Ok(self.stream.synchronize()?)
    }

    fn set_state(&mut self, input: usize, value: &Tensor) -> Result<(), RunError> {
        let _entered = self.stream.device().enter()?;
        let address = self.inputs[input].as_ref().expect("the state was reset").address();
        // SAFETY: state keeps its size, which is that of `value`.
        unsafe { self.write(pointer(address), value.bytes()) }
    }

    fn state(&self, index: usize) -> Result<Option<Tensor>, RunError> {
        let input = &self.program.manifest().inputs[index];
        let Some(((shape, _), buffer)) = input.initial_value().zip(self.inputs[index].as_ref()) else {
            return Ok(None);
        };
        let mut tensor = Tensor::zeros(input.dtype, shape).map_err(of_tensor(&input.name))?;
        let _entered = self.stream.device().enter()?;
        // SAFETY: state keeps its size, and the tensor outlives the wait.
        unsafe { self.stream.download(tensor.bytes_mut(), buffer.address()) }?;
        self.stream.synchronize()?;
        Ok(Some(tensor))
    }
}

/// Makes `slot` hold at least `bytes`, and returns its address.
fn grow(
    slot: &mut Option<Buffer>,
    bytes: usize,
    stream: &Stream,
    growth: &mut Growth,
    purpose: impl std::fmt::Display,
) -> Result<u64, GpuError> {
    let allocate = |bytes| Buffer::new(stream.device(), bytes, &purpose);
    let buffer = match slot {
        Some(buffer) if buffer.capacity() >= bytes => buffer,
        Some(_) => {
            // Queued kernels may still use the old buffer. Freeing it first keeps the peak down.
            stream.synchronize()?;
            let old = slot.take();
            match &mut growth.outgrown {
                Some(outgrown) => outgrown.extend(old),
                None => drop(old),
            }
            // A size that has risen once, as a cache's does, is likely to go on.
            slot.insert(allocate(bytes.saturating_add(bytes / 4)).or_else(|_| allocate(bytes))?)
        }
        None => slot.insert(allocate(bytes)?),
    };
    buffer.usage.note(growth.call, bytes, buffer.capacity());
    Ok(buffer.address())
}

/// A device address, which the host never follows.
fn pointer(address: u64) -> *mut u8 {
    ptr::without_provenance_mut(address as usize)
}
