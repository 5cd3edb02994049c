//! Runs a compiled artifact on arrays from files.

#![forbid(unsafe_code)]

mod cli;
mod profile;
mod report;

use std::fmt::Display;
use std::io::{self, Write};
use std::num::NonZeroUsize;
use std::path::Path;
use std::process::ExitCode;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use dynopt_options::Caller;
use dynopt_runtime::{CustomError, CustomOp, Description, Program, RankError, Ranks, RunError, Session, Tensor};
use dynopt_tensor_files::{Inputs, StagedFile, ignore_closed_pipe, read_inputs, result_names, summary};

use cli::{Call, Form, Options};

/// A benchmark warms up for at least this long and this many calls.
const WARM_UP: (Duration, usize) = (Duration::from_millis(50), 2);

fn main() -> ExitCode {
    let (options, calls) = cli::parse();
    if let Some(form) = options.inspect {
        return inspect(&options.artifact, form).map_or_else(complain, |()| ExitCode::SUCCESS);
    }
    let staged = if Ranks::is_launched_for(&options.artifact) {
        run_as_rank(&options, &calls)
    } else {
        run(&options, &calls, None).map_err(complain_with_advice)
    };
    let committed = staged.and_then(|staged| staged.into_iter().try_for_each(StagedFile::commit).map_err(complain));
    committed.err().unwrap_or(ExitCode::SUCCESS)
}

fn inspect(artifact: &Path, form: Form) -> Result<()> {
    let description = Description::read(artifact)?;
    print(&match form {
        Form::Text => description.text(Caller::Command),
        Form::Json => description.json() + "\n",
    })
}

fn complain(error: impl Display) -> ExitCode {
    to_stderr(&Caller::Command.reword(&format!("error: {error:#}\n")));
    ExitCode::FAILURE
}

fn complain_with_advice(error: anyhow::Error) -> ExitCode {
    let status = complain(&error);
    match error.downcast_ref() {
        Some(RunError::Ranks(RankError::Stalled { .. })) => {
            to_stderr("note: if that rank is only slow, raise the limit with --timeout SECONDS\n");
        }
        Some(RunError::Custom { cause: CustomError::Missing, .. }) => to_stderr("note: name it with --plugin LIB.so\n"),
        _ => {}
    }
    status
}

/// Succeeds only once every rank has finished well.
fn run_as_rank(options: &Options, calls: &[Call]) -> Result<Vec<StagedFile>, ExitCode> {
    let ranks = Ranks::join(options.timeout()).map_err(complain)?;
    let name = format!("rank {}", ranks.rank());
    // Said before finishing, because `mpirun` kills the other ranks as soon as one exits with a failure.
    let staged = ranks.agree(run(options, calls, Some(&ranks))).context(name.clone()).map_err(complain_with_advice);
    let finished = ranks.finish().context(name);
    staged.and_then(|staged| finished.map(|()| staged).map_err(complain))
}

/// Returns the output files, which are yet to be committed.
fn run(options: &Options, calls: &[Call], ranks: Option<&Ranks>) -> Result<Vec<StagedFile>> {
    let (path, start) = (&options.artifact, Instant::now());
    let mut program = ranks.map_or_else(|| Program::load(path), |ranks| Program::load_on(path, ranks))?;
    if options.bench.is_some() && calls.len() > 1 && program.states().next().is_some() {
        bail!("this program has state, which --bench resets and --then carries over; time one call at a time");
    }
    for name in calls.iter().filter_map(|call| call.entry.as_deref()) {
        program.entry(name)?;
    }
    for plugin in &options.plugin {
        program = program.with_custom_ops(&CustomOp::from_plugin(plugin)?);
    }
    let cores = || std::thread::available_parallelism().unwrap_or(NonZeroUsize::MIN);
    let threads =
        ranks.map_or_else(|| options.threads.unwrap_or_else(cores), |ranks| ranks.claim_cores(options.threads));
    let session = Session::new(&program, threads)?;
    let mut driver = Driver { session, load_time: start.elapsed(), options, threads, staged: Vec::new() };
    if ranks.is_some_and(|ranks| ranks.rank() != 0) {
        driver.session.serve(options.timeout())?;
        return Ok(Vec::new());
    }
    if options.is_profiled() {
        driver.session.start_timeline();
    }
    match calls {
        [call] => driver.perform(call)?,
        _ => (1..)
            .zip(calls)
            .try_for_each(|(number, call)| driver.perform(call).with_context(|| format!("in call {number}")))?,
    }
    driver.report_profile()?;
    Ok(driver.staged)
}

