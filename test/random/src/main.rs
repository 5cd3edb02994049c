//! A long sweep of random programs.

use std::path::PathBuf;
use std::process::ExitCode;

use clap::Parser;
use dynopt_random_test::{Coverage, GRAPH_PASSES, Recipe, Subject, check, host_cpus, save, with_program};

/// Compares passes and compiled code with the reference interpreter, and prints each program on which they differ.
#[derive(Parser)]
struct Arguments {
    /// The first seed
    #[arg(default_value_t = 0)]
    first: u64,
    /// The number of seeds
    #[arg(default_value_t = 1000)]
    count: u64,
    /// The number of steps in a program; each is a few ops
    #[arg(long, default_value_t = 10)]
    steps: usize,
    /// The size of the largest tensor
    #[arg(long, default_value_t = 6000, value_parser = clap::value_parser!(i64).range(64..))]
    most_elements: i64,
    /// Keep only the result with this number
    #[arg(long)]
    only_result: Option<usize>,
    /// Make models of padded batches, with a layer for each step
    #[arg(long)]
    padded: bool,
    /// Give the programs state, and check too that a failed call leaves it alone
    #[arg(long)]
    state: bool,
    /// Compile for this CPU, or a GPU such as sm_80; the default is a CPU of each vector width that this machine runs
    #[arg(long)]
    cpu: Vec<String>,
    /// Run the code with this command, which stands for dynrun, and not in this process
    #[arg(long, value_name = "COMMAND", requires = "cpu")]
    dynrun: Option<PathBuf>,
    /// Test the graph-level passes, together and one alone, in place of compiled code
    #[arg(long, conflicts_with = "cpu")]
    passes: bool,
    /// Test partitioning, by a random plan for each program, in place of compiled code
    #[arg(long, conflicts_with_all = ["cpu", "passes"])]
    ranks: bool,
    /// Test nothing, but write the first seed's program and weights into this folder
    #[arg(long, value_name = "FOLDER")]
    save: Option<PathBuf>,
}

impl Arguments {
    fn recipe(&self, seed: u64) -> Recipe {
        Recipe {
            seed,
            steps: self.steps,
            most_elements: self.most_elements,
            only_result: self.only_result,
            is_padded: self.padded,
            has_state: self.state,
        }
    }

    fn subjects(&self, seed: u64) -> Vec<Subject<'_>> {
        if self.ranks {
            return vec![Subject::Partitioned(seed)];
        }
        if self.passes {
            let alone = seed as usize % GRAPH_PASSES.len();
            return vec![Subject::Passes(&GRAPH_PASSES), Subject::Passes(&GRAPH_PASSES[alone..=alone])];
        }
        let cpus = if self.cpu.is_empty() { host_cpus() } else { self.cpu.iter().map(String::as_str).collect() };
        let subject =
            |cpu| self.dynrun.as_ref().map_or(Subject::Compiled(cpu), |dynrun| Subject::Elsewhere(cpu, dynrun));
        cpus.into_iter().map(subject).collect()
    }
}

fn main() -> ExitCode {
    let arguments = Arguments::parse();
    if let Some(folder) = &arguments.save {
        let saved =
            with_program(arguments.recipe(arguments.first), |module, program| save(module, &program.weights, folder));
        return saved.map_err(|error| eprintln!("error: {error}")).map_or(ExitCode::FAILURE, |_| ExitCode::SUCCESS);
    }
    let (mut coverage, mut failures) = (Coverage::default(), 0);
    for seed in arguments.first..arguments.first.saturating_add(arguments.count) {
        // If compiled code crashes, this line names the program.
        eprint!("seed {seed}\r");
        if let Err(report) = check(arguments.recipe(seed), &arguments.subjects(seed), &mut coverage) {
            println!("{report}");
            failures += 1;
        }
    }
    let Coverage { elements, checked } = coverage;
    eprintln!(
        "{failures} of {} programs failed; {checked} of {elements} result elements were checked",
        arguments.count
    );
    if failures == 0 { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}
