//! Lets a test run a program against the stand-in.

use std::ffi::{OsString, c_int, c_uint};
use std::os::unix::fs::symlink;
use std::process::Command;
use std::{env, fs, thread};

use tempfile::TempDir;

use crate::log::Event;
use crate::settings::{self, Settings};

const LIBRARY: &str = "libdynopt_simulator.so";
const IS_CHILD: &str = "DYNOPT_SIM_TEST_CHILD";
const LOG_FILE: &str = "log.jsonl";

/// The CUDA driver for a child process. Being for tests, its methods panic when they fail.
pub struct Driver {
    stand_in: Option<(TempDir, Settings)>,
}

impl Driver {
    /// The machine's own driver if it has a GPU, or else the stand-in.
    pub fn any() -> Self {
        if has_real_gpu() { Self { stand_in: None } } else { Self::stand_in(Settings::default()) }
    }

    /// The stand-in, even where there is a GPU.
    pub fn stand_in(settings: Settings) -> Self {
        // Cargo leaves the library of a dependency beside the test executables.
        let library = env::current_exe().expect("the test has a path").with_file_name(LIBRARY);
        assert!(library.is_file(), "{} does not exist", library.display());
        let folder = TempDir::new().expect("a temporary folder can be made");
        for name in ["libcuda.so", "libcuda.so.1"] {
            symlink(&library, folder.path().join(name)).expect("the library can be linked");
        }
        fs::write(folder.path().join(LOG_FILE), "").expect("the log can be made");
        Self { stand_in: Some((folder, settings)) }
    }

    /// For `Command::envs`. Empty for a real GPU.
    pub fn environment(&self) -> Vec<(&'static str, OsString)> {
        let Some((folder, settings)) = &self.stand_in else { return Vec::new() };
        let mut search_path = OsString::from(folder.path());
        if let Some(inherited) = env::var_os("LD_LIBRARY_PATH").filter(|path| !path.is_empty()) {
            search_path.push(":");
            search_path.push(inherited);
        }
        let mut variables = settings.to_environment();
        variables.push(("LD_LIBRARY_PATH", search_path));
        variables.push((settings::LOG, folder.path().join(LOG_FILE).into()));
        variables
    }

    /// All that has been logged so far. Only the stand-in keeps a log.
    pub fn events(&self) -> Vec<Event> {
        let (folder, _) = self.stand_in.as_ref().expect("only the stand-in keeps a log");
        let text = fs::read_to_string(folder.path().join(LOG_FILE)).expect("the log can be read");
        text.lines().map(|line| serde_json::from_str(line).expect("each line is an event")).collect()
    }
}

/// Runs the calling test again in a process with this environment, where `body` runs instead: the place of the
/// driver is fixed when a process starts. Gives the standard error of that process, or None inside it.
pub fn in_child(environment: Vec<(&str, OsString)>, body: impl FnOnce()) -> Option<String> {
    if env::var_os(IS_CHILD).is_some() {
        body();
        return None;
    }
    let mut command = Command::new(env::current_exe().expect("the test has a path"));
    command.args(["--exact", thread::current().name().expect("a test names its thread"), "--nocapture"]);
    let output = command.envs(environment).env(IS_CHILD, "1").output().expect("the test can run itself");
    let [report, errors] = [&output.stdout, &output.stderr].map(|bytes| String::from_utf8_lossy(bytes));
    assert!(output.status.success() && report.contains("1 passed"), "{report}{errors}");
    Some(errors.into_owned())
}

fn has_real_gpu() -> bool {
    // SAFETY: the driver is safe to load, and these are the documented signatures of its functions.
    let ask = || unsafe {
        // The driver starts threads, so it must stay loaded.
        let library = Box::leak(Box::new(libloading::Library::new("libcuda.so.1").ok()?));
        let initialize = library.get::<unsafe extern "C" fn(c_uint) -> c_int>(b"cuInit").ok()?;
        let get_count = library.get::<unsafe extern "C" fn(*mut c_int) -> c_int>(b"cuDeviceGetCount").ok()?;
        let mut count = 0;
        Some(initialize(0) == 0 && get_count(&mut count) == 0 && count > 0)
    };
    ask().unwrap_or(false)
}
