//! Runs kernels on a pool of threads, with every buffer in host memory.

use std::io;
use std::num::NonZeroUsize;
use std::ptr;
use std::sync::Arc;

use super::{Backend, Environment, Failure, Store, arena_slot, of_tensor, vacant};
use crate::abi::{self, ALIGNMENT};
use crate::cancel::{Stop, Tasks};
use crate::memory::{Block, Recycler, Unused};
use crate::pool::{Job, Pool};
use crate::{MAX_THREADS, MemoryError, Program, RunError, Tensor};

pub(super) struct Cpu {
    program: Program,
    pool: Pool,
    call: u64,
    scratch: Option<Block>,
    arenas: Vec<Option<Block>>,
    recycler: Arc<Recycler>,
    outputs: Vec<Option<Tensor>>,
}

impl Cpu {
    pub fn new(program: &Program, threads: NonZeroUsize) -> Result<Self, RunError> {
        let manifest = program.manifest();
        Ok(Self {
            program: program.clone(),
            pool: start_pool(threads, Pool::new)?,
            call: 0,
            scratch: None,
            arenas: Vec::new(),
            recycler: Recycler::for_outputs(manifest.outputs.len()),
            outputs: vacant(manifest.outputs.len()),
        })
    }

    /// How many threads run so many tasks, and the block that holds their scratch.
    fn scratch_for(&mut self, tasks: u64, scratch_bytes: usize) -> Result<(usize, &mut Block), RunError> {
        let threads = if tasks == 1 { 1 } else { self.pool.threads() };
        let scratch_bytes = scratch_bytes.next_multiple_of(ALIGNMENT).checked_mul(threads);
        let scratch_bytes = scratch_bytes.ok_or(RunError::WorkingMemory(MemoryError::Overflow))?;
        Ok((threads, grow(&mut self.scratch, scratch_bytes, &self.recycler, self.call)?))
    }
}

impl Backend for Cpu {
    fn select(&mut self, program: &Program) {
        self.outputs = vacant(program.manifest().outputs.len());
        self.program = program.clone();
    }

    unsafe fn begin(
        &mut self,
        call: u64,
        given: &mut dyn Iterator<Item = &Tensor>,
        addresses: &mut Vec<usize>,
    ) -> Result<Environment, RunError> {
        self.call = call;
        self.pool.restart_after_fork();
        self.outputs.fill_with(|| None);
        for input in &self.program.manifest().inputs {
            let tensor = input.state.is_none().then(|| given.next().expect("the inputs were counted"));
            addresses.push(tensor.map_or(0, |tensor| tensor.bytes().as_ptr().expose_provenance()));
        }
        Ok(Environment { fault: ptr::null_mut(), threads: self.pool.threads() })
    }

    fn weights(&self) -> *const u8 {
        self.program.weights().as_ptr()
    }

    fn reserve(&mut self, arena: usize, bytes: usize) -> Result<*mut u8, RunError> {
        grow(arena_slot(&mut self.arenas, arena), bytes, &self.recycler, self.call).map(Block::as_mut_ptr)
    }

    fn output(&mut self, index: usize, shape: Vec<usize>) -> Result<*mut u8, RunError> {
        let output = &self.program.manifest().outputs[index];
        self.outputs[index] = None;
        let tensor = Tensor::recycled(output.element_type(), shape, &self.recycler, self.call)
            .map_err(of_tensor(&output.name))?;
        Ok(self.outputs[index].insert(tensor).as_mut_ptr())
    }

    fn allocate(&mut self, bytes: usize, _: &str) -> Result<Store, RunError> {
        Block::zeroed(bytes).map(Store::Host).map_err(RunError::WorkingMemory)
    }

    unsafe fn zero(&mut self, start: *mut u8, bytes: usize) -> Result<(), RunError> {
        // SAFETY: the caller vouches for the range.
        unsafe { start.write_bytes(0, bytes) };
        Ok(())
    }