struct Driver<'a> {
    session: Session,
    load_time: Duration,
    options: &'a Options,
    threads: NonZeroUsize,
    /// Output files, held back until every call has succeeded.
    staged: Vec<StagedFile>,
}

impl Driver<'_> {
    fn perform(&mut self, call: &Call) -> Result<()> {
        call.entry.iter().try_for_each(|name| self.select(name))?;
        let Inputs { tensors: inputs, ignored, .. } = read_inputs(&call.inputs, self.session.program().manifest())?;
        for name in ignored {
            to_stderr(&format!("note: ignoring '{}', which is not an input\n", name.escape_debug()));
        }
        let start = Instant::now();
        let results = self.session.run(&inputs)?;
        let first_time = start.elapsed();
        let manifest = self.session.program().manifest();
        if let Some(path) = &call.output {
            let names = result_names(manifest, self.options.named);
            self.staged.push(StagedFile::write(path, &names, &results)?);
        } else if self.options.bench.is_none() && !self.options.traffic {
            print(&summary(manifest, &results))?;
        }
        drop(results);
        if self.options.traffic {
            print(&report::traffic(self.session.traffic()))?;
        }
        if let Some(runs) = self.options.bench {
            let times = self.bench(&inputs, runs)?;
            print(&report::timing(times, first_time, self.load_time, self.threads))?;
        }
        Ok(())
    }

    /// A profile is of one entry's kernels, so that of the calls so far is reported first.
    fn select(&mut self, name: &str) -> Result<()> {
        let has_run = self.session.profile().iter().any(|kernel| kernel.launches > 0);
        if has_run && self.session.program().entry_name() != name {
            if self.options.trace.is_some() {
                bail!("a trace is of one entry; leave out --trace, or the calls of other entries");
            }
            self.report_profile()?;
        }
        Ok(self.session.select_entry(name)?)
    }

    fn report_profile(&mut self) -> Result<()> {
        let (manifest, Some(timeline)) = (self.session.program().manifest(), self.session.timeline()) else {
            return Ok(());
        };
        if self.options.profile {
            to_stderr(&profile::table(manifest, self.session.profile(), timeline, self.options.bench.unwrap_or(1)));
        }
        if let Some(path) = &self.options.trace {
            self.staged.push(StagedFile::filled(path, |file| Ok(profile::write_trace(file, manifest, timeline)?))?);
            if timeline.events_left_out > 0 {
                to_stderr(&format!("note: the trace leaves out the last {} events\n", timeline.events_left_out));
            }
        }
        Ok(())
    }

    fn bench(&mut self, inputs: &[Tensor], runs: u32) -> Result<Vec<Duration>> {
        let (start, mut calls) = (Instant::now(), 0);
        while start.elapsed() < WARM_UP.0 || calls < WARM_UP.1 {
            self.time_call(inputs)?;
            calls += 1;
        }
        if self.options.is_profiled() {
            self.session.start_timeline();
        }
        (0..runs).map(|_| self.time_call(inputs)).collect()
    }

    /// Every call starts from the initial state, so that all do the same work and no cache overflows.
    fn time_call(&mut self, inputs: &[Tensor]) -> Result<Duration> {
        self.session.reset_state()?;
        let start = Instant::now();
        self.session.run(inputs)?;
        Ok(start.elapsed())
    }
}

fn print(text: &str) -> Result<()> {
    ignore_closed_pipe(io::stdout().write_all(text.as_bytes())).context("cannot write to standard output")
}

/// Unlike `eprint!`, does not panic when standard error is closed.
fn to_stderr(text: &str) {
    let _ = io::stderr().write_all(text.as_bytes());
}
