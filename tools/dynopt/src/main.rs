//! The compiler's command line.

fn main() -> std::process::ExitCode {
    dynopt_cli::main(dynopt::Options::default())
}
