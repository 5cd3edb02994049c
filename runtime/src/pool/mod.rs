//! The thread pool behind parallel loops.
//!
//! Each thread has a [`Queue`] of tasks. A loop is over when its tasks are, not when every worker has
//! answered, so a worker that is asleep or descheduled only has its tasks stolen.

mod guests;
mod queue;

use std::io;
use std::num::NonZeroUsize;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicI32, AtomicU64, fence};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use crossbeam_utils::CachePadded;

use crate::cancel::{self, Stop, Tasks};
use crate::fork;
pub use guests::Guests;
pub(crate) use queue::Job;
use queue::{End, Queue};

/// How long an idle worker stays awake. Longer than the serial stretches between a program's kernels.
const AWAKE: Duration = Duration::from_micros(400);

/// How long a waiting thread keeps its core to itself before it offers it to others.
const GREEDY: Duration = Duration::from_micros(30);

/// How long the tasks of a cancelled call have to end by themselves.
const LAST_TASKS: Duration = Duration::from_millis(20);

const STACK_BYTES: usize = 8 << 20;

pub(crate) struct Pool {
    shared: Arc<Shared>,
    /// Threads 1 and up. Thread 0 is whoever calls [`Pool::run`].
    workers: Vec<JoinHandle<()>>,
    /// What `Shared::finished` comes to once all the work handed out is done.
    handed_out: u64,
    /// The fork generation that has the workers. A child has none of them.
    generation: u32,
}

struct Shared {
    queues: Box<[CachePadded<Queue>]>,
    /// Apart from the queues, so that reading a flag does not fight the worker for a cache line.
    asleep: Box<[AtomicBool]>,
    /// How many tasks workers have ever finished.
    finished: CachePadded<AtomicU64>,
    closing: AtomicBool,
    /// Set while a cancelled call waits for the tasks that are running.
    abandoning: AtomicBool,
    /// The number of each worker or guest, by which it is interrupted. It is 0 for one that has not come.
    helpers: Box<[AtomicI32]>,
    /// [`GREEDY`], or no time at all with more threads than cores.
    greedy: Duration,
}

impl Pool {
    pub fn new(threads: NonZeroUsize) -> io::Result<Self> {
        let mut pool = Self::without_workers(threads);
        for index in 1..threads.get() {
            let shared = Arc::clone(&pool.shared);
            let builder = thread::Builder::new().name(format!("dynopt-{index}")).stack_size(STACK_BYTES);
            pool.workers.push(builder.spawn(move || shared.help(index, &shared.closing, AWAKE))?);
        }
        Ok(pool)
    }

    /// A pool whose threads 1 and up are [`Guests`].
    pub fn without_workers(threads: NonZeroUsize) -> Self {
        let crowded = thread::available_parallelism().is_ok_and(|cores| threads > cores);
        let shared = Arc::new(Shared {
            queues: (0..threads.get()).map(|_| CachePadded::default()).collect(),
            asleep: (0..threads.get()).map(|_| AtomicBool::new(false)).collect(),
            finished: CachePadded::default(),
            closing: AtomicBool::new(false),
            abandoning: AtomicBool::new(false),
            helpers: (0..threads.get()).map(|_| AtomicI32::new(0)).collect(),
            greedy: if crowded { Duration::ZERO } else { GREEDY },
        });
        Self { shared, workers: Vec::new(), handed_out: 0, generation: fork::generation() }
    }

    /// How many threads of its own it has in this process; `None` after a fork.
    pub fn workers(&self) -> Option<usize> {
        (self.generation == fork::generation()).then_some(self.workers.len())
    }

    /// Where new workers cannot start, the calling thread does their tasks.
    pub fn restart_after_fork(&mut self) {
        if self.workers().is_none() {
            let threads = NonZeroUsize::new(self.threads()).expect("a pool has a thread");
            *self = Self::new(threads).unwrap_or_else(|_| Self::without_workers(threads));
        }
    }

    pub fn threads(&self) -> usize {
        self.shared.queues.len()
    }

    /// Runs the tasks `0..tasks` of `job`, and returns when all are done, or have been given up because of `stop`.
    ///
    /// # Safety
    ///
    /// It must be sound to run those tasks at once, as any of the threads `0..self.threads()`.
    pub unsafe fn run(&mut self, mut job: Job, tasks: u64, runner: &Tasks, stop: &Stop) {
        let mut left = tasks;
        while left > 0 && !stop.is_requested() {
            let batch = u32::try_from(left).unwrap_or(u32::MAX);
            // SAFETY: the batch is part of the caller's tasks.
            unsafe { self.run_batch(job, batch, runner, stop) };
            job.first_task += i64::from(batch);
            left -= u64::from(batch);
        }
    }

