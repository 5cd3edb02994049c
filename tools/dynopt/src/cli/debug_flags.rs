//! The flags for when it goes wrong.

use std::path::PathBuf;
use std::time::Duration;

use clap::Args;
use dynopt::driver::{Comparison, Goal, Reproducer, Search};

#[derive(Args)]
#[command(next_help_heading = "Debugging")]
pub struct DebugFlags {
    /// Compile, run, and hold the results to the interpreter's; inputs are made up if there is no --input
    #[arg(long, conflicts_with_all = ["emit", "interpret", "split_input_file"])]
    compare: bool,

    /// The error that a comparison allows, relative to an element's size and a typical one's [default: 0.001]
    #[arg(long, value_name = "ERROR", value_parser = tolerance)]
    tolerance: Option<f64>,

    /// Make only the first N optional rewrites, and name the last
    #[arg(long, value_name = "N")]
    pub max_rewrites: Option<u64>,

    /// Find the first rewrite after which the compile or the comparison fails
    #[arg(long, group = "search", conflicts_with_all = ["max_rewrites", "test"])]
    bisect: bool,

    /// Shrink the program, into OUT, while the compile, the comparison or --test still shows its fault
    #[arg(long, group = "search", requires = "output")]
    reduce: bool,

    /// For --reduce: a shell command that exits with 0 if the program in $1 has the fault
    #[arg(long, value_name = "COMMAND", requires = "reduce")]
    test: Option<String>,

    /// For --reduce and --bisect: a trial that takes longer has hung
    #[arg(long, value_name = "SECONDS", default_value = "600", value_parser = clap::value_parser!(u32).range(1..))]
    time_limit: u32,

    /// Take IN as a reproducer, and run it with the flags that it holds
    #[arg(long)]
    pub run_reproducer: bool,

    /// Where an internal error writes its reproducer [default: a new folder in TMPDIR]
    #[arg(long, value_name = "FILE", alias = "mlir-pass-pipeline-crash-reproducer")]
    reproducer: Option<PathBuf>,

    /// Write no reproducer
    #[arg(long, conflicts_with = "reproducer")]
    no_reproducer: bool,
}

fn tolerance(text: &str) -> Result<f64, &'static str> {
    text.parse().ok().filter(|error: &f64| error.is_finite() && *error >= 0.0).ok_or("expected a number, 0 or more")
}

impl DebugFlags {
    pub fn searches(&self) -> bool {
        self.reduce || self.bisect
    }

    pub fn takes_inputs(&self) -> bool {
        self.compare || self.searches()
    }

    pub fn comparison(&self, inputs: &[PathBuf]) -> Option<Comparison> {
        self.compare.then(|| self.on(inputs))
    }

    pub fn search(&self, inputs: &[PathBuf]) -> Option<Search> {
        self.searches().then(|| Search {
            goal: if self.reduce { Goal::SmallestProgram } else { Goal::FirstBadRewrite },
            test: self.test.clone(),
            comparison: self.on(inputs),
            time_limit: Duration::from_secs(self.time_limit.into()),
        })
    }

    pub fn reproducer(&self) -> Reproducer {
        match &self.reproducer {
            Some(path) => Reproducer::At(path.clone()),
            None if self.no_reproducer || self.run_reproducer => Reproducer::Nowhere,
            None => Reproducer::Temporary,
        }
    }

    fn on(&self, inputs: &[PathBuf]) -> Comparison {
        Comparison { inputs: inputs.to_vec(), tolerance: self.tolerance }
    }
}
