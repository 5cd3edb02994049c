//! The runtime's side of [`abi`](crate::abi). `call` enters generated code, and `callbacks` serves its requests.

mod call;
mod callbacks;

use std::time::{Duration, Instant};

use crate::backend::{Backend, Failure};
use crate::deferred::DeferredLaunches;
use crate::ranks::Traffic;
use crate::state::States;
use crate::timeline::{Activity, Timeline};
use crate::{Manifest, RunError};

/// What one kernel has cost while profiling was on.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct KernelTime {
    pub launches: u64,
    /// On a GPU, blocks.
    pub tasks: u64,
    /// Wall-clock time, over all launches.
    pub total: Duration,
}

/// What a session lends to generated code.
pub(crate) struct Resources<'a> {
    pub backend: &'a mut dyn Backend,
    pub states: &'a mut States,
    pub records: &'a mut Records,
}

/// What a session notes of its calls.
#[derive(Default)]
pub(crate) struct Records {
    /// While profiling is on, one item for each kernel of the manifest.
    pub profile: Option<Vec<KernelTime>>,
    pub timeline: Option<Timeline>,
    /// That of each rank, in the last call that succeeded.
    pub traffic: Vec<Traffic>,
    /// These three are filled afresh for each call, and kept only to spare allocations.
    input_addresses: Vec<usize>,
    is_output_made: Vec<bool>,
    deferred: DeferredLaunches,
}

impl Records {
    /// Starts any profile and timeline afresh, for the kernels of this manifest.
    pub fn restart(&mut self, manifest: &Manifest) {
        self.profile.iter_mut().for_each(|profile| *profile = vec![KernelTime::default(); manifest.kernels.len()]);
        self.timeline.iter_mut().for_each(|timeline| *timeline = Timeline::new());
    }
}

impl Resources<'_> {
    /// Starts a kernel. While profiling is on, it runs alone and is timed.
    fn run_kernel(
        &mut self,
        kernel_index: i64,
        tasks: u64,
        start: impl FnOnce(&mut dyn Backend) -> Result<(), RunError>,
    ) -> Result<(), Failure> {
        let Some(time) = self.records.profile.as_mut().and_then(|times| times.get_mut(kernel_index as usize)) else {
            return Ok(start(&mut *self.backend)?);
        };
        self.backend.wait()?;
        let started = Instant::now();
        self.backend.start_clock()?;
        start(&mut *self.backend)?;
        let length = self.backend.read_clock()?.unwrap_or_else(|| started.elapsed());
        self.backend.wait()?;
        time.launches += 1;
        time.tasks = time.tasks.saturating_add(tasks);
        time.total += length;
        let activity = Activity::Kernel(kernel_index as usize);
        self.records.timeline.iter_mut().for_each(|timeline| timeline.record(activity, started, length));
        Ok(())
    }

    /// Does `work`, and notes it in the timeline if there is one.
    pub fn timed<T>(&mut self, activity: Activity, work: impl FnOnce(&mut Self) -> T) -> T {
        let started = self.records.timeline.as_ref().map(|_| Instant::now());
        let outcome = work(self);
        self.records
            .timeline
            .iter_mut()
            .zip(started)
            .for_each(|(timeline, started)| timeline.record(activity, started, started.elapsed()));
        outcome
    }
}

fn index_of(what: &str, index: i64, count: usize) -> Result<usize, RunError> {
    let valid = usize::try_from(index).ok().filter(|&index| index < count);
    valid.ok_or_else(|| RunError::Protocol(format!("named {what} {index}, which does not exist")))
}
