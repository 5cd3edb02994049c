//! Launches a run of kernels that has been seen before as one CUDA graph.
//!
//! Launches are held back until something else needs the stream. A graph is chosen by all their arguments, sizes and
//! addresses alike, so it does just what they would have done.

use std::ptr;
use std::sync::Arc;

use cudarc::driver::result;
use cudarc::driver::sys::{self, CUstreamCaptureMode};

use super::{Device, GpuError, Resident, Stream, cannot};

/// How many runs are remembered. The least recently used one goes first.
const MOST_RUNS: usize = 32;
/// Fewer kernels are launched as quickly one by one.
const FEWEST_LAUNCHES: usize = 4;
/// A longer run is cut, so that the GPU need not wait long for its first kernel.
const MOST_LAUNCHES: usize = 1024;

/// A stream, and the launches that it has yet to be given.
pub(crate) struct Queue {
    stream: Stream,
    held: Run,
    /// The latest comes last. One that has been seen only once has no graph yet.
    seen: Vec<(Run, Option<Graph>)>,
    has_graphs: bool,
    /// It outlives the graphs, which run its kernels.
    resident: Arc<Resident>,
}

#[derive(Clone, Default, PartialEq)]
struct Run {
    launches: Vec<Launch>,
    /// The arguments of each in turn.
    words: Vec<u64>,
}

#[derive(Clone, Copy, PartialEq)]
struct Launch {
    kernel: usize,
    blocks: u64,
    threads: u32,
    words: usize,
}

struct Graph {
    device: Arc<Device>,
    handle: sys::CUgraphExec,
}

// SAFETY: the driver's handles may be used from any thread, and only the queue's owner uses this one.
unsafe impl Send for Graph {}
// SAFETY: as above.
unsafe impl Sync for Graph {}

impl Queue {
    pub fn new(resident: &Arc<Resident>) -> Result<Self, GpuError> {
        // SAFETY: the driver is loaded, and the symbol is only looked for. It came with CUDA 11.4.
        let has_graphs = unsafe { sys::culib().get::<unsafe extern "C" fn()>("cuGraphInstantiateWithFlags") }.is_ok();
        let (stream, resident) = (Stream::new(resident.device())?, Arc::clone(resident));
        Ok(Self { stream, resident, held: Run::default(), seen: Vec::new(), has_graphs })
    }

    pub fn device(&self) -> &Arc<Device> {
        self.stream.device()
    }

    /// # Safety
    ///
    /// As for [`Stream::launch`], until the stream is next idle.
    pub unsafe fn launch(&mut self, kernel: usize, args: &[u64], blocks: u64, threads: u32) -> Result<(), GpuError> {
        self.held.launches.push(Launch { kernel, blocks, threads, words: args.len() });
        self.held.words.extend(args);
        if self.held.launches.len() == MOST_LAUNCHES { self.stream().map(drop) } else { Ok(()) }
    }

    /// The stream, once it has been given every launch.
    pub fn stream(&mut self) -> Result<&Stream, GpuError> {
        let mut run = std::mem::take(&mut self.held);
        let is_worthwhile = self.has_graphs && run.launches.len() >= FEWEST_LAUNCHES;
        if is_worthwhile { self.replay(&run) } else { self.launch_each(&run) }?;
        run.launches.clear();
        run.words.clear();
        self.held = run;
        Ok(&self.stream)
    }

    /// Waits for all that the stream has been given, even if it then refuses a launch.
    pub fn synchronize(&mut self) -> Result<(), GpuError> {
        let launched = self.stream().map(drop);
        launched.and(self.stream.synchronize())
    }

    fn replay(&mut self, run: &Run) -> Result<(), GpuError> {
        let Some(position) = self.seen.iter().rposition(|(seen, _)| seen == run) else {
            self.seen.drain(..(self.seen.len() + 1).saturating_sub(MOST_RUNS));
            self.seen.push((run.clone(), None));
            return self.launch_each(run);
        };
        let (key, graph) = self.seen.remove(position);
        let Some(graph) = graph.or_else(|| self.capture(run)) else { return self.launch_each(run) };
        // SAFETY: the graph has just the launches that the caller of `launch` vouched for.
        let launched = unsafe { result::graph::launch(graph.handle, self.stream.handle()) };
        self.seen.push((key, Some(graph)));
        launched.map_err(cannot("launch a graph of kernels"))
    }

    fn launch_each(&mut self, run: &Run) -> Result<(), GpuError> {
        let mut words = &run.words[..];
        run.launches.iter().try_for_each(|launch| {
            let args = words.split_off(..launch.words).expect("each launch has its words");
            // SAFETY: the caller of `launch` vouched for it.
            unsafe { self.stream.launch(self.resident.kernel(launch.kernel), args, launch.blocks, launch.threads) }
        })
    }

    /// `None` if anything fails. A launch that is at fault then fails again, on its own.
    fn capture(&mut self, run: &Run) -> Option<Graph> {
        let (stream, mut handle) = (self.stream.handle(), ptr::null_mut());
        // SAFETY: the stream is alive, the capture is ended whatever happens, and the graph is destroyed only here.
        unsafe {
            result::stream::begin_capture(stream, CUstreamCaptureMode::CU_STREAM_CAPTURE_MODE_RELAXED).ok()?;
            let launched = self.launch_each(run);
            let graph = result::stream::end_capture(stream).ok()?;
            let made = launched.is_ok() && sys::cuGraphInstantiateWithFlags(&mut handle, graph, 0).result().is_ok();
            let _ = result::graph::destroy(graph);
            made.then(|| Graph { device: Arc::clone(self.device()), handle })
        }
    }
}

impl Drop for Graph {
    fn drop(&mut self) {
        // SAFETY: it is destroyed only here, and the driver lets a launch that is under way finish.
        self.device.release(|| unsafe { result::graph::exec_destroy(self.handle) });
    }
}
