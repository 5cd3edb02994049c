//! Finds MPI when it is first needed, and starts and ends it unless the host has.

use std::env;
use std::ffi::{CStr, OsString, c_char, c_int};
use std::ptr;
use std::sync::mpsc::{self, Receiver, Sender};
use std::sync::{Mutex, MutexGuard, OnceLock, PoisonError};
use std::thread;
use std::time::Duration;

use libloading::os::unix::{Library, RTLD_GLOBAL, RTLD_LAZY};

use super::flavour::{Flavour, Handle, Status};
use crate::RankError;

/// Names the library to use in place of the usual ones.
const LIBRARY_VARIABLE: &str = "DYNOPT_MPI_LIBRARY";
const THREAD_SERIALIZED: c_int = 2;
/// We never make two calls at once, but at any lower level UCX ties its worker to the first thread that uses it.
const THREAD_MULTIPLE: c_int = 3;
const MAX_ERROR_STRING: usize = 1024;

macro_rules! functions {
    ($($field:ident = $name:literal($($parameter:ty),*);)*) => {
        #[derive(Clone, Copy)]
        pub struct Functions {
            $(pub $field: unsafe extern "C" fn($($parameter),*) -> c_int,)*
        }

        impl Functions {
            fn find(scope: &Library) -> Result<Self, libloading::Error> {
                // SAFETY: the types are those of `mpi.h`, and the library is never unloaded.
                unsafe { Ok(Self { $($field: *scope.get($name.as_bytes())?,)* }) }
            }
        }
    };
}

functions! {
    initialized = "MPI_Initialized"(&mut c_int);
    finalized = "MPI_Finalized"(&mut c_int);
    init_thread = "MPI_Init_thread"(*mut c_int, *mut *mut *mut c_char, c_int, &mut c_int);
    query_thread = "MPI_Query_thread"(&mut c_int);
    is_thread_main = "MPI_Is_thread_main"(&mut c_int);
    finalize = "MPI_Finalize"();
    error_string = "MPI_Error_string"(c_int, *mut u8, &mut c_int);
    comm_rank = "MPI_Comm_rank"(Handle, &mut c_int);
    comm_size = "MPI_Comm_size"(Handle, &mut c_int);
    comm_idup = "MPI_Comm_idup"(Handle, *mut Handle, &mut Handle);
    comm_free = "MPI_Comm_free"(&mut Handle);
    comm_set_errhandler = "MPI_Comm_set_errhandler"(Handle, Handle);
    isend = "MPI_Isend"(*const u8, c_int, Handle, c_int, c_int, Handle, &mut Handle);
    irecv = "MPI_Irecv"(*mut u8, c_int, Handle, c_int, c_int, Handle, &mut Handle);
    recv = "MPI_Recv"(*mut u8, c_int, Handle, c_int, c_int, Handle, &mut Status);
    iprobe = "MPI_Iprobe"(c_int, c_int, Handle, &mut c_int, &mut Status);
    get_count = "MPI_Get_count"(&Status, Handle, &mut c_int);
    test = "MPI_Test"(&mut Handle, &mut c_int, &mut Status);
}

pub struct Mpi {
    pub call: Functions,
    pub flavour: Flavour,
    /// Requests were left unfinished, and their buffers may be gone. Any call could touch them.
    pub is_abandoned: bool,
    /// The thread level is so low that only the thread that initialised MPI may call it.
    is_for_main_thread: bool,
}

static LIBRARY: OnceLock<Result<Mutex<Mpi>, RankError>> = OnceLock::new();

