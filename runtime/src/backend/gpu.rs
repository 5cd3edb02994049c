//! Runs kernels on one CUDA stream, which is idle between calls. At most inputs and results cross to the host.

use std::sync::Arc;
use std::time::Duration;
use std::{ptr, slice};

use super::{Backend, Environment, Failure, Store, arena_slot, of_tensor, vacant};
use crate::abi::GPU_ALIGNMENT;
use crate::cuda::{Buffer, Device, Entered, Event, GpuError, Queue, Resident, Spares, Stream};
use crate::memory::{Recycler, Unused};
use crate::{MemoryError, Program, RunError, Tensor, TensorError};

/// The words of [`Call::fault`](crate::abi::Call::fault).
type Fault = [[u8; 8]; 3];

pub(super) struct Gpu {
    program: Program,
    resident: Arc<Resident>,
    queue: Queue,
    /// In a call whose results stay on the device, the caller's stream.
    callers_stream: Option<usize>,
    callers_work: Event,
    clock: [Event; 2],
    growth: Growth,
    fault: Buffer,
    /// Whether a kernel of the entry may write to `fault`. If not, a call is spared a copy.
    kernels_check: bool,
    arenas: Vec<Option<Buffer>>,
    /// The position of the entry's first kernel among those of all entries.
    first_kernel: usize,
    inputs: Vec<Option<Buffer>>,
    outputs: Vec<Option<Buffer>>,
    /// For each output that is not state, the tensor that will receive it.
    results: Vec<Option<Tensor>>,
    recycler: Arc<Recycler>,
    spares: Arc<Spares>,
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
        let mut gpu = Self {
            program: program.clone(),
            resident: Arc::clone(resident),
            queue: Queue::new(resident)?,
            callers_stream: None,
            callers_work: Event::new(resident.device(), false)?,
            clock: [Event::new(resident.device(), true)?, Event::new(resident.device(), true)?],
            growth: Growth { call: 0, outgrown: program.member().map(|_| Vec::new()) },
            fault: Buffer::new(resident.device(), size_of::<Fault>(), "reporting failed checks")?,
            kernels_check: true,
            arenas: Vec::new(),
            first_kernel: 0,
            inputs: Vec::new(),
            outputs: Vec::new(),
            results: Vec::new(),
            recycler: Recycler::for_outputs(manifest.outputs.len()),
            spares: Spares::for_outputs(manifest.outputs.len()),
        };
        gpu.select(program);
        gpu.queue.stream()?.clear(&gpu.fault)?;
        Ok(gpu)
    }
}

impl Backend for Gpu {
    fn select(&mut self, program: &Program) {
        let (manifest, earlier) = (program.manifest(), program.catalog().manifests().take(program.position()));
        self.first_kernel = earlier.map(|entry| entry.kernels.len()).sum();
        // A claim is about sizes, which the host checks.
        self.kernels_check = manifest.checks.iter().any(|check| check.claim.is_none());
        self.inputs.resize_with(manifest.inputs.len().max(self.inputs.len()), || None);
        self.outputs.resize_with(manifest.outputs.len().max(self.outputs.len()), || None);
        self.results = vacant(manifest.outputs.len());
        self.program = program.clone();
    }

    unsafe fn follow(&mut self, stream: Option<usize>) {
        self.callers_stream = stream;
    }

    unsafe fn begin(
        &mut self,
        call: u64,
        given: &mut dyn Iterator<Item = &Tensor>,
        addresses: &mut Vec<usize>,
    ) -> Result<Environment, RunError> {
        self.growth.call = call;
        self.results.fill_with(|| None);
        if let Some(callers) = self.callers_stream {
            // SAFETY: the caller of `follow` vouched for the stream.
            unsafe { self.callers_work.put_after(self.queue.stream()?, callers) }?;
        }
        for (input, slot) in self.program.manifest().inputs.iter().zip(&mut self.inputs) {
            if input.state.is_some() {
                addresses.push(0);
                continue;
            }
            let tensor = given.next().expect("the inputs were counted");
            let (bytes, placed) = (tensor.element_count() * tensor.dtype().size(), tensor.device_address());
            if let Some(address) = placed.filter(|_| bytes > 0) {
                check_holder(&input.name, address, self.queue.device())?;
                if address.is_multiple_of(GPU_ALIGNMENT as u64) {
                    addresses.push(address as usize);
                    continue;
                }
            }
            let address = grow(slot, bytes, &mut self.queue, &mut self.growth, format_args!("input '{}'", input.name))?;
            let stream = self.queue.stream()?;
            // SAFETY: the buffer has room, and the caller keeps the tensor until the stream is idle.
            unsafe {
                placed.map_or_else(|| stream.upload(address, tensor.bytes()), |from| stream.copy(address, from, bytes))
            }?;
            addresses.push(address as usize);
        }
        Ok(Environment { fault: pointer(self.fault.address()), threads: 1 })
    }

