//! One thread's share of a parallel loop.

use std::cell::UnsafeCell;
use std::mem::MaybeUninit;
use std::ops::Range;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use crate::abi::Kernel;
use crate::cancel::Tasks;

/// What the tasks of a loop have in common.
#[derive(Clone, Copy)]
pub(crate) struct Job {
    pub kernel: Kernel,
    pub args: *const u8,
    /// Thread `t` has its scratch at `scratch + t * scratch_stride`.
    pub scratch: *mut u8,
    pub scratch_stride: usize,
    /// Added to each task's number, since a queue counts in 32 bits.
    pub first_task: i64,
}

#[derive(Clone, Copy)]
pub(super) enum End {
    Front,
    Back,
}

/// A range of tasks and their job, together so that one cache line carries both to a worker.
///
/// The job is read only after a task has been claimed, and written only when no task is unfinished. A thread
/// that is late for one loop therefore claims either nothing or a task of the current loop.
pub(super) struct Queue {
    /// The next task in the low half, and the end of the range in the high half.
    tasks: AtomicU64,
    job: UnsafeCell<MaybeUninit<Job>>,
}

// SAFETY: `fill` demands that the job may run on any thread, and `tasks` orders the accesses to `job`.
unsafe impl Sync for Queue {}
// SAFETY: as for `Sync`.
unsafe impl Send for Queue {}

impl Default for Queue {
    fn default() -> Self {
        Self { tasks: AtomicU64::new(0), job: UnsafeCell::new(MaybeUninit::uninit()) }
    }
}

impl Queue {
    /// # Safety
    ///
    /// Every earlier task of this queue must have finished before this call, and nobody else may be filling
    /// it. Until the new tasks finish, it must be sound to run them at once on any of the pool's threads.
    pub unsafe fn fill(&self, job: Job, tasks: Range<u32>) {
        // SAFETY: with no task unfinished, no thread is reading the job.
        unsafe { self.job.get().write(MaybeUninit::new(job)) };
        self.tasks.store(pack(tasks), Release);
    }

    pub fn is_empty(&self) -> bool {
        unpack(self.tasks.load(Relaxed)).is_empty()
    }

    /// Drops the tasks that have not been claimed, and returns their number.
    pub fn discard(&self) -> u64 {
        unpack(self.tasks.swap(0, Relaxed)).len() as u64
    }

    /// Runs the task at one end, as thread number `thread`. Returns false if there is none.
    pub fn run_one(&self, end: End, thread: usize, runner: &Tasks) -> bool {
        let mut task = 0;
        let claim = |packed| {
            let mut tasks = unpack(packed);
            task = match end {
                End::Front => tasks.next()?,
                End::Back => tasks.next_back()?,
            };
            Some(pack(tasks))
        };
        if self.tasks.fetch_update(Acquire, Relaxed, claim).is_err() {
            return false;
        }
        // SAFETY: the claim saw the store in `fill`, so the job is written, and it stays until this task has
        // finished. The caller of `fill` vouched for running it.
        unsafe {
            let job = self.job.get().read().assume_init();
            let scratch = job.scratch.add(thread * job.scratch_stride);
            runner.run(job.kernel, job.args, job.first_task + i64::from(task), scratch);
        }
        true
    }
}

fn pack(tasks: Range<u32>) -> u64 {
    u64::from(tasks.end) << 32 | u64::from(tasks.start)
}

fn unpack(packed: u64) -> Range<u32> {
    packed as u32..(packed >> 32) as u32
}
