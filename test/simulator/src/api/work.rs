//! The work that is queued on streams. It runs as late as the driver's rules allow: when something waits for it.

use std::collections::VecDeque;
use std::sync::{Arc, OnceLock};
use std::time::Instant;

use super::Handle;
use super::nccl;
use super::state::{State, invalid_handle, report};
use crate::error::{Error, Result, Status};

/// The null and the legacy stream are one.
const LEGACY: Handle = 1;
const PER_THREAD: Handle = 2;

/// A graph can run it many times.
pub type Task = Arc<dyn Fn(&mut State) -> Result<()> + Send + Sync>;

/// A point in a stream, at which an event was recorded.
#[derive(Clone)]
pub struct Mark {
    stream: Handle,
    pub reached: Arc<OnceLock<Instant>>,
}

#[derive(Clone)]
pub enum Work {
    Run(Task),
    Reach(Mark),
    WaitFor(Mark),
    /// The group of NCCL operations with this number.
    Nccl(u64),
}

#[derive(Default)]
pub struct Stream {
    queue: VecDeque<Work>,
    /// It takes turns with the legacy stream.
    pub is_blocking: bool,
    /// While a graph is captured, tasks go here and do not run.
    pub captured: Option<Vec<Task>>,
}

impl Mark {
    pub fn on(stream: Handle) -> Self {
        Self { stream, reached: Arc::default() }
    }
}

impl State {
    pub fn stream(&mut self, handle: Handle) -> Result<&mut Stream> {
        match handle.max(LEGACY) {
            default @ (LEGACY | PER_THREAD) => {
                Ok(self.context.streams.entry(default).or_insert(Stream { is_blocking: true, ..Stream::default() }))
            }
            _ => self.context.streams.get_mut(&handle).ok_or_else(|| invalid_handle("stream")),
        }
    }

    pub fn queue(&mut self, handle: Handle, work: Work) -> Result<()> {
        let stream = self.stream(handle)?;
        match (&mut stream.captured, work) {
            (Some(captured), Work::Run(task)) => captured.push(task),
            (Some(_), _) => return Err(not_while_capturing()),
            (None, work) => {
                if stream.is_blocking {
                    let is_legacy = handle <= LEGACY;
                    self.drain_where(|other, stream| stream.is_blocking && (other == LEGACY) != is_legacy)?;
                }
                self.stream(handle)?.queue.push_back(work);
            }
        }
        Ok(())
    }

    pub fn run_later(
        &mut self,
        stream: Handle,
        task: impl Fn(&mut Self) -> Result<()> + Send + Sync + 'static,
    ) -> Result<()> {
        self.queue(stream, Work::Run(Arc::new(task)))
    }

    /// Runs all of a stream's work. Tells whether there was any, or gives [`not_ready`] where it needs another rank.
    pub fn drain(&mut self, handle: Handle) -> Result<bool> {
        let stream = self.stream(handle)?;
        if stream.captured.is_some() {
            return Err(not_while_capturing());
        }
        let had_work = !stream.queue.is_empty();
        while self.run_next(handle)? {}
        Ok(had_work)
    }

    pub fn drain_all(&mut self) -> Result<()> {
        self.drain_where(|_, _| true)
    }

    /// Runs every stream as far as it can go.
    pub fn run_ahead(&mut self) {
        for handle in self.context.streams.keys().copied().collect::<Vec<_>>() {
            // A fault fails the context.
            while self.run_next(handle).unwrap_or(false) {}
        }
    }

    fn drain_where(&mut self, is_chosen: impl Fn(Handle, &Stream) -> bool) -> Result<()> {
        let chosen = self.context.streams.iter().filter(|&(&handle, stream)| is_chosen(handle, stream));
        for handle in chosen.map(|(&handle, _)| handle).collect::<Vec<_>>() {
            while self.run_next(handle)? {}
        }
        Ok(())
    }

    /// Runs a mark's stream up to it, and no further.
    pub fn reach(&mut self, mark: &Mark) -> Result<()> {
        while mark.reached.get().is_none() && self.run_next(mark.stream)? {}
        Ok(())
    }

    fn run_next(&mut self, handle: Handle) -> Result<bool> {
        let Some(work) = self.stream(handle)?.queue.front().cloned() else { return Ok(false) };
        match &work {
            Work::WaitFor(mark) => self.reach(mark)?,
            Work::Nccl(group) if !nccl::finish(self, *group) => return Err(not_ready()),
            _ => {}
        }
        self.stream(handle)?.queue.pop_front();
        match work {
            Work::WaitFor(_) | Work::Nccl(_) => {}
            Work::Reach(mark) => drop(mark.reached.set(Instant::now())),
            Work::Run(task) => {
                if let Err(fault) = task(self) {
                    let status = report(Err(fault));
                    self.context.sticky_error = Some(status);
                    return Err(Error::new(status, ""));
                }
            }
        }
        Ok(true)
    }
}

pub fn not_ready() -> Error {
    Error::new(Status::NotReady, "")
}

fn not_while_capturing() -> Error {
    Error::new(Status::StreamCaptureUnsupported, "a stream that is being captured takes only kernels and copies")
}