    fn weights(&self) -> *const u8 {
        pointer(self.resident.weights())
    }

    fn reserve(&mut self, arena: usize, bytes: usize) -> Result<*mut u8, RunError> {
        Ok(pointer(grow(
            arena_slot(&mut self.arenas, arena),
            bytes,
            &mut self.queue,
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
        if let Some(stream) = self.callers_stream {
            // Kernels that are held back may write to the buffer that this one replaces.
            if self.results[index].is_some() {
                self.queue.synchronize()?;
            }
            let lease = self.spares.lend(self.queue.device(), bytes, (stream, self.growth.call), purpose)?;
            let address = lease.address();
            self.results[index] = Some(Tensor::on_device(output.element_type(), shape, bytes, address, Some(lease)));
            return Ok(pointer(address));
        }
        let address = grow(&mut self.outputs[index], bytes, &mut self.queue, &mut self.growth, purpose)?;
        self.results[index] = None;
        let tensor = Tensor::recycled(output.element_type(), shape, &self.recycler, self.growth.call);
        self.results[index] = Some(tensor.map_err(of_tensor(&output.name))?);
        Ok(pointer(address))
    }

    fn allocate(&mut self, bytes: usize, name: &str) -> Result<Store, RunError> {
        let buffer = Buffer::new(self.queue.device(), bytes, format_args!("state '{name}'"))?;
        // SAFETY: the range is the buffer's, which is not freed before the stream is idle.
        unsafe { self.queue.stream()?.zero(buffer.address(), bytes) }?;
        Ok(Store::Device(buffer))
    }

    unsafe fn zero(&mut self, start: *mut u8, bytes: usize) -> Result<(), RunError> {
        // SAFETY: the caller vouches for the range.
        Ok(unsafe { self.queue.stream()?.zero(start.addr() as u64, bytes) }?)
    }

    unsafe fn launch(&mut self, kernel: usize, args: &[u64], blocks: u64, threads: u32) -> Result<(), RunError> {
        // SAFETY: the caller vouches for the kernel and its arguments.
        Ok(unsafe { self.queue.launch(self.first_kernel + kernel, args, blocks, threads) }?)
    }

    fn stream(&mut self) -> Result<Option<&Stream>, RunError> {
        Ok(Some(self.queue.stream()?))
    }

    unsafe fn read(&mut self, host: *mut u8, from: *const u8, bytes: usize) -> Result<(), Failure> {
        // SAFETY: the caller vouches for both ranges. The bytes are initialised before they become a slice,
        // and `wait` lets the copy finish.
        unsafe {
            host.write_bytes(0, bytes);
            self.queue.stream()?.download(slice::from_raw_parts_mut(host, bytes), from.addr() as u64)?;
        }
        self.wait()
    }

    unsafe fn write(&mut self, to: *mut u8, host: &[u8]) -> Result<(), RunError> {
        // SAFETY: the caller vouches for the room, and the wait lets the copy finish.
        let queued = unsafe { self.queue.stream()?.upload(to.addr() as u64, host) };
        Ok(self.queue.synchronize().and(queued)?)
    }

    unsafe fn copy(&mut self, to: *mut u8, from: *const u8, bytes: usize) -> Result<(), RunError> {
        // SAFETY: the caller vouches for both ranges.
        Ok(unsafe { self.queue.stream()?.copy(to.addr() as u64, from.addr() as u64, bytes) }?)
    }

    fn enter(&self) -> Result<Option<Entered>, RunError> {
        Ok(Some(self.queue.device().enter()?))
    }

    fn start_clock(&mut self) -> Result<(), RunError> {
        Ok(self.clock[0].record(self.queue.stream()?)?)
    }

    fn read_clock(&mut self) -> Result<Option<Duration>, RunError> {
        self.clock[1].record(self.queue.stream()?)?;
        self.queue.synchronize()?;
        Ok(Some(self.clock[1].time_since(&self.clock[0])?))
    }

    fn fetch_results(&mut self) -> Result<(), RunError> {
        if self.callers_stream.is_some() {
            return Ok(());
        }
        for (result, buffer) in self.results.iter_mut().zip(&self.outputs) {
            if let (Some(result), Some(buffer)) = (result, buffer) {
                // SAFETY: `output` made the buffer large enough, and the tensor is left alone until `commit`.
                unsafe { self.queue.stream()?.download(result.bytes_mut(), buffer.address()) }?;
            }
        }
        Ok(())
    }

    fn wait(&mut self) -> Result<(), Failure> {
        if !self.kernels_check {
            return Ok(self.queue.synchronize()?);
        }
        let mut fault = Fault::default();
        // SAFETY: the buffer has the size of `fault`, which outlives the wait.
        let download = |stream: &Stream| unsafe { stream.download(fault.as_flattened_mut(), self.fault.address()) };
        let queued = self.queue.stream().and_then(download);
        queued.and(self.queue.synchronize())?;
        match fault.map(i64::from_le_bytes) {
            [0, ..] => Ok(()),
            [check, value, limit] => {
                self.queue.stream()?.clear(&self.fault)?;
                Err(Failure::Check { check: check.wrapping_sub(1), value, limit })
            }
        }
    }

    fn commit(&mut self) -> Vec<Tensor> {
        self.growth.outgrown.iter_mut().for_each(Vec::clear);
        self.program.manifest().results().filter_map(|(index, _)| self.results[index].take()).collect()
    }

    fn free_buffers(&mut self) {
        self.growth.outgrown.iter_mut().for_each(Vec::clear);
        self.arenas.clear();
        self.outputs.fill_with(|| None);
        self.results.fill_with(|| None);
        self.inputs.fill_with(|| None);
        self.spares.release(Unused::ALL);
    }

    /// Freeing waits for the whole GPU, where another program's NCCL kernel may be waiting for this very process.
    fn may_free(&self) -> bool {
        self.program.member().is_none()
    }

    fn release(&mut self, unused: Unused) {
        self.results.fill_with(|| None);
        self.recycler.release(unused);
        if !self.may_free() {
            return;
        }
        self.spares.release(unused);
        for slot in self.inputs.iter_mut().chain(&mut self.arenas).chain(&mut self.outputs) {
            slot.take_if(|buffer| unused.includes(buffer.usage, buffer.capacity()));
        }
    }
}

/// Refuses an address that a kernel would fault on, which would end all use of the GPU by this process.
fn check_holder(name: &str, address: u64, device: &Device) -> Result<(), RunError> {
    let problem = match Device::holder_of(address) {
        Some(holder) if holder == device.number => return Ok(()),
        Some(holder) => format!("is on GPU {holder}, but the program was loaded on GPU {}", device.number),
        None => format!("is said to be on a GPU, but {address:#x} is no address there"),
    };
    Err(RunError::InputType { name: name.to_owned(), problem })
}

/// Makes `slot` hold at least `bytes`, and returns its address.
fn grow(
    slot: &mut Option<Buffer>,
    bytes: usize,
    queue: &mut Queue,
    growth: &mut Growth,
    purpose: impl std::fmt::Display,
) -> Result<u64, GpuError> {
    let device = Arc::clone(queue.device());
    let allocate = |bytes| Buffer::new(&device, bytes, &purpose);
    let buffer = match slot {
        Some(buffer) if buffer.capacity() >= bytes => buffer,
        Some(_) => {
            match &mut growth.outgrown {
                Some(outgrown) => outgrown.extend(slot.take()),
                None => {
                    // Queued kernels may still use the old buffer. Freeing it first keeps the peak down.
                    queue.synchronize()?;
                    *slot = None;
                }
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
pub(super) fn pointer(address: u64) -> *mut u8 {
    ptr::without_provenance_mut(address as usize)
}
