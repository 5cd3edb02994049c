//! The command line.

use std::num::NonZeroUsize;
use std::path::{Path, PathBuf};
use std::time::Duration;

use clap::builder::{RangedU64ValueParser, TypedValueParser};
use clap::error::ErrorKind;
use clap::{ArgMatches, CommandFactory, FromArgMatches, Parser, ValueEnum, value_parser};
use dynopt_runtime::{MAX_THREADS, Ranks};

/// Runs an artifact that dynopt compiled.
#[derive(Parser)]
#[command(name = "dynrun", version)]
pub struct Options {
    /// The .dynx file
    pub artifact: PathBuf,

    /// Say what the artifact holds, and load none of its code
    #[arg(long, value_name = "FORM", num_args = 0..=1, require_equals = true, default_missing_value = "text")]
    #[arg(conflicts_with_all = ["entry", "input", "output", "then", "bench", "profile", "trace", "traffic"])]
    pub inspect: Option<Form>,

    /// Which of the artifact's entries to call, until a later call names another [default: the first]
    #[arg(long, value_name = "NAME")]
    entry: Vec<String>,

    /// Inputs by name: FILE.npz, FILE.safetensors or NAME=FILE.npy; may be repeated
    #[arg(short, long, value_name = "[NAME=]FILE")]
    input: Vec<PathBuf>,

    /// Save the results as out0, out1, ... in a .npz or .safetensors file, instead of printing a summary
    #[arg(short, long, value_name = "FILE")]
    output: Vec<PathBuf>,

    /// Save the results under the model's own names for them, such as "logits"
    #[arg(long)]
    pub named: bool,

    /// Start another call, with its own --entry, --input and --output; state carries over
    #[arg(long, num_args = 0, default_missing_value = "true")]
    then: Vec<bool>,

    /// Take the functions of custom ops from this shared library; may be repeated
    #[arg(long, value_name = "LIB.so")]
    pub plugin: Vec<PathBuf>,

    /// How many threads compute [default: one for each core, shared among the ranks of a machine]
    #[arg(long, value_name = "N", value_parser = thread_count())]
    pub threads: Option<NonZeroUsize>,

    /// Warm up, time each call this many times, and print a line of JSON with its "median_ms"
    #[arg(long, value_name = "RUNS", value_parser = value_parser!(u32).range(1..))]
    pub bench: Option<u32>,

    /// Under mpirun, the longest that a rank waits for another [default: 120]
    #[arg(long, value_name = "SECONDS", value_parser = seconds)]
    timeout: Option<Duration>,

    /// For each call, print one line of JSON with the messages and bytes that each rank sent and received
    #[arg(long)]
    pub traffic: bool,

    /// Print the time spent in each kernel, with its source, to standard error
    #[arg(long)]
    pub profile: bool,

    /// Save when each kernel ran, as a JSON trace that Perfetto opens
    #[arg(long, value_name = "FILE")]
    pub trace: Option<PathBuf>,
}

#[derive(Clone, Copy, ValueEnum)]
pub enum Form {
    Text,
    Json,
}

impl Options {
    pub fn is_profiled(&self) -> bool {
        self.profile || self.trace.is_some()
    }

    fn files(&self) -> impl Iterator<Item = &PathBuf> {
        self.input.iter().chain(&self.output).chain([&self.artifact])
    }

    pub fn timeout(&self) -> Duration {
        self.timeout.unwrap_or(Ranks::DEFAULT_TIMEOUT)
    }
}

/// The entry and the files of one call.
#[derive(Clone, Default)]
pub struct Call {
    pub entry: Option<String>,
    pub inputs: Vec<PathBuf>,
    pub output: Option<PathBuf>,
}

/// Exits with status 2 on bad usage.
pub fn parse() -> (Options, Vec<Call>) {
    let matches = Options::command().get_matches();
    let options = Options::from_arg_matches(&matches).unwrap_or_else(|error| error.exit());

    let mut calls = vec![Call::default(); options.then.len() + 1];
    for (call, input) in call_numbers(&matches, "input").zip(&options.input) {
        calls[call].inputs.push(input.clone());
    }
    for (call, output) in call_numbers(&matches, "output").zip(&options.output) {
        if calls[call].output.replace(output.clone()).is_some() {
            let message = "a call has one --output; start another call with --then";
            Options::command().error(ErrorKind::ArgumentConflict, message).exit();
        }
    }
    for (call, entry) in call_numbers(&matches, "entry").zip(&options.entry) {
        if calls[call].entry.replace(entry.clone()).is_some() {
            let message = "a call has one --entry; start another call with --then";
            Options::command().error(ErrorKind::ArgumentConflict, message).exit();
        }
    }
    if options.bench.is_some() && calls.len() > 1 && options.is_profiled() {
        let message = "a benchmark is profiled one call at a time; leave out --then";
        Options::command().error(ErrorKind::ArgumentConflict, message).exit();
    }
    if options.trace.as_ref().is_some_and(|trace| options.files().any(|file| is_same_file(file, trace))) {
        Options::command().error(ErrorKind::ArgumentConflict, "--trace needs a file of its own").exit();
    }
    (options, calls)
}

fn is_same_file(a: &Path, b: &Path) -> bool {
    a == b || a.canonicalize().is_ok_and(|a| b.canonicalize().is_ok_and(|b| a == b))
}

/// For each use of an option, how many `--then` come before it.
fn call_numbers(matches: &ArgMatches, option: &str) -> impl Iterator<Item = usize> {
    let positions = |option| matches.indices_of(option).into_iter().flatten();
    let separators: Vec<usize> = positions("then").collect();
    positions(option).map(move |position| separators.partition_point(|&separator| separator < position))
}

fn seconds(text: &str) -> Result<Duration, &'static str> {
    let seconds = text.parse().ok().and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
    seconds.filter(|seconds| !seconds.is_zero()).ok_or("it must be a number of seconds above 0")
}

fn thread_count() -> impl TypedValueParser<Value = NonZeroUsize> {
    RangedU64ValueParser::<usize>::new().range(1..=MAX_THREADS as u64).try_map(NonZeroUsize::try_from)
}