impl Mpi {
    /// The library, for one thread at a time.
    pub fn lock() -> Result<MutexGuard<'static, Self>, RankError> {
        let library = LIBRARY.get_or_init(|| Self::load().map(Mutex::new)).as_ref().map_err(RankError::clone)?;
        let library = library.lock().unwrap_or_else(PoisonError::into_inner);
        let mut is_finalized = 0;
        // SAFETY: this may be asked at any time.
        unsafe { (library.call.finalized)(&mut is_finalized) };
        if library.is_abandoned || is_finalized != 0 {
            return Err(RankError::Closed);
        }
        library.check_thread().map(|()| library)
    }

    fn check_thread(&self) -> Result<(), RankError> {
        let mut is_allowed = 1;
        if self.is_for_main_thread {
            // SAFETY: MPI is running, and any thread may ask this.
            unsafe { (self.call.is_thread_main)(&mut is_allowed) };
        }
        let cause = "it was initialised for one thread only; ask MPI_Init_thread for MPI_THREAD_MULTIPLE";
        let refusal =
            || RankError::Library { library: "MPI", action: "be called from this thread", cause: cause.into() };
        if is_allowed != 0 { Ok(()) } else { Err(refusal()) }
    }

    fn load() -> Result<Self, RankError> {
        let chosen = env::var_os(LIBRARY_VARIABLE);
        // A host that links MPI has chosen already.
        if let (None, Ok(linked)) = (&chosen, Self::find(&Library::this())) {
            return Ok(linked);
        }
        let names: Vec<OsString> =
            chosen.map_or_else(|| Flavour::library_names().iter().map(OsString::from).collect(), |name| vec![name]);
        // SAFETY: MPI's initialisers are safe to run. Its plug-ins need its symbols to be global.
        let open = |name| unsafe { Library::open(Some(name), RTLD_LAZY | RTLD_GLOBAL) };
        let unavailable = |problem: &str, cause: libloading::Error| {
            let remedy = format!("install one, or set {LIBRARY_VARIABLE} to its libmpi.so");
            RankError::Unavailable(format!(
                "running on several ranks needs Open MPI or MPICH, {problem} ({cause}); {remedy}"
            ))
        };
        let library = open(&names[0]).or_else(|error| names[1..].iter().find_map(|name| open(name).ok()).ok_or(error));
        library.map_err(|cause| unavailable("which was not found", cause))?.into_raw();
        Self::find(&Library::this()).map_err(|cause| unavailable("but the library found is something else", cause))
    }

    fn find(scope: &Library) -> Result<Self, libloading::Error> {
        let (call, flavour) = (Functions::find(scope)?, Flavour::of(scope)?);
        Ok(Self { call, flavour, is_abandoned: false, is_for_main_thread: false })
    }

    /// `action` completes "MPI cannot".
    pub fn check(&self, action: &'static str, code: c_int) -> Result<(), RankError> {
        if code == 0 {
            return Ok(());
        }
        let mut text = [0; MAX_ERROR_STRING + 1];
        // SAFETY: the buffer is as long as MPI asks.
        unsafe { (self.call.error_string)(code, text.as_mut_ptr(), &mut 0) };
        let cause = CStr::from_bytes_until_nul(&text).unwrap_or_default().to_string_lossy().into_owned();
        Err(RankError::Library { library: "MPI", action, cause })
    }

    /// Initialises MPI, unless that has been done.
    pub fn start(&mut self, limit: Duration) -> Result<Option<Keeper>, RankError> {
        let (keeper, mut level) = (self.initialize(limit)?, 0);
        // SAFETY: MPI is running.
        self.check("start", unsafe { (self.call.query_thread)(&mut level) })?;
        self.is_for_main_thread = level < THREAD_SERIALIZED;
        Ok(keeper)
    }

    fn initialize(&mut self, limit: Duration) -> Result<Option<Keeper>, RankError> {
        let mut is_initialized = 0;
        // SAFETY: this may be asked at any time.
        unsafe { (self.call.initialized)(&mut is_initialized) };
        if is_initialized != 0 {
            return Ok(None);
        }
        // Without a launcher, MPI would start a daemon of its own, and end the process if it could not.
        if ["OMPI_COMM_WORLD_SIZE", "PMIX_RANK", "PMI_RANK"].iter().all(|name| env::var_os(name).is_none()) {
            return Err(RankError::NotLaunched);
        }
        let keeper = Keeper::spawn(self.call)?;
        self.hear_from(&keeper, "start", limit)?;
        Ok(Some(keeper))
    }

    pub fn end(&mut self, keeper: Keeper, limit: Duration) -> Result<(), RankError> {
        keeper.finalize.send(()).map_err(|_| RankError::Closed)?;
        self.hear_from(&keeper, "shut down", limit)
    }

    fn hear_from(&mut self, keeper: &Keeper, action: &'static str, limit: Duration) -> Result<(), RankError> {
        let answer = keeper.codes.recv_timeout(limit);
        self.is_abandoned |= answer != Ok(0);
        let cause = match answer {
            Ok(0) => return Ok(()),
            Ok(code) => format!("error {code}"),
            Err(_) => RankError::Stalled { ranks: Vec::new(), limit }.to_string(),
        };
        Err(RankError::Library { library: "MPI", action, cause })
    }
}

/// The thread that initialises and finalises MPI. Both wait for every rank, and neither has a time limit.
pub struct Keeper {
    finalize: Sender<()>,
    codes: Receiver<c_int>,
}

impl Keeper {
    fn spawn(call: Functions) -> Result<Self, RankError> {
        let ((finalize, orders), (answers, codes)) = (mpsc::channel(), mpsc::channel());
        let keep = move || {
            // SAFETY: MPI is not yet initialised, and takes null for the command line.
            let code = unsafe { (call.init_thread)(ptr::null_mut(), ptr::null_mut(), THREAD_MULTIPLE, &mut 0) };
            if answers.send(code).is_ok() && orders.recv().is_ok() {
                // SAFETY: this thread initialised MPI, and whoever gave the order holds the lock.
                let _ = answers.send(unsafe { (call.finalize)() });
            }
        };
        let spawned = thread::Builder::new().name("dynopt-mpi".into()).spawn(keep);
        spawned.map_err(|cause| RankError::Library { library: "MPI", action: "start", cause: cause.to_string() })?;
        Ok(Self { finalize, codes })
    }
}