    fn reserve_scratch(&mut self, tasks: u64, scratch_bytes: usize) -> Result<(), RunError> {
        self.scratch_for(tasks, scratch_bytes).map(drop)
    }

    unsafe fn parallel(
        &mut self,
        kernel: abi::Kernel,
        args: *const u8,
        tasks: u64,
        scratch_bytes: usize,
        runner: &Tasks,
        stop: &Stop,
    ) -> Result<(), RunError> {
        let (threads, block) = self.scratch_for(tasks, scratch_bytes)?;
        // Taken from the capacity, so that each thread finds its scratch in its cache from kernel to kernel.
        let scratch_stride = block.capacity() / threads / ALIGNMENT * ALIGNMENT;
        let scratch = block.as_mut_ptr();
        // SAFETY: the caller vouches for the kernel, and each thread's scratch is its own and large enough.
        stop.computing(|| unsafe {
            if threads == 1 {
                for task in 0..tasks {
                    runner.run(kernel, args, task as i64, scratch);
                    if stop.is_requested() {
                        break;
                    }
                }
            } else {
                self.pool.run(Job { kernel, args, scratch, scratch_stride, first_task: 0 }, tasks, runner, stop);
            }
        });
        if stop.is_requested() { Err(RunError::Cancelled) } else { Ok(()) }
    }

    unsafe fn read(&mut self, host: *mut u8, from: *const u8, bytes: usize) -> Result<(), Failure> {
        // SAFETY: the caller vouches for both ranges.
        Ok(unsafe { self.copy(host, from, bytes) }?)
    }

    unsafe fn write(&mut self, to: *mut u8, host: &[u8]) -> Result<(), RunError> {
        // SAFETY: the caller vouches for the room.
        unsafe { self.copy(to, host.as_ptr(), host.len()) }
    }

    unsafe fn copy(&mut self, to: *mut u8, from: *const u8, bytes: usize) -> Result<(), RunError> {
        // SAFETY: the caller vouches for both ranges.
        unsafe { ptr::copy(from, to, bytes) };
        Ok(())
    }

    fn pool(&mut self) -> Option<&mut Pool> {
        Some(&mut self.pool)
    }

    fn commit(&mut self) -> Vec<Tensor> {
        self.program.manifest().results().filter_map(|(index, _)| self.outputs[index].take()).collect()
    }

    fn free_buffers(&mut self) {
        self.scratch = None;
        self.arenas.clear();
        self.outputs.fill_with(|| None);
    }

    fn release(&mut self, unused: Unused) {
        // A call that failed has left its outputs.
        self.outputs.fill_with(|| None);
        self.recycler.release(unused);
        let slots = self.arenas.iter_mut().chain([&mut self.scratch]);
        let released = slots.filter_map(|slot| slot.take_if(|block| block.is(unused))).map(Block::release).count();
        // Transfers are about as large as the values that they carry.
        self.program.member().filter(|_| released > 0).inspect(|member| member.free_staging());
    }
}

pub(crate) fn start_pool(
    threads: NonZeroUsize,
    start: impl FnOnce(NonZeroUsize) -> io::Result<Pool>,
) -> Result<Pool, RunError> {
    let pool = match threads.get() {
        ..=MAX_THREADS => start(threads),
        _ => Err(io::Error::other(format!("the limit is {MAX_THREADS}"))),
    };
    pool.map_err(|cause| RunError::Threads { threads: threads.get(), cause })
}

/// Makes `slot` hold at least `bytes`. A block that is too small is freed before its successor is made.
fn grow<'a>(
    slot: &'a mut Option<Block>,
    bytes: usize,
    recycler: &Recycler,
    call: u64,
) -> Result<&'a mut Block, RunError> {
    slot.take_if(|block| block.capacity() < bytes);
    let block = match slot {
        Some(block) => block,
        None => slot.insert(recycler.allocate(bytes).map_err(RunError::WorkingMemory)?),
    };
    block.note_use(call, bytes);
    Ok(block)
}
