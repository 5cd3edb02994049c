//! Kernels that wait for the outcome of their call. They let state be written in place, and still change only if the
//! call succeeds: some undo what has been written, and others write only once nothing can fail any more.

use std::cmp::Reverse;
use std::ops::Range;

use crate::backend::Backend;
use crate::cancel::{Canceller, Progress, Stop, Tasks};
use crate::manifest::Deferred;
use crate::{RunError, abi};

/// What a backend needs to run a kernel, but for its arguments.
#[derive(Clone, Copy)]
pub(crate) enum Work {
    Cpu { kernel: abi::Kernel, scratch_bytes: usize },
    Gpu { threads: u32 },
}

pub(crate) struct Noted {
    /// Its position in the manifest.
    pub kernel: usize,
    pub tasks: u64,
    work: Work,
    deferred: Deferred,
    words: Range<usize>,
}

/// The launches that one call has put off.
#[derive(Default)]
pub(crate) struct DeferredLaunches {
    launches: Vec<Noted>,
    words: Vec<u64>,
}

impl DeferredLaunches {
    pub fn clear(&mut self) {
        self.launches.clear();
        self.words.clear();
    }

    pub fn note(&mut self, kernel: usize, work: Work, tasks: u64, arguments: &[u64], deferred: Deferred) {
        let words = self.words.len()..self.words.len() + arguments.len();
        self.words.extend_from_slice(arguments);
        self.launches.push(Noted { kernel, tasks, work, deferred, words });
    }

    /// Those that an outcome calls for, in the order in which they must run.
    pub fn due(&self, is_success: bool) -> Vec<&Noted> {
        let mut due: Vec<_> = self.launches.iter().filter(|launch| launch.deferred.on_success == is_success).collect();
        if !is_success {
            due.sort_by_key(|launch| Reverse(launch.deferred.step));
        }
        due
    }

    /// # Safety
    ///
    /// Whatever the launch's arguments point to must be as alive as when it was noted.
    pub unsafe fn run(&self, launch: &Noted, backend: &mut dyn Backend) -> Result<(), RunError> {
        let (arguments, progress) = (&self.words[launch.words.clone()], Progress::default());
        // SAFETY: generated code vouched for the kernel, and the caller vouches for its buffers.
        unsafe {
            match launch.work {
                Work::Cpu { kernel, scratch_bytes } => {
                    let (runner, stop) = (Tasks::new(&|| false), Stop::new(Canceller::Never, None, &progress));
                    backend.parallel(kernel, arguments.as_ptr().cast(), launch.tasks, scratch_bytes, &runner, &stop)
                }
                Work::Gpu { threads } => backend.launch(launch.kernel, arguments, launch.tasks, threads),
            }
        }
    }
}