    /// # Safety
    ///
    /// As for [`Self::run`].
    unsafe fn run_batch(&mut self, job: Job, tasks: u32, runner: &Tasks, stop: &Stop) {
        let shared = &*self.shared;
        let busy = self.threads().min(tasks as usize);
        let boundary = |thread: usize| (u64::from(tasks) * thread as u64).div_ceil(busy as u64) as u32;
        for thread in 0..busy {
            // SAFETY: every task of the previous batch has finished, and `&mut self` keeps other callers
            // out. This function returns only when these tasks have finished too.
            unsafe { shared.queues[thread].fill(job, boundary(thread)..boundary(thread + 1)) };
        }
        // Pairs with the fence in `sleep`: either the worker sees its tasks, or we see its flag.
        fence(SeqCst);
        for (asleep, worker) in shared.asleep[1..busy].iter().zip(&self.workers) {
            if asleep.load(Relaxed) && asleep.swap(false, Relaxed) {
                worker.thread().unpark();
            }
        }
        self.handed_out += u64::from(tasks) - shared.work(0, runner, || stop.is_requested());
        shared.spin_until(Duration::MAX, || self.is_idle() || stop.is_requested());
        if !self.is_idle() {
            self.abandon();
        }
    }

    fn is_idle(&self) -> bool {
        self.shared.finished.load(Acquire) == self.handed_out
    }

    /// Drops the tasks that have not started, and interrupts those that do not end by themselves.
    #[cold]
    fn abandon(&mut self) {
        self.handed_out -= self.shared.queues.iter().map(|queue| queue.discard()).sum::<u64>();
        let shared = &*self.shared;
        shared.abandoning.store(true, SeqCst);
        while !shared.spin_until(LAST_TASKS, || self.is_idle()) {
            let helpers = shared.helpers.iter().map(|helper| helper.load(Relaxed));
            helpers.filter(|&helper| helper != 0).for_each(cancel::interrupt);
        }
        shared.abandoning.store(false, SeqCst);
    }
}

impl Drop for Pool {
    fn drop(&mut self) {
        if self.workers().is_none() {
            return std::mem::forget(std::mem::take(&mut self.workers));
        }
        self.shared.closing.store(true, Release);
        self.workers.iter().for_each(|worker| worker.thread().unpark());
        for worker in self.workers.drain(..) {
            // A worker runs nothing that can panic.
            let _ = worker.join();
        }
    }
}

impl Shared {
    /// Runs tasks until `dismissed` is set, and sleeps when it has had none for `awake`.
    fn help(&self, thread: usize, dismissed: &AtomicBool, awake: Duration) {
        self.helpers[thread].store(cancel::this_thread(), Relaxed);
        let is_needed = || !self.queues[thread].is_empty() || dismissed.load(Acquire);
        let should_abandon = || self.abandoning.load(SeqCst);
        let runner = &Tasks::new(&should_abandon);
        runner.scope(|| {
            while !dismissed.load(Acquire) {
                if !self.spin_until(awake, is_needed) {
                    self.sleep(thread);
                }
                let done = self.work(thread, runner, || false);
                if done > 0 {
                    self.finished.fetch_add(done, Release);
                }
            }
        });
    }

    fn sleep(&self, thread: usize) {
        self.asleep[thread].store(true, Relaxed);
        fence(SeqCst);
        if self.queues[thread].is_empty() {
            thread::park();
        }
        self.asleep[thread].store(false, Relaxed);
    }

    /// Empties the thread's own queue and then the others. Returns how many tasks it ran.
    fn work(&self, thread: usize, runner: &Tasks, should_stop: impl Fn() -> bool) -> u64 {
        let mut done = 0;
        for owner in (thread..self.queues.len()).chain(0..thread) {
            let end = if owner == thread { End::Front } else { End::Back };
            while !should_stop() && self.queues[owner].run_one(end, thread, runner) {
                done += 1;
            }
        }
        done
    }

    /// Waits without sleeping. Returns false if `patience` runs out first.
    fn spin_until(&self, patience: Duration, is_ready: impl Fn() -> bool) -> bool {
        const SPINS_PER_CLOCK_READ: usize = 32;
        let mut start = None;
        loop {
            for _ in 0..SPINS_PER_CLOCK_READ {
                if is_ready() {
                    return true;
                }
                std::hint::spin_loop();
            }
            let waited = start.get_or_insert_with(Instant::now).elapsed();
            if waited >= patience {
                return false;
            }
            if waited >= self.greedy {
                thread::yield_now();
            }
        }
    }
}
