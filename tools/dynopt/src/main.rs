//! The compiler's command line.

mod cli;
mod crash;

use std::io::{self, IsTerminal, Write};
use std::process::ExitCode;

use dynopt::driver::{self, Console, UpstreamPass};

use cli::Command;

fn main() -> ExitCode {
    crash::report_crashes();
    let (mut out, mut err) = (io::stdout(), io::stderr());
    let colour = err.is_terminal() && std::env::var_os("NO_COLOR").is_none_or(|value| value.is_empty());
    let mut console = Console::new(&mut out, &mut err, colour);
    let succeeded = match cli::parse() {
        Command::ListPasses => list_passes(&mut console),
        Command::Refuse(error) => {
            let _ = writeln!(io::stderr(), "error: {error}");
            false
        }
        Command::Run(request) => driver::run(&request, &mut console),
    };
    if succeeded { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}

fn list_passes(console: &mut Console<'_>) -> bool {
    let ours: String =
        driver::pass_table().iter().map(|pass| format!("  --{:<20} {}\n", pass.name, pass.summary)).collect();
    let printed = console.print(format!("Passes of dynopt:\n{ours}\nPasses of MLIR:\n").as_bytes());
    printed.map(|()| UpstreamPass::print_all()).inspect_err(|error| console.report(error)).is_ok()
}
