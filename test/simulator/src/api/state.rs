//! What the driver keeps between calls, and the checks that every call goes through.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, HashMap};
use std::env;
use std::fs::File;
use std::io::{self, Write};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::{process, thread};

use super::Handle;
use super::graph::Graph;
use super::nccl::{self, Nccl};
use super::stream::StreamEvent;
use super::work::Stream;
use crate::device::{Device, Module};
use crate::error::{Error, Result, Status};
use crate::log::Event;
use crate::settings::{self, Settings};

pub const PRIMARY_CONTEXT: Handle = 0x100;

static STATE: Mutex<Option<State>> = Mutex::new(None);

thread_local! {
    pub static CURRENT_CONTEXT: Cell<Handle> = const { Cell::new(0) };
    /// What was current before each push.
    pub static EARLIER_CONTEXTS: RefCell<Vec<Handle>> = const { RefCell::new(Vec::new()) };
}

pub struct State {
    pub device: Device,
    pub retain_count: usize,
    /// Which of the devices `device` stands for.
    pub ordinal: i32,
    pub context: Context,
    pub nccl: Nccl,
    process: u32,
    last_handle: Handle,
    log: Option<File>,
}

/// What is lost when the primary context is released for the last time, apart from memory.
#[derive(Default)]
pub struct Context {
    /// After a kernel has faulted, every call fails.
    pub sticky_error: Option<Status>,
    pub streams: BTreeMap<Handle, Stream>,
    pub events: HashMap<Handle, StreamEvent>,
    pub graphs: HashMap<Handle, Graph>,
    pub modules: HashMap<Handle, Module>,
    /// Each function's module, and its index there.
    pub functions: HashMap<Handle, (Handle, usize)>,
}

impl State {
    fn from_environment() -> Result<Self> {
        let settings = Settings::from_environment()?;
        if settings.no_device {
            return Err(Error::new(Status::NoDevice, "there is no device"));
        }
        let open = |path| File::options().create(true).append(true).open(path).map_err(log_error);
        Ok(Self {
            device: Device::new(settings),
            retain_count: 0,
            ordinal: 0,
            context: Context::default(),
            nccl: Nccl::default(),
            process: process::id(),
            last_handle: PRIMARY_CONTEXT,
            log: env::var_os(settings::LOG).map(open).transpose()?,
        })
    }

    fn check_not_forked(&self) -> Result<()> {
        let forked = || Error::new(Status::NotInitialized, "the driver was started before this process was forked");
        if self.process == process::id() { Ok(()) } else { Err(forked()) }
    }

    pub fn new_handle(&mut self) -> Handle {
        self.last_handle += 0x10;
        self.last_handle
    }

    pub fn record(&mut self, event: Event) -> Result<()> {
        let Some(log) = &mut self.log else { return Ok(()) };
        // One write for each line, so that several processes can share a log.
        let line = serde_json::to_string(&event).expect("an event is plain data") + "\n";
        log.write_all(line.as_bytes()).map_err(log_error)
    }
}

fn log_error(error: io::Error) -> Error {
    Error::invalid_value(format!("cannot write to {}: {error}", settings::LOG))
}

pub fn invalid_handle(what: &str) -> Error {
    Error::new(Status::InvalidHandle, format!("no such {what}"))
}

/// Prints the reason for an error, which a status cannot carry. Ordinary conditions are left to the caller.
pub fn report(result: Result<()>) -> Status {
    let Err(error) = result else { return Status::Success };
    if !error.message.is_empty() && !matches!(error.status, Status::NoDevice | Status::OutOfMemory) {
        let _ = writeln!(io::stderr(), "CUDA stand-in: {error}");
    }
    error.status
}

pub fn lock() -> MutexGuard<'static, Option<State>> {
    STATE.lock().unwrap_or_else(PoisonError::into_inner)
}

pub fn initialize() -> Result<()> {
    let mut state = lock();
    if state.is_none() {
        *state = Some(State::from_environment()?);
    }
    state.iter().try_for_each(State::check_not_forked)
}

pub fn with_driver(call: impl FnOnce(&mut State) -> Result<()>) -> Status {
    report(match lock().as_mut() {
        Some(state) => state.check_not_forked().and_then(|()| call(state)),
        None => Err(Error::new(Status::NotInitialized, "cuInit has not succeeded")),
    })
}

pub fn with_context(call: impl FnOnce(&mut State) -> Result<()>) -> Status {
    with_driver(|state| {
        if CURRENT_CONTEXT.get() != PRIMARY_CONTEXT || state.retain_count == 0 {
            return Err(Error::new(Status::InvalidContext, "this thread has no current context"));
        }
        match state.context.sticky_error {
            // The fault was explained when it happened.
            Some(status) => Err(Error::new(status, "")),
            None => call(state),
        }
    })
}

pub fn with_stream(stream: Handle, call: impl FnOnce(&mut State) -> Result<()>) -> Status {
    with_context(|state| state.stream(stream).map(drop).and_then(|()| call(state)))
}

/// For a call that waits for queued work. It is made again for as long as that work needs another rank.
pub fn blocking(call: impl Fn(&mut State) -> Result<()>) -> Status {
    let mut status = with_context(|state| {
        let unfinished = state.nccl.unfinished_groups();
        let outcome = call(state);
        let is_blocked = outcome.as_ref().is_err_and(|error| error.status == Status::NotReady);
        if is_blocked || state.nccl.unfinished_groups() < unfinished {
            state.record(Event::WaitForPeers)?;
        }
        outcome
    });
    while status == Status::NotReady {
        thread::sleep(nccl::POLL);
        status = with_context(&call);
    }
    status
}
