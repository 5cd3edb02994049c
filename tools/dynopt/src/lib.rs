//! The `dynopt` command as a function, for a driver that has passes of its own.

mod cli;
mod crash;
mod terminal;

use std::ffi::OsString;
use std::io;
use std::path::PathBuf;
use std::process::ExitCode;
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender};
use std::time::Duration;

use dynopt::Options;
use dynopt::driver::{self, Console, Request, UpstreamPass};

use cli::Command;
use terminal::{Progress, Stream};

/// How often the watching thread looks for a crash, and draws the progress.
const TICK: Duration = Duration::from_millis(100);

/// Runs the command line of this process, with the passes and checks in `options`. Call it from `main`: it prints,
/// handles fatal signals, may exit, and for `--reduce` runs the process's executable again.
pub fn main(options: Options) -> ExitCode {
    let arguments: Vec<_> = std::env::args_os().collect();
    if run(None, &arguments, &options) { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}

/// As [`main`], for a process whose own executable and arguments are an interpreter's. Tells whether it succeeded.
#[doc(hidden)]
pub fn run(executable: Option<PathBuf>, arguments: &[OsString], options: &Options) -> bool {
    crash::catch_crashes();
    let (mut out, mut err) = (Stream(io::stdout()), Stream(io::stderr()));
    let (command, display) = cli::parse(arguments, options);
    let mut console = Console::new(&mut out, &mut err, display.colour);
    match command {
        Err(error) => {
            console.report(&error);
            false
        }
        Ok(Command::ListOptions) => console.print(dynopt_options::table_as_json().as_bytes()).is_ok(),
        Ok(Command::ListPasses) => list_passes(options, &mut console),
        Ok(Command::Run(request)) => run_watched(&Request { executable, ..*request }, display, &mut console),
    }
}

fn run_watched(request: &Request, display: cli::Display, console: &mut Console<'_>) -> bool {
    std::thread::scope(|scope| {
        let (running, ended) = mpsc::channel::<()>();
        let (starting, started) = mpsc::channel::<()>();
        // Without this thread there is only no progress and no reproducer of a crash.
        let _ = std::thread::Builder::new().spawn_scoped(scope, || watch(request, display, starting, ended));
        // A crash before the watch has begun would be reported without its cause.
        let _ = started.recv();
        let succeeded = driver::run(request, console);
        drop(running);
        succeeded
    })
}

fn watch(request: &Request, display: cli::Display, starting: Sender<()>, ended: Receiver<()>) {
    let mut progress = display.progress.then(Progress::default);
    let watching = crash::Watching::start();
    drop(starting);
    while ended.recv_timeout(TICK) == Err(RecvTimeoutError::Timeout) {
        watching.exit_after_crash(|signal| {
            let mut err = io::stderr();
            drop(progress.take());
            driver::report_crash(request, signal, &mut Console::new(&mut io::sink(), &mut err, display.colour));
        });
        if let Some(progress) = &mut progress {
            progress.show(request.status.stage());
        }
    }
}

fn list_passes(options: &Options, console: &mut Console<'_>) -> bool {
    let mut list = "Passes of dynopt:\n".to_owned();
    for pass in driver::known_passes(options) {
        list += &format!("  --{:<20} {}\n", pass.name(), pass.summary());
        for option in pass.options() {
            list += &format!("      {:<18} {}\n", format!("{}={}", option.name, option.default), option.summary);
        }
    }
    let printed = console.print(format!("{list}\nPasses of MLIR:\n").as_bytes());
    printed.map(|()| UpstreamPass::print_all()).inspect_err(|error| console.report(error)).is_ok()
}
