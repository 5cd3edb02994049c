//! Tries a program in another process, so that a crash or a hang is only an answer.

use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use dynopt_dialects::{Diagnostic, Result};
use dynopt_options::Stage;

use crate::driver::request::{Comparison, Request, Search};
use crate::reproducer::Flags;

const POLL: Duration = Duration::from_millis(5);
/// Once one run has ended, another may take this many times as long, and [`GRACE`]: cutting may make a loop endless.
const SLOWDOWN: u32 = 10;
const GRACE: Duration = Duration::from_secs(10);

/// What is done to a program to see the fault.
#[derive(Clone, PartialEq)]
pub(super) enum Trial {
    Command(String),
    /// Only the listed passes.
    Passes,
    Compile,
    Compare,
}

/// How a trial failed: its first error without numbers, which change as a program shrinks.
#[derive(Clone, PartialEq)]
pub(super) struct Symptom(pub String);

pub(super) struct Oracle<'a> {
    pub request: &'a Request,
    search: &'a Search,
    log: PathBuf,
    time_limit: Duration,
    pub runs: usize,
}

impl<'a> Oracle<'a> {
    pub fn new(request: &'a Request, search: &'a Search, scratch: &Path) -> Self {
        Self { request, search, log: scratch.join("log"), time_limit: search.time_limit, runs: 0 }
    }

    /// The trials in which to look for a fault, the cheapest first.
    pub fn trials(&self) -> Vec<Trial> {
        match &self.search.test {
            Some(command) => vec![Trial::Command(command.clone())],
            None if self.request.pipelines.is_empty() => vec![Trial::Compile, Trial::Compare],
            None => vec![Trial::Passes, Trial::Compile, Trial::Compare],
        }
    }

    pub fn flags(&self, trial: &Trial, inputs: &Path) -> Flags {
        let action = match trial {
            Trial::Command(_) | Trial::Passes => Flags::default(),
            Trial::Compile => Flags::default().with("emit", ["artifact"]),
            Trial::Compare => Comparison { inputs: vec![inputs.to_owned()], ..self.search.comparison }.flags(),
        };
        Flags::of_options(&self.request.options, Stage::Compile).and(self.request.pass_flags()).and(action)
    }

    /// `None` if the program shows no fault.
    pub fn run(&mut self, trial: &Trial, program: &Path, inputs: &Path, more: &[String]) -> Result<Option<Symptom>> {
        let cannot = |error: io::Error| Diagnostic::error(format!("cannot run a trial: {error}"));
        let mut command;
        if let Trial::Command(text) = trial {
            let names_file = text.contains("$1") || text.contains("${1") || text.contains("$@");
            command = Command::new("sh");
            command.arg("-c").arg(if names_file { text.clone() } else { format!("{} \"$1\"", text.trim_end()) });
            command.arg("sh").arg(program).env("DYNOPT_INPUTS", inputs);
        } else {
            command =
                Command::new(self.request.executable.clone().map_or_else(std::env::current_exe, Ok).map_err(cannot)?);
            command.arg(program).args(self.flags(trial, inputs).0).args(more).args(self.request.launcher().plugins.0);
            command.args(["--no-reproducer", "--no-progress", "--color=never"]);
        }
        // The reproducers of a command that crashes go when the search ends.
        command.env("TMPDIR", self.log.parent().unwrap_or(Path::new(".")));
        command.stdin(Stdio::null()).stdout(Stdio::null()).stderr(File::create(&self.log).map_err(cannot)?);
        self.runs += 1;
        let status = self.wait(command).map_err(cannot)?;
        Ok(match (trial, status) {
            (Trial::Command(_), _) => {
                status.filter(|status| status.success()).map(|_| Symptom("the test succeeds".into()))
            }
            (_, None) => Some(Symptom("it does not end in time".into())),
            (_, Some(status)) if status.success() => None,
            (_, Some(status)) => {
                let said = self.said();
                let error = said.lines().find_map(|line| line.strip_prefix("error: "));
                Some(Symptom(error.map_or_else(|| status.to_string(), without_particulars)))
            }
        })
    }

    /// What the last trial wrote to standard error.
    pub fn said(&self) -> String {
        String::from_utf8_lossy(&fs::read(&self.log).unwrap_or_default()).into_owned()
    }

    pub fn expect_runs_like(&mut self, first: Duration) {
        self.time_limit = self.time_limit.min(first * SLOWDOWN + GRACE);
    }

    /// `None` if time ran out.
    fn wait(&self, mut command: Command) -> io::Result<Option<std::process::ExitStatus>> {
        let (start, mut child) = (Instant::now(), command.spawn()?);
        while start.elapsed() < self.time_limit {
            if let Some(status) = child.try_wait()? {
                return Ok(Some(status));
            }
            std::thread::sleep(POLL);
        }
        child.kill()?;
        child.wait().map(|_| None)
    }
}

fn without_particulars(message: &str) -> String {
    let particular = regex_lite::Regex::new(r"-?\b\d+\b").expect("the pattern is valid");
    particular.replace_all(message, "N").into_owned()
}
